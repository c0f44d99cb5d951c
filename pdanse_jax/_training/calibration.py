"""Widen the reported covariance by the error that only true states can show."""

import numpy as np
from jax import Array

from .._core.measurement import wrap
from .._core.model import Model
from . import tracks
from .windows import Recordings

_FEWEST_LABELS = 20
_NORMAL_95 = 1.96
_FLOOR_SHARES = np.linspace(0, 1, 11)


def calibrated(key: Array, model: Model, data: Recordings) -> Model:
    """Each labelled component's variance P becomes a P + b, with a ≥ 1 and b ≥ 0.

    It never shrinks: a short labelled stretch may well be an easy one.
    """
    assert data.states is not None
    estimate = tracks.filter_steps(key, model, data, np.isfinite(data.states).any(1))
    errors = np.asarray(wrap(data.states - estimate.mean, model.sensor.state_angles), float)
    variances = np.einsum("tii->ti", estimate.cov).astype(float)
    found = [
        _widening(error[known], variance[known])
        for error, variance, known in zip(errors.T, variances.T, np.isfinite(errors.T), strict=True)
    ]
    factor, floor = np.array(found).T
    return model.with_units(error_factor=np.sqrt(factor), error_floor=floor)


def _widening(error: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    if len(error) < _FEWEST_LABELS or not error.any():
        return 1.0, 0.0
    # Errors that change slowly give few independent samples, so their size is itself uncertain.
    margin = 1 + 2 / np.sqrt(_independent_samples(error / np.sqrt(variance)))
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
