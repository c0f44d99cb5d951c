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

from .reals import AnyArray

UNROLL_LIMIT = 6


def trailing(values: Array | np.ndarray, ndim: int) -> Array:
    """Append unit axes, so that `values` broadcasts over the batch of an array of rank `ndim`."""
    return jnp.reshape(values, values.shape + (1,) * (ndim - values.ndim))


def total(values: Array, axis: int = 0) -> Array:
    """`values.sum(axis)`, by whichever route is faster."""
    length = values.shape[axis]
    if _is_short_and_wide(length, values.size):
        return reduce(add, (jax.lax.index_in_dim(values, k, axis, False) for k in range(length)))
    return values.sum(axis)


def _is_short_and_wide(length: int, size: int) -> bool:
    # XLA gives large sums to a library that is slow along a short axis, so those are written out.
    # Writing out the small ones too would double the time to compile.
    return length <= UNROLL_LIMIT and size >= 4096


def transpose(a: Array) -> Array:
    return jnp.swapaxes(a, 0, 1)


def identity(like: Array) -> Array:
    """An identity matrix that broadcasts against the matrix `like`."""
    return trailing(np.eye(len(like), dtype=like.dtype), like.ndim)


def diagonal(a: Array) -> Array:
    size = len(a)
    return jnp.where(identity(a) > 0, a[:, :size], 0).sum(1)


def from_diagonal(v: Array) -> Array:
    return v[:, None] * identity(v[:, None])


def outer(u: AnyArray, v: AnyArray) -> Array:
    return jnp.multiply(u[:, None], v[None])


def matvec(a: Array, v: Array) -> Array:
    return total(a * v[None], 1)


def matmul(a: Array, b: Array) -> Array:
    if min(len(a), len(b), b.shape[1]) > UNROLL_LIMIT:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    if _is_short_and_wide(len(b), len(a) * b.size):
        return reduce(add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))
    return (a[:, :, None] * b[None]).sum(1)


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

    # Gaussian elimination turns [a | I] into [Lᵀ | L⁻¹], but for the scale of each row.
    eye = jnp.broadcast_to(identity(a), a.shape)
    work = jnp.concatenate([a + eye * (size * rounding * a + tiny), eye], axis=1)
    rows = trailing(np.arange(size), a.ndim)
    for k in range(size - 1):
        pivot = jnp.maximum(work[k, k], rounding * a[k, k] + tiny)
        work = (
            work - jnp.where(rows > k, work[:, k : k + 1] / pivot[None, None], 0) * work[k : k + 1]
        )
    pivots = jnp.maximum(diagonal(work), rounding * diagonal(a) + tiny)
    work = work * jax.lax.rsqrt(pivots)[:, None]
    return jnp.where(rows >= transpose(rows), transpose(work[:, :size]), 0), work[:, size:]


@jax.custom_jvp
def factorise(a: Array) -> tuple[Array, Array]:
    """`cholesky`, with a derivative in closed form, which is cheaper to run and to compile."""
    return cholesky(a)


@factorise.defjvp
def _factorise_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor, inverse = factorise(*primals)
    size = len(factor)
    lower = trailing((np.tri(size) - np.eye(size) / 2).astype(factor.dtype), factor.ndim)
    change = lower * sandwich(inverse, tangents[0])
    return (factor, inverse), (matmul(factor, change), -matmul(change, inverse))


def gram(a: Array) -> Array:
    """a aᵀ."""
    return matmul(a, transpose(a))


def unit_triangle(below: Array, size: int) -> Array:
    """A lower triangular matrix with ones on its diagonal and the entries `below` under it."""
    constants = jnp.stack(
        [jnp.zeros(below.shape[1:], below.dtype), jnp.ones(below.shape[1:], below.dtype)]
    )
    index = np.eye(size, dtype=int)
    index[np.tril_indices(size, -1)] = 2 + np.arange(len(below))
    entries = [*constants, *below]
    return jnp.stack([jnp.stack([entries[i] for i in row]) for row in index])


def choose(condition: Array, if_true: Array, if_false: Array) -> Array:
    """`where`, for a `condition` (B,) on the batch."""
    return jnp.where(jnp.broadcast_to(condition, if_false.shape), if_true, if_false)
