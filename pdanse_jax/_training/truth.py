"""What only true states can show of the sensor: how late it is, and its constant offsets."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.model import Model
from .._core.readings import readings
from .._diagnostics.series import independent_samples, wrapped
from . import residuals, scaling
from .windows import Recordings

FEWEST_LABELS, _MOST_LABELS = 20, 20_000
_SURE = 3.0  # standard errors
_REWEIGHTINGS = 30  # a mostly parked stretch needs about twenty
_STEADY_SAMPLES = 100  # independent ones; of fewer than twice as many labels, half must be


class _Comparison(NamedTuple):
    """(T, n) at the labelled steps, and NaN where unknown."""

    residual: np.ndarray  # in deviations
    change: np.ndarray  # what a step's delay adds to it
    deviation: np.ndarray


def delay(model: Model, data: Recordings) -> float:
    """By regression of the residuals at the truth on h's rate of change.

    The model's own guess stays unless that clearly differs from it. The filter's errors would not
    do, since its lag changes with the motion.
    """
    step = float(model.units.time_step)
    steps = _late_steps(_compared(model, data), float(model.units.delay) / step)
    return float(model.units.delay) if steps is None else steps * step


def offsets(model: Model, data: Recordings) -> np.ndarray:
    """(n,): zero for a channel whose error at the truth does not lean clearly and steadily."""
    found = _compared(model, data)
    lag = (_late_steps(found, 0.0) or 0.0) * np.nan_to_num(found.change)
    errors = (found.residual - lag) * found.deviation
    return np.array(
        [
            _steady_mean(error[np.isfinite(error)], deviation[np.isfinite(error)])
            for error, deviation in zip(errors.T, found.deviation.T, strict=True)
        ]
    )


def _compared(model: Model, data: Recordings) -> _Comparison:
    assert data.states is not None
    sensor, states = model.sensor, data.states
    index = np.flatnonzero(np.isfinite(states).all(1))[:_MOST_LABELS]
    before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(states) - 1)
    rows = jax.tree.map(lambda part: part[index], data.rows)
    gain = np.asarray(model.learned_noise().gain)[None]
    earlier, now, later = (
        gain * readings(sensor, states[i], rows.context) for i in (before, index, after)
    )
    residual, change = (
        wrapped(np.asarray(difference, float), sensor.angles)
        for difference in (rows.y - now, earlier - later)
    )
    # An offset of half a turn would be split by the wrap.
    centre = scaling.centre_and_scale(residual, sensor.angles)[0]
    residual = centre + wrapped(residual - centre, sensor.angles)

    sequence = data.sequence
    dt = np.ones(len(states)) if data.rows.dt is None else data.rows.dt / model.units.time_step
    span = np.asarray(dt)[index] + np.asarray(dt)[after]
    inner = np.isfinite(states[before] + states[after]).all(1) & (after - before == 2)
    inner &= (sequence[before] == sequence[after]) & (span > 0)
    deviation = np.broadcast_to(np.sqrt(rows.noise_var), residual.shape)
    change /= np.where(inner, span, np.nan)[:, None]
    return _Comparison(residual / deviation, change / deviation, deviation)


def _late_steps(found: _Comparison, guess: float) -> float | None:
    """None unless it clearly differs from the `guess`."""
    inner = np.isfinite(found.change).any(1)
    if inner.sum() < FEWEST_LABELS:
        return None
    seen = np.isfinite(found.residual + found.change)[inner]
    residual, change = (np.where(seen, part[inner], 0) for part in (found.residual, found.change))
    left = residual - np.ma.median(np.ma.array(residual, mask=~seen), 0).filled(0)
    if not (change * left).any():
        return None
    for _ in range(_REWEIGHTINGS):  # against outliers
        weight = seen / (1 + (left / (4 * np.median(np.abs(left[seen])) + 1e-12)) ** 2)
        residual, change = _centred(residual, weight), _centred(change, weight)
        steps = np.sum(weight * change * residual) / (np.sum(weight * change**2) + 1e-30)
        left = residual - steps * change
    pulls = np.sum(weight * change * left, 1)
    error = pulls.any() and np.sqrt(pulls @ pulls * len(pulls) / independent_samples(pulls))
    is_sure = abs(steps - guess) * np.sum(weight * change**2) > _SURE * error
    return float(steps) if is_sure else None


def _centred(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Less each channel's mean, so that an offset does not pass for a delay."""
    return values - np.sum(weight * values, 0) / np.maximum(weight.sum(0), 1e-30)


def _steady_mean(error: np.ndarray, deviation: np.ndarray) -> float:
    """An error that wanders within the labelled stretch may be anything beyond it."""
    if len(error) < FEWEST_LABELS:
        return 0.0
    median, weight = np.median(error), deviation**-2.0
    error = median + deviation * residuals.without_outliers((error - median) / deviation)
    mean = np.average(error, weights=weight)
    left = (error - mean) / deviation
    samples = independent_samples(left) if left.any() else len(left)
    variance = np.mean(left**2) / np.mean(weight) / samples
    is_steady = samples >= min(_STEADY_SAMPLES, len(left) / 2)
    return float(mean) if is_steady and mean**2 > _SURE**2 * variance else 0.0
