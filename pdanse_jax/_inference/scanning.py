"""Scan the filter over many long sequences, in blocks of bounded size and across devices."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._arrays import axes, sharding
from .._core.gaussian import Gaussian
from .._core.model import Model
from .._core.row import Row
from .._recurrent import recursion
from .._recurrent.recursion import Memory
from .._update.particles import full_cov

# Working arrays of about this many numbers stay in a CPU's cache. An accelerator wants far more.
_CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**25
_LONGEST_BLOCK = 128
_LANES = 16


@partial(jax.jit, static_argnames=("num_particles", "horizon", "mesh", "on_cpu"))
def scan(
    key: Array,
    model: Model,
    rows: Row,
    *,
    num_particles: int,
    horizon: int,
    mesh: Mesh | None,
    on_cpu: bool,
) -> Any:
    """Estimates for `rows` (..., T, n), or with a `horizon`, forecasts.

    For a forecast, each step's `inputs` are (horizon + 1, k): its own and those that follow.
    """
    leading, channels = rows.y.shape[:-1], rows.y.shape[-1]
    count, length = math.prod(leading[:-1]), leading[-1]
    devices = 1 if mesh is None else mesh.size
    budget = _CPU_BLOCK if on_cpu else _ACCELERATOR_BLOCK
    size = model.sensor.state_dim
    per_sequence = max(num_particles * max(channels, size), 1024)
    groups, width = _divide(-(-count // devices), max(budget // per_sequence, 1))
    if on_cpu and width > 2 * _LANES:  # a partly filled vector costs more than a full one
        width += -width % _LANES
        groups = -(-count // (devices * width))
    blocks, span = _divide(length, max(min(budget // (num_particles * size), _LONGEST_BLOCK), 1))

    def cut(part: Array) -> Array:
        rest = part.shape[len(leading) :]
        part = jnp.broadcast_to(part, leading + rest).reshape(count, length, *rest)
        padding = [(0, devices * groups * width - count), (0, blocks * span - length)]
        part = jnp.pad(part, padding + [(0, 0)] * len(rest), constant_values=_filler(part))
        return part.reshape(devices * groups, width, blocks, span, *rest)

    def join(part: Array) -> Array:
        rest = part.shape[4:]
        part = jnp.moveaxis(part, 2, 1).reshape(-1, blocks * span, *rest)
        return part[:count, :length].reshape(leading + rest)

    def run(key: Array, model: Model, rows: Row) -> Any:
        return jax.lax.map(partial(_scan_group, key, model, num_particles, horizon), rows)

    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(sharding.AXIS)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
        )
    rows = rows._replace(y=rows.y.astype(model.scaling.y_scale.dtype))
    return jax.tree.map(join, run(key, model, jax.tree.map(cut, rows)))


def _divide(total: int, most: int) -> tuple[int, int]:
    """The fewest equal parts of at most `most` that cover `total`, and their size."""
    parts = -(-total // most)
    return parts, -(-total // parts)


def _filler(part: Array) -> float:
    return jnp.nan if jnp.issubdtype(part.dtype, jnp.floating) else 0


def _scan_group(key: Array, model: Model, num_particles: int, horizon: int, rows: Row) -> Any:
    """From rows (B, blocks, span, ...) to results (blocks, B, span, ...)."""
    width, blocks, span = rows.y.shape[:3]

    def step(memory: Memory, row_and_draws: tuple[Row, Array]) -> tuple[Memory, Any]:
        row, draws = row_and_draws
        if horizon == 0:
            memory, estimate = recursion.advance(model, memory, row, draws)
            return memory, axes.with_full_covariances(estimate)
        now, later = (None, None) if row.inputs is None else (row.inputs[0], row.inputs[1:])
        memory, _ = recursion.advance(model, memory, row._replace(inputs=now), draws)
        return memory, _look_ahead(model, memory, later, horizon)

    def block(memory: Memory, index: Array) -> tuple[Memory, Any]:
        part = jax.tree.map(lambda a: jnp.moveaxis(a[:, index], 0, -1), rows)
        draws = recursion.draws_at(key, index * span + jnp.arange(span), model, num_particles)
        memory, results = jax.lax.scan(step, memory, (part, draws))
        return memory, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

    return jax.lax.scan(block, recursion.blank_memory(model, width), jnp.arange(blocks))[1]


def _look_ahead(model: Model, memory: Memory, inputs: Array | None, horizon: int) -> Gaussian:
    """The prior after `horizon` steps without a measurement."""
    nothing = jnp.full((len(model.scaling.y_scale), len(memory.gap)), jnp.nan, memory.gap.dtype)

    def step(memory: Memory, inputs: Array | None) -> tuple[Memory, Gaussian]:
        memory, prior, _ = recursion.predict(model, memory, inputs)
        return recursion.absorb(model, memory, nothing, (prior, prior)), prior

    priors = jax.lax.scan(step, memory, inputs, length=horizon)[1]
    last = Gaussian(priors.mean[-1], priors.cov[-1])
    return Gaussian(last.mean, full_cov(last))
