"""Scan the filter over many long sequences, in blocks of bounded size and across devices."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._arrays import axes, sharding
from .._core.compiling import jit_small_matrices
from .._core.gaussian import Estimate, Gaussian
from .._core.model import Model
from .._core.row import Row
from . import engines
from .carry import packed, unpacked
from .engines import Hindsight, Memory, Trace, engine

# Working arrays of about this many numbers stay in a CPU's cache. An accelerator wants far more.
_CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**25
_LONGEST_BLOCK = 128
_LANES = 16

Result = Estimate | Gaussian  # the latter from a forecast


class Task(NamedTuple):
    """What to compute. With a `horizon`, each step's `inputs` and `dt` have a further axis of
    horizon + 1: its own, and those that follow.
    """

    num_particles: int
    horizon: int = 0
    velocity: bool = False
    smooth: bool = False
    keep_memory: bool = False


@partial(jit_small_matrices, static_argnames=("task", "mesh", "on_cpu"), wide=True)
def scan(
    key: Array,
    model: Model,
    rows: Row,
    start: tuple[Array, Array] | None,
    real_steps: int | None = None,
    *,
    task: Task,
    mesh: Mesh | None,
    on_cpu: bool,
) -> tuple[Array | None, Result]:
    """The last memory if that is kept, and the results for `rows` (..., T, n).

    `start` is a carry's memory (..., size) and its time. Any steps after `real_steps` are padding.
    """
    leading, channels = rows.y.shape[:-1], rows.y.shape[-1]
    count, length = math.prod(leading[:-1]), leading[-1]
    devices = 1 if mesh is None else mesh.size
    budget = _CPU_BLOCK if on_cpu else _ACCELERATOR_BLOCK
    size, num_particles = model.sensor.state_dim, task.num_particles
    per_sequence = max(num_particles * max(channels, size), 1024)
    groups, width = _divide(-(-count // devices), max(budget // per_sequence, 1))
    if on_cpu and width > 2 * _LANES:  # a partly filled vector costs more than a full one
        width += -width % _LANES
        groups = -(-count // (devices * width))
    blocks, span = _divide(length, max(min(budget // (num_particles * size), _LONGEST_BLOCK), 1))
    spare = devices * groups * width - count
    end = length if real_steps is None and blocks * span > length else real_steps

    def cut(part: Array) -> Array:
        rest = part.shape[len(leading) :]
        part = jnp.broadcast_to(part, leading + rest).reshape(count, length, *rest)
        padding = [(0, spare), (0, blocks * span - length)]
        part = jnp.pad(part, padding + [(0, 0)] * len(rest), constant_values=_filler(part))
        return part.reshape(devices * groups, width, blocks, span, *rest)

    def join(part: Array) -> Array:
        rest = part.shape[4:]
        part = jnp.moveaxis(part, 2, 1).reshape(-1, blocks * span, *rest)
        return part[:count, :length].reshape(leading + rest)

    def run(
        key: Array, model: Model, time: Array, groups: tuple[Row, Array | None]
    ) -> tuple[Array | None, Result]:
        return jax.lax.map(lambda g: _scan_group(key, model, task, time, end, *g), groups)

    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(sharding.AXIS)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, whole, whole, split), out_specs=split, check_vma=False
        )
    memory, time = None, jnp.zeros((), jnp.uint32)
    if start is not None:
        memory = jnp.broadcast_to(start[0], (*leading[:-1], start[0].shape[-1])).reshape(count, -1)
        memory = jnp.pad(memory, [(0, spare), (0, 0)], "edge").reshape(devices * groups, width, -1)
        time = start[1].max()
    rows = rows._replace(y=rows.y.astype(model.scaling.y_scale.dtype))
    memory, results = run(key, model, time, (jax.tree.map(cut, rows), memory))
    if memory is not None:
        memory = memory.reshape(count + spare, -1)[:count].reshape(*leading[:-1], -1)
    return memory, jax.tree.map(join, results)


def _divide(total: int, most: int) -> tuple[int, int]:
    """The fewest equal parts of at most `most` that cover `total`, and their size."""
    parts = -(-total // most)
    return parts, -(-total // parts)


def _filler(part: Array) -> float:
    return jnp.nan if jnp.issubdtype(part.dtype, jnp.floating) else 0


def _scan_group(
    key: Array,
    model: Model,
    task: Task,
    time: Array,
    end: int | None,
    rows: Row,
    start: Array | None,
) -> tuple[Array | None, Result]:
    """From rows (B, blocks, span, ...) to results (blocks, B, span, ...), padded from `end` on."""
    width, blocks, span = rows.y.shape[:3]
    first = engine(model).blank_memory(model, width) if start is None else unpacked(model, start.T)

    def block_at(index: Array) -> tuple[Row, Array, Array]:
        """Its rows, draws and steps: each (span, ...)."""
        part = jax.tree.map(lambda a: jnp.moveaxis(a[:, index], 0, -1), rows)
        steps = index * span + jnp.arange(span)
        times = time + steps.astype(time.dtype)
        return part, engine(model).draws_at(key, times, model, task.num_particles), steps

    def step(memory: Memory, data: tuple[Row, Array, Array]) -> tuple[Memory, Result]:
        updated, result = _advance(model, task, memory, *data[:2])
        if task.keep_memory and end is not None:  # padding must leave no mark on it
            updated = jax.tree.map(partial(jnp.where, data[2] < end), updated, memory)
        return updated, result

    def block(memory: Memory, index: Array) -> tuple[Memory, Result]:
        memory, results = jax.lax.scan(step, memory, block_at(index))
        return memory, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

    if task.smooth:
        return None, _smoothed(model, task, first, block_at, (blocks, span, width))
    memory, results = jax.lax.scan(block, first, jnp.arange(blocks))
    return packed(memory).T if task.keep_memory else None, results


def _smoothed(
    model: Model,
    task: Task,
    first: Memory,
    block_at: Callable[[Array], tuple[Row, Array, Array]],
    shape: tuple[int, int, int],
) -> Estimate:
    blocks, span, width = shape

    def forward(hindsight: Hindsight | None) -> Trace:
        def step(memory: Memory, data: tuple[Row, Array, Array]) -> tuple[Memory, Trace]:
            row, draws, index = data
            known = jax.tree.map(lambda a: a[index], hindsight)
            return engines.trace(model, memory, row, draws, task.velocity, known)

        def block(memory: Memory, index: Array) -> tuple[Memory, Trace]:
            return jax.lax.scan(step, memory, block_at(index))

        traces = jax.lax.scan(block, first, jnp.arange(blocks))[1]
        return jax.tree.map(lambda a: a.reshape(blocks * span, *a.shape[2:]), traces)

    found = engines.smooth(model, forward, blocks * span, width)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(blocks, span, *a.shape[1:]), -1, 1),
        jax.vmap(axes.with_full_covariances)(found),
    )


def _advance(
    model: Model, task: Task, memory: Memory, row: Row, draws: Array
) -> tuple[Memory, Result]:
    if task.horizon == 0:
        memory, estimate = engines.advance(model, memory, row, draws, task.velocity)
        return memory, engines.reported(model, estimate)
    ahead = Row(None, None, row.inputs, None, row.dt)
    now, later = (jax.tree.map(lambda a, part=part: a[part], ahead) for part in (0, slice(1, None)))
    memory, _ = engines.advance(model, memory, row._replace(inputs=now.inputs, dt=now.dt), draws)
    return memory, engine(model).look_ahead(model, memory, later, task.horizon)
