"""The standard normal draws from which particles are made."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg


def draw(keys: Array, count: int, size: int, dtype: jnp.dtype, *, balanced: bool) -> Array:
    """Standard normal draws (count, size, K), one set for each of K keys.

    `balanced` draws come in mirrored pairs, evenly spread, with a covariance of exactly one.
    The update is then exact for a linear sensor, and a few dozen draws do the work of hundreds.
    """
    pairs = count // 2
    if not balanced or pairs <= size:
        return jax.vmap(lambda k: jax.random.normal(k, (count, size), dtype), out_axes=-1)(keys)
    if size <= linalg.UNROLL_LIMIT:
        shift = jax.vmap(lambda k: jax.random.uniform(k, (size,), dtype), out_axes=-1)(keys)
        uniform = (lattice(pairs, size).astype(dtype)[..., None] + shift[None]) % 1
        # The mirror images fill the other half of the first axis.
        half_axis = np.where(np.arange(size) == 0, 0.5, 1).astype(dtype)[None, :, None]
        half = math.sqrt(2) * jax.lax.erf_inv(
            jnp.clip(2 * uniform * half_axis - 1, -0.9999, 0.9999)
        )
    else:
        half = draw(keys, pairs, size, dtype, balanced=False)
    inverse = linalg.cholesky(linalg.matmul(linalg.transpose(half), half) * (2 / count))[1]
    half = linalg.matmul(half, linalg.transpose(inverse))
    return jnp.concatenate([half, -half, jnp.zeros_like(half[: count % 2])])


def draws_for_times(
    key: Array, times: Array, count: int, size: int, dtype: jnp.dtype, *, balanced: bool
) -> Array:
    """Draws (T, count, size) for the given time steps.

    They depend on the key and the time alone, so a sequence gets the same estimates whatever it
    is batched with, however it is padded or sharded, and from `step` as from `filter`.
    """
    keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, times)
    return jnp.moveaxis(draw(keys, count, size, dtype, balanced=balanced), -1, 0)


def lattice(count: int, size: int) -> np.ndarray:
    """Points that cover the unit cube evenly: regular steps on one axis, irrational on the rest."""
    ratio = 2.0
    for _ in range(30):  # the root of x^size = x + 1 generalises the golden ratio
        ratio = (1 + ratio) ** (1 / max(size, 2))
    steps = np.concatenate([[1 / count], ratio ** -np.arange(1.0, size)])
    return np.arange(count)[:, None] * steps % 1
