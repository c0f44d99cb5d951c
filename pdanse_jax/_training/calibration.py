"""What only true states can show: how late the sensor is, and the error that remains."""

import jax
import numpy as np
from jax import Array

from .._core.measurement import wrap
from .._core.model import Model
from . import timing, tracks
from .windows import Recordings

_FEWEST_LABELS, _MOST_LABELS = 20, 20_000
_NORMAL_95 = 1.96
_FLOOR_SHARES = np.linspace(0, 1, 11)
_SURE = 3.0  # standard errors


def calibrated(key: Array, model: Model, data: Recordings, unpinned: np.ndarray) -> Model:
    """With the sensor's delay, and each labelled component's variance P made a P + b.

    It never shrinks (a ≥ 1, b ≥ 0): a short labelled stretch may well be an easy one. The other
    components get the variances `unpinned` added.
    """
    assert data.states is not None
    if "delay" in model.design.learned:
        model = timing.with_delay(model, _delay(model, data))
    estimate = tracks.filter_steps(key, model, data, np.isfinite(data.states).any(1))
    errors = np.asarray(wrap(data.states - estimate.mean, model.sensor.state_angles), float)
    variances = np.einsum("tii->ti", estimate.cov).astype(float)
    found = [
        _widening(errors[known, index], variances[known, index]) or (1.0, unpinned[index])
        for index, known in enumerate(np.isfinite(errors.T))
    ]
    factor, floor = np.array(found).T
    return model.with_units(error_factor=np.sqrt(factor), error_floor=floor)


def _delay(model: Model, data: Recordings) -> float:
    """By regression of the residuals at the truth on h's rate of change.

    The model's own guess stays unless that clearly differs from it. The filter's errors would not
    do, since its lag changes with the motion.
    """
    assert data.states is not None
    sensor, states, step = model.sensor, data.states, float(model.units.time_step)
    guess = float(model.units.delay)
    sequence = np.repeat(np.arange(len(data.lengths)), data.lengths)
    dt = np.ones(len(states)) if data.rows.dt is None else data.rows.dt / step
    known, span = np.isfinite(states).all(1), dt[1:-1] + dt[2:]
    inner = known[:-2] & known[1:-1] & known[2:] & (sequence[:-2] == sequence[2:]) & (span > 0)
    index = 1 + np.flatnonzero(inner)[:_MOST_LABELS]
    if len(index) < _FEWEST_LABELS:
        return guess
    rows = jax.tree.map(lambda part: part[index], data.rows)
    measure = jax.jit(jax.vmap(sensor.measure))
    gain = np.asarray(model.learned_noise().gain)[None]
    earlier, now, later = (gain * measure(states[index + lag], rows.context) for lag in (-1, 0, 1))
    residual, change = (
        np.asarray(wrap(difference, sensor.angles), float) / np.sqrt(rows.noise_var)
        for difference in (rows.y - now, earlier - later)
    )
    change /= span[index - 1, None]
    seen = np.isfinite(residual + change)
    residual, change = (_centred(part, seen) for part in (residual, change))
    if not (change * residual).any():
        return guess
    steps, weight = 0.0, np.ones_like(change)
    for _ in range(5):  # reweighted, against outliers
        steps = np.sum(weight * change * residual) / np.sum(weight * change**2)
        left = residual - steps * change
        weight = 1 / (1 + (left / (4 * np.median(np.abs(left[seen])) + 1e-12)) ** 2)
    pulls = np.sum(weight * change * left, 1)
    error = pulls.any() and np.sqrt(pulls @ pulls * len(pulls) / _independent_samples(pulls))
    is_sure = abs(steps - guess / step) * np.sum(weight * change**2) > _SURE * error
    return float(steps * step) if is_sure else guess


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Less each channel's mean, so that an offset does not pass for a delay. Zero where unseen."""
    values = np.where(seen, values, 0)
    return np.where(seen, values - values.sum(0) / np.maximum(seen.sum(0), 1), 0)


def _widening(error: np.ndarray, variance: np.ndarray) -> tuple[float, float] | None:
    if len(error) < _FEWEST_LABELS or not error.any():
        return None
    # Errors that change slowly give few independent samples, so their size is itself uncertain.
    # The margin is small because never narrowing is one too.
    margin = 1 + 0.5 / np.sqrt(_independent_samples(error / np.sqrt(variance)))
    needed, usual = margin * (error / _NORMAL_95) ** 2, np.median(variance)
    candidates = []
    for share in _FLOOR_SHARES:
        shape = (1 - share) * variance + share * usual
        size = max(np.quantile((needed - variance) / shape, 0.95), 0)
        widened = variance + size * shape
        cost = np.mean(np.log(widened) / 2 + 2.5 * np.log1p(error**2 / widened / 4))
        candidates.append((cost, 1 + size * (1 - share), size * share * usual))
    return min(candidates)[1:]


def _independent_samples(values: np.ndarray) -> float:
    """Their number over the autocorrelation's integral, up to where it first reaches zero."""
    spectrum = np.abs(np.fft.rfft(np.clip(values / np.abs(values).mean(), -4, 4), 2 * len(values)))
    correlation = np.fft.irfft(spectrum**2)[: len(values)]
    end = np.argmax(np.append(correlation, 0) <= 0)
    return len(values) / (2 * correlation[:end].sum() / correlation[0] - 1)
