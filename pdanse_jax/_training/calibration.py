"""Widen the reported variances to the error that true states show."""

import numpy as np
from jax import Array

from .._core.model import Model
from .._diagnostics.series import independent_samples, wrapped
from .._motion.reading import NORMAL_95
from . import timing, tracks, truth
from .windows import Recordings

_FLOOR_SHARES = np.linspace(0, 1, 11)


def calibrated(key: Array, model: Model, data: Recordings, unpinned: np.ndarray) -> Model:
    """With the sensor's delay, and each labelled component's variance P made a P + b.

    It never shrinks (a ≥ 1, b ≥ 0): a short labelled stretch may well be an easy one. The other
    components get the variances `unpinned` added.
    """
    assert data.states is not None
    if "delay" in model.design.learned:
        model = timing.with_delay(model, truth.delay(model, data))
    estimate = tracks.filter_steps(key, model, data, np.isfinite(data.states).any(1))
    errors = wrapped(data.states.astype(float) - estimate.mean, model.sensor.state_angles)
    variances = np.einsum("tii->ti", estimate.cov).astype(float)
    was_centred = "offset" not in model.design.learned and model.params["noise"]["offset"].any()
    found = [
        _widening(errors[known, index], variances[known, index], was_centred)
        or (1.0, unpinned[index])
        for index, known in enumerate(np.isfinite(errors.T))
    ]
    factor, floor = np.array(found).T
    return model.with_units(error_factor=np.sqrt(factor), error_floor=floor)


def _widening(
    error: np.ndarray, variance: np.ndarray, was_centred: bool = False
) -> tuple[float, float] | None:
    """If offsets were taken from these same labels, their own error does not show in `error`."""
    if len(error) < truth.FEWEST_LABELS or not error.any():
        return None
    # Errors that change slowly give few independent samples, so their size is itself uncertain.
    # The margin is small because never narrowing is one too.
    samples = independent_samples(error / np.sqrt(variance))
    margin = 1 + 0.5 / np.sqrt(samples)
    needed, usual = margin * (error / NORMAL_95) ** 2, np.median(variance)
    candidates = []
    for share in _FLOOR_SHARES:
        shape = (1 - share) * variance + share * usual
        size = max(np.quantile((needed - variance) / shape, 0.95), 0)
        widened = variance + size * shape
        cost = np.mean(np.log(widened) / 2 + 2.5 * np.log1p(error**2 / widened / 4))
        candidates.append((cost, 1 + size * (1 - share), size * share * usual))
    _, factor, floor = min(candidates)
    return factor, floor + was_centred * factor * usual / samples
