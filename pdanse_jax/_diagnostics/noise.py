"""The measurement errors that a filter expects, against which its innovations are judged."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from .._core.measurement import Sensor
from .._core.model import Model
from .._motion import loudness
from .._motion.profile import relative_variance
from .._motion.update import Channels

# How seldom a healthy run's slow errors may fall outside `slow_range`, on each side.
_UNLIKELY = 1e-4


class ExpectedNoise(NamedTuple):
    """y = gain · h(x) + offset + slow error + white noise. Fields are scalars or (n,).

    The white noise is the sensor's own or, where a call states `noise_var`, a multiple of that.
    """

    white_factor: np.ndarray | float = 1.0  # on a call's `noise_var`, never on the sensor's
    offset: np.ndarray | float = 0.0
    slow_var: np.ndarray | float = 0.0  # the stationary variance of a Gauss-Markov process
    slow_correlation: np.ndarray | float = 0.0  # of that process, from one step to the next
    outlier_share: float = 0.0
    is_delayed: bool = False  # so the estimates are of a later state than was measured
    gain: np.ndarray | float = 1.0
    # From states (steps, m) and their context, the factor (steps, n) on both variances.
    profile: Callable[[np.ndarray, np.ndarray | None], np.ndarray] | None = None
    skips_repeats: np.ndarray | bool = False
    level: Callable[..., np.ndarray] | None = None  # the further factor that was followed: `_level`
    has_spells: bool = False  # that factor varied in training too

    def slow_range(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest mean square that the slow errors may show in so many steps.

        A run that is short beside their memory holds a single draw of them, which may be large.
        """
        memory = np.square(self.slow_correlation)
        draws = np.maximum(steps * (1 - memory) / (1 + memory), 1)
        low, high = (special.chdtri(draws, tail) / draws for tail in (1 - _UNLIKELY, _UNLIKELY))
        return low * self.slow_var, high * self.slow_var


def expected_noise(source: Sensor | Model) -> tuple[Sensor, ExpectedNoise]:
    """The sensor that a filter used, and what else it believes about the errors."""
    if isinstance(source, Model):
        return _learned(source) if source.method.motion else (source.sensor, ExpectedNoise())
    if isinstance(source, Sensor):
        return source, ExpectedNoise()
    raise TypeError(f"diagnose takes a Model or a Sensor first, not {type(source).__name__}")


def _learned(model: Model) -> tuple[Sensor, ExpectedNoise]:
    sensor, units = model.sensor, jax.device_get(model.units)
    parts = (np.asarray(part, float) for part in model.learned_noise())
    white, slow, time, offset, outliers, delay, gain, _, _, skips, _ = parts
    factor = white / units.noise_std**2
    if sensor.noise_cov is not None:
        sensor = replace(sensor, noise_cov=factor[0] * np.asarray(sensor.noise_cov))
    elif sensor.noise_var is not None:
        sensor = replace(sensor, noise_var=factor * np.asarray(sensor.noise_var))
    correlation = np.exp(-units.time_step / time) if model.design.slow else 0.0
    profile = None if units.profile is None else partial(_profile, model)
    level = partial(_level, model) if model.design.follows_level else None
    noise = factor, offset, slow, correlation, float(outliers), bool(delay), gain, profile
    return sensor, ExpectedNoise(*noise, skips > 0, level, model.design.has_spells)


def _level(
    model: Model,
    sequence: np.ndarray,
    y: np.ndarray,
    innovation: np.ndarray,
    residual: np.ndarray,
    spread: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """An estimate does not hold the levels, so they are found again from its innovations."""
    unit = np.asarray(model.units.noise_std, float)
    y = np.where(np.isfinite(innovation + residual + spread), y, np.nan)
    parts = y, innovation / unit, residual / unit, spread / unit**2, variance / unit**2
    y, *channels, variance = (np.clip(part, -1e15, 1e15)[..., None] for part in parts)
    is_first = np.diff(sequence, prepend=-1)[:, None] != 0
    levels = loudness.replayed(model, is_first, y, Channels(*channels), variance)
    return np.asarray(levels, float)[..., 0]


def _profile(model: Model, states: np.ndarray, context: np.ndarray | None) -> np.ndarray:
    context = None if context is None else np.moveaxis(context, 0, -1)
    return np.asarray(jax.jit(relative_variance)(model, states.T, context), float).T
