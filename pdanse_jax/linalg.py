"""Small matrices in bulk, with the batch axes last: vectors (m, ...), matrices (m, m, ...).

With the batch last, a 3 × 3 factorisation is a handful of element-wise operations that fill the
vector lanes, where a library call would loop over the matrices. Larger matrices use the library.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

UNROLL_LIMIT = 6


def trailing(values: Array | np.ndarray, ndim: int) -> Array:
    """Append unit axes, so that `values` broadcasts over the batch of an array of rank `ndim`."""
    return jnp.reshape(values, values.shape + (1,) * (ndim - values.ndim))


def total(values: Array, axis: int = 0) -> Array:
    """Sum along `axis`. A short sum is written out, so that it fuses with its neighbours."""
    if values.shape[axis] > UNROLL_LIMIT:
        return values.sum(axis)
    return reduce(add, jnp.unstack(values, axis=axis))


def transpose(a: Array) -> Array:
    return jnp.swapaxes(a, 0, 1)


def identity(like: Array) -> Array:
    """An identity matrix that broadcasts against the matrix `like`."""
    return trailing(np.eye(len(like), dtype=like.dtype), like.ndim)


def diagonal(a: Array) -> Array:
    return jnp.stack([a[i, i] for i in range(len(a))])


def from_diagonal(v: Array) -> Array:
    return v[:, None] * identity(v[:, None])


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None]


def matvec(a: Array, v: Array) -> Array:
    return total(a * v[None], axis=1)


def matmul(a: Array, b: Array) -> Array:
    if min(len(a), b.shape[1]) > UNROLL_LIMIT:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    return total(a[:, :, None] * b[None], axis=1)


def sandwich(a: Array, b: Array) -> Array:
    """a b aᵀ."""
    return matmul(matmul(a, b), transpose(a))


def cholesky(a: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a covariance, and its inverse.

    Pivots are kept above rounding level, so a matrix that is singular in floating point
    still has a finite factor.
    """
    size = len(a)
    rounding = 4 * float(jnp.finfo(a.dtype).eps)
    tiny = float(jnp.finfo(a.dtype).tiny) / rounding
    if size > UNROLL_LIMIT:
        padded = a + from_diagonal(size * rounding * diagonal(a) + tiny)
        factor = jnp.linalg.cholesky(jnp.moveaxis(padded, (0, 1), (-2, -1)))
        eye = jnp.broadcast_to(jnp.eye(size, dtype=a.dtype), factor.shape)
        inverse = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
        return jnp.moveaxis(factor, (-2, -1), (0, 1)), jnp.moveaxis(inverse, (-2, -1), (0, 1))

    zero = jnp.zeros_like(a[0, 0])
    low = [[zero] * size for _ in range(size)]
    inv = [[zero] * size for _ in range(size)]
    for i in range(size):
        for j in range(i):
            low[i][j] = (a[i, j] - sum(low[i][k] * low[j][k] for k in range(j))) * inv[j][j]
        pivot = a[i, i] - sum(low[i][k] ** 2 for k in range(i))
        low[i][i] = jnp.sqrt(jnp.maximum(pivot, rounding * a[i, i] + tiny))
        inv[i][i] = 1 / low[i][i]
        for j in range(i):
            inv[i][j] = -sum(low[i][k] * inv[k][j] for k in range(j, i)) * inv[i][i]
    return jnp.stack([jnp.stack(row) for row in low]), jnp.stack([jnp.stack(row) for row in inv])
