"""Between the users' layout, with batch axes first, and the core's, with one batch axis last."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor
from .._core.reals import Numbers, numbers
from .._core.row import Row
from .._update.particles import full_cov, is_diagonal
from . import arguments

# Besides bounding memory, this avoids a fault of JAX 0.10 on a CPU: a jitted sum of products
# can be silently wrong once the last axis has 16,384 entries.
LONGEST_BATCH = 4096

Tree = TypeVar("Tree")


def batch_last(tree: Tree, leading: tuple[int, ...]) -> Tree:
    """Arrays that begin with `leading`, or broadcast to it, as (..., B)."""

    def move(array: Array) -> Array:
        rest = array.shape[len(leading) :]
        array = jnp.broadcast_to(array, leading + rest)
        return jnp.moveaxis(array.reshape(math.prod(leading), *rest), 0, -1)

    return jax.tree.map(move, tree)


def batch_first(tree: Tree, leading: tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape(leading + a.shape[:-1]), tree)


def with_full_covariances(estimate: Estimate) -> Estimate:
    """One step's estimate, batch last, with its covariances as exactly symmetric matrices."""

    def matrix(gaussian: Gaussian) -> Array:
        cov = full_cov(gaussian)
        return cov if is_diagonal(gaussian) else (cov + linalg.transpose(cov)) / 2

    prior = Gaussian(estimate.prior.mean, matrix(estimate.prior))
    return estimate._replace(cov=matrix(Gaussian(estimate.mean, estimate.cov)), prior=prior)


def checked_prior(prior: Gaussian, sensor: Sensor, leading: tuple[int, ...]) -> Gaussian:
    """A user's prior for data of shape (*leading, ...), with the batch last."""
    mean, cov = (jnp.asarray(numbers("the prior", part), float) for part in prior)
    shape = (*leading, sensor.state_dim)
    if mean.shape != shape:
        raise ValueError(f"the prior's mean has shape {mean.shape}, but the data calls for {shape}")
    if cov.shape not in (shape, (*shape, sensor.state_dim)):
        raise ValueError(
            f"the prior's cov has shape {cov.shape}, but must be {(*shape, sensor.state_dim)}, "
            f"or {shape} for variances alone"
        )
    if not isinstance(cov, jax.core.Tracer):
        variances = cov if cov.shape == shape else jnp.diagonal(cov, axis1=-2, axis2=-1)
        if not jnp.all(variances > 0):
            raise ValueError("the prior's variances must be positive")
    return batch_last(Gaussian(mean, cov), leading)


def checked_measurements(
    sensor: Sensor, y: Numbers, noise_var: Numbers | None, context: Numbers | None
) -> tuple[Row, tuple[int, ...]]:
    """A user's measurements (..., n) with the batch last, and their leading shape."""
    rows = arguments.checked_rows(sensor, Row(y, noise_var, None, context), min_ndim=1)
    leading = rows.y.shape[:-1]
    return batch_last(rows._replace(y=jnp.asarray(rows.y, float)), leading), leading


def in_blocks(function: Callable[..., Tree], *operands: object) -> Tree:
    """`function(*operands)`, on at most `LONGEST_BATCH` of the last axis at a time."""
    size = jax.tree.leaves(operands)[0].shape[-1]
    if size <= LONGEST_BATCH:
        return function(*operands)
    blocks = -(-size // LONGEST_BATCH)

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -size % blocks)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, -1), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :size]

    return jax.tree.map(
        join, jax.lax.map(lambda part: function(*part), jax.tree.map(cut, operands))
    )
