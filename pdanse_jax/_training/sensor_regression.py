"""A regression of a track's residuals on a few numbers that describe the sensor.

Measurements show only the part of such a number that no shift of the state could explain. With all
anchors on one side, say, an offset that they share moves the target and leaves no residual.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.readings import linearised
from .._core.reals import AnyArray
from .._core.row import Row
from .._motion import noise
from . import residuals
from .windows import Recordings

MOST_ROUNDS = 6
SETTLED = 0.3  # a step, in deviations of the noise
_SAMPLED_STEPS = 256
_POOLED_STEPS = 16  # channels that take turns are still seen from about one place

# From states (T, m), their context and h there (T, n): how each number moves h, (T, n, p).
Effects = Callable[[np.ndarray, AnyArray | None, np.ndarray], np.ndarray]


class Regression(NamedTuple):
    """On p numbers, at T places of a track."""

    pooled: np.ndarray  # (T, steps): the rows of each place
    moves: np.ndarray  # (T, m, p): how far each would move the state
    pulls: np.ndarray  # (T, n, p): of a residual, in the noise's deviations, on each
    information: np.ndarray  # (p, p)


def regression(model: Model, rows: Row, track: np.ndarray, effects: Effects) -> Regression:
    (usable,) = np.nonzero(np.isfinite(track).all(1) & np.isfinite(rows.y).any(1))
    index = usable[np.linspace(0, len(usable) - 1, _SAMPLED_STEPS).astype(int)]
    pooled = np.maximum(index[:, None] - np.arange(_POOLED_STEPS), 0)
    context = None if rows.context is None else rows.context[index]
    states = track[index].astype(rows.y.dtype)
    reading, slopes = jax.device_get(linearised(noise.sensor(model), states, context))
    sound = np.isfinite(reading + slopes.sum(2))

    share = (np.isfinite(rows.y[pooled]).mean(1) * sound)[..., None]
    std = np.asarray(model.units.noise_std, float)
    weight = np.sqrt(share / np.asarray(model.variance_factor())[:, None]) / std[:, None]
    scale = np.asarray(model.scaling.state_scale, float)
    by_state = weight * np.where(sound[..., None], slopes, 0) * scale
    by_values = weight * effects(states, context, np.where(sound, reading, 0))
    moves = np.linalg.pinv(by_state, 1e-4) @ by_values
    left = by_values - by_state @ moves
    evidence = min(float(model.units.num_steps), noise.OFFSET_EVIDENCE) / len(index)
    information = evidence * np.einsum("tni,tnj->ij", left, left)
    return Regression(pooled, scale[:, None] * moves, evidence * np.sqrt(share) * left, information)


def slope_and_curvature(
    model: Model, data: Recordings, track: Estimate, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Of the log-likelihood, (p,) and (p, p), for a Gauss-Newton step."""
    rows, left = residuals.standardised(model.sensor, data, track)
    found = regression(model, rows, np.asarray(track.mean[: len(left)]), effects)
    with warnings.catch_warnings(action="ignore"):  # a channel that is not seen has no pull
        left = np.nan_to_num(np.nanmedian(left[found.pooled], 1), posinf=0, neginf=0)
    left = residuals.without_outliers(left.ravel()).reshape(left.shape)
    return np.einsum("tnp,tn->p", found.pulls, left), found.information
