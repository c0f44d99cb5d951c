"""A cloud of states (m, P). The particles are the last axis, where they fill the vector lanes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Gaussian
from .._core.measurement import wrap

_WEIGHT_UNITS = 2**30


def centre(cloud: Array, weights: Array, angles: Sequence[int]) -> tuple[Array, Array]:
    """The weighted mean, circular for `angles`, and each point's deviation from it.

    `weights` sum to one. A point of zero weight may be non-finite, and its deviation is zero.
    """
    used = weights[None] > 0
    cloud = jnp.where(used, cloud, 0)
    mean = (cloud * weights[None]).sum(1)
    for index in angles:
        sine, cosine = jnp.sin(cloud[index]) * weights, jnp.cos(cloud[index]) * weights
        mean = mean.at[index].set(jnp.arctan2(sine.sum(), cosine.sum()))
    return mean, jnp.where(used, wrap(cloud - mean[:, None], angles, axis=0), 0)


def moments(cloud: Array, weights: Array, angles: Sequence[int]) -> Gaussian:
    mean, deviations = centre(cloud, weights, angles)
    cov = jnp.matmul(deviations * weights[None], deviations.T, precision="highest")
    return Gaussian(mean, (cov + cov.T) / 2)


def systematic_resample(key: Array, weights: Array) -> Array:
    """Indices of P survivors, in O(P): point i appears ⌊P wᵢ⌋ or ⌈P wᵢ⌉ times."""
    count = len(weights)
    # A parallel running sum of floats is not monotone, and could revive a point of zero weight.
    running = jnp.cumsum((weights * _WEIGHT_UNITS).astype(jnp.int32))
    offset = jax.random.uniform(key, dtype=weights.dtype)
    ends = jnp.ceil(running.astype(weights.dtype) * (count / running[-1]) - offset)
    ends = jnp.where(running == running[-1], count, ends.astype(jnp.int32))
    # Slot j belongs to the first point whose run of slots has not ended by j.
    ended = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.cumsum(ended)
