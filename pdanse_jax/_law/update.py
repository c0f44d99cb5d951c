"""Take in one measurement: a Kalman update through h's best line over particles of the prior."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .._core.row import Row
from .._update.likelihood import IMPOSSIBLE, observe

_GATE = 25.0  # squared deviations, beyond which a value's pull falls as it gets further
# Exact labels would size the noise by the law's error in one step. That error persists, so a
# filter needs more.
_LABEL_DEVIATION = 0.1


class Update(NamedTuple):
    """The whitened prior e ~ N(0, I) becomes N(shift, factor factorᵀ)."""

    shift: Array
    factor: Array
    log_likelihood: Array
    misfit: Array  # (m,): the squared normalised innovations of the channels that see a component
    outliers: Array


def update(model: Model, mean: Array, factor: Array, row: Row, label: Array | None) -> Update:
    """`mean` and `factor` are in standard units. `label` is a true state, NaN where unknown."""
    scaling, dof = model.scaling, model.sensor.dof
    row = jax.tree.map(lambda part: part[..., None], row)
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    draws = jnp.asarray(_draws(len(mean)), mean.dtype)
    states = jnp.concatenate([mean[None], mean[None] + draws @ factor.T])
    predicted = likelihood.predict(
        (states * scaling.state_scale[None] + scaling.state_centre[None])[..., None]
    )
    # A particle at which h is not finite counts as predicting what the mean does.
    changes = likelihood.whiten(predicted[1:] - predicted[:1])[..., 0]
    changes = jnp.where(jnp.abs(changes) < 1e15, changes, 0)
    innovation = likelihood.whiten(likelihood.y[None] - predicted[:1])[0, :, 0] - changes.mean(0)
    seen = likelihood.seen[:, 0] & (jnp.abs(innovation) < 1e15)
    innovation = jnp.where(seen, innovation, 0)

    slope, spread = changes.T @ draws / len(draws), changes.var(0)
    squares = innovation**2 / (1 + spread)
    noise = 1 + jnp.maximum(spread - jnp.sum(slope**2, 1), 0)
    noise += jnp.maximum(squares / _GATE - 1, 0) * (1 + spread)
    if dof is not None:
        noise += (squares - 1) / (dof + 1)
    weight = jnp.where(seen, jax.lax.rsqrt(noise), 0)
    peak = jnp.sum(jnp.where(seen, likelihood.log_peak[:, 0] - jnp.log(noise) / 2, 0))
    # Leaving out a channel that cannot be predicted must not improve the score.
    unpredictable = likelihood.seen[:, 0] & ~jnp.isfinite(predicted[0, :, 0])
    peak = jnp.where(unpredictable.any(), IMPOSSIBLE, peak)

    sees = (factor @ slope.T) ** 2 * (seen / (1 + spread))[None]
    misfit = sees @ jnp.minimum(squares, _GATE) / (sees.sum(1) + 1e-20)
    slope, innovation = slope * weight[:, None], innovation * weight
    if label is not None:
        missed = (label - scaling.state_centre) / scaling.state_scale - mean
        weight = jnp.isfinite(label) / _LABEL_DEVIATION
        slope = jnp.concatenate([slope, factor * weight[:, None]])
        innovation = jnp.concatenate([innovation, jnp.nan_to_num(missed) * weight])

    inverse = linalg.cholesky(jnp.eye(len(mean), dtype=mean.dtype) + slope.T @ slope)[1]
    shift = inverse.T @ (inverse @ (slope.T @ innovation))
    left = innovation - slope @ shift
    log_likelihood = peak - (left @ left + shift @ shift) / 2 + jnp.log(jnp.diag(inverse)).sum()
    outliers = jnp.sum((squares > _GATE) | (seen != likelihood.seen[:, 0]), dtype=jnp.int32)
    return Update(shift, inverse.T, log_likelihood, misfit, outliers)


@lru_cache(maxsize=8)
def _draws(size: int) -> np.ndarray:
    """Mirrored pairs of normal draws whose covariance is exactly the identity."""
    half = np.random.RandomState(0).standard_normal((2 * size, size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])
