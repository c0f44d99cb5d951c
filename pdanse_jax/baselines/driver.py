"""The loop that the baselines share: check the data, then propagate and update step by step."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._arrays import sharding
from .._arrays.arguments import checked_rows, is_ragged, per_step, split_rows
from .._core.gaussian import Estimate
from .._core.measurement import Sensor, wrap
from .._core.retracing import retrace
from .._core.row import Row
from ..systems import System

# Sequences run side by side until their clouds hold this many points, which still fit the cache.
_POINTS_AT_ONCE = 4096


Settings = TypeVar("Settings")
Update = Callable[[Array, Sensor, Array, Row, Settings], tuple[Array, Estimate]]


def run(
    update: Update[Settings],
    settings: Settings,
    size: int,
    key: Array,
    system: System,
    sensor: Sensor,
    given: Row,
    lag: int = 0,
) -> Any:
    """Filter with `update(key, sensor, cloud, step, settings)` and a cloud of `size` states.

    With a `lag`, the cloud stacks each point's last `lag + 1` states, the newest first, and
    `update` gives the mean and covariance of the oldest. The result is a list where y is one.
    """
    if is_ragged(given.y):
        each = partial(run, update, settings, size)
        return [
            each(jax.random.fold_in(key, index), system, sensor, rows, lag)
            for index, rows in enumerate(split_rows(*given))
        ]
    steps = _checked_steps(system, sensor, given)
    _retrace(key, system, steps)
    lag = min(lag, steps.y.shape[-2] - 1)
    count = len(steps.y) if steps.y.ndim == 3 else 1
    mesh = sharding.filter_mesh(None, count, (key, sensor, steps, settings), fewest_per_device=1)
    mesh = mesh if mesh is not None and count % mesh.size == 0 else None
    estimate = _filter(update, size, lag, mesh, key, system, sensor, steps, settings)
    if not isinstance(estimate.mean, jax.core.Tracer):
        lost = ~np.isfinite(estimate.mean).all(-1)
        if lost.any():
            raise FloatingPointError(
                f"the estimate is not finite at step {np.nonzero(lost)[-1].min()}: check that the "
                "system's transition is stable"
            )
    return estimate


def _checked_steps(system: System, sensor: Sensor, given: Row) -> Row:
    if sensor.state_dim != system.state_dim:
        raise ValueError(
            f"the sensor measures {sensor.state_dim} states, but the system has {system.state_dim}"
        )
    rows = checked_rows(sensor, given, min_ndim=2)
    if rows.y.ndim > 3:
        raise ValueError(f"y must have shape (T, n) or (N, T, n), not {rows.y.shape}")
    y = jnp.asarray(rows.y, dtype=float)
    noise_var = rows.noise_var
    if noise_var is not None:
        shape = *y.shape[:-1], noise_var.shape[-1]
        noise_var = jnp.broadcast_to(jnp.asarray(noise_var, y.dtype), shape)
    # The transition gets its inputs in the shape that the user gave them.
    inputs = per_step("inputs", given.inputs, y.shape[:-1])
    return Row(y, noise_var, inputs, rows.context)


def _retrace(key: Array, system: System, steps: Row) -> None:
    state = jax.ShapeDtypeStruct((system.state_dim,), steps.y.dtype)
    known = () if steps.inputs is None else (steps.inputs[(0,) * (steps.y.ndim - 1)],)
    retrace(system.initial, key)
    retrace(system.transition, key, state, *known)


def _extended(sequence: Row, count: int) -> Row:
    """`count` more steps without a measurement, in which the last states grow old."""

    def repeat_last(part: Array) -> Array:
        return jnp.concatenate([part, jnp.repeat(part[-1:], count, axis=0)])

    y = jnp.pad(sequence.y, [(0, count), (0, 0)], constant_values=jnp.nan)
    return jax.tree.map(repeat_last, sequence)._replace(y=y)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _filter(
    update: Update[Settings],
    size: int,
    lag: int,
    mesh: Mesh | None,
    key: Array,
    system: System,
    sensor: Sensor,
    steps: Row,
    settings: Settings,
) -> Estimate:
    def one_sequence(job: tuple[Array, Row]) -> Estimate:
        sequence_key, sequence = job
        first_key, later_key = jax.random.split(sequence_key)
        first = jax.vmap(system.initial, out_axes=1)(jax.random.split(first_key, size))
        # Each step ends by propagating, so it needs the inputs of the step after it.
        upcoming = None if sequence.inputs is None else jnp.roll(sequence.inputs, -1, axis=0)
        sequence = _extended(sequence._replace(inputs=upcoming), lag)
        keys = jax.random.split(later_key, (len(sequence.y), 2))
        cloud = jnp.tile(first.astype(steps.y.dtype), (lag + 1, 1))
        late = jax.lax.scan(one_step, cloud, (keys, sequence))[1]
        estimate = jax.tree.map(lambda part: part[: len(part) - lag], late)
        return estimate._replace(mean=late.mean[lag:], cov=late.cov[lag:], ess=late.ess[lag:])

    def one_step(cloud: Array, job: tuple[Array, Row]) -> tuple[Array, Estimate]:
        (update_key, move_key), step = job
        cloud, estimate = update(update_key, sensor, cloud, step, settings)
        known = () if step.inputs is None else (step.inputs,)
        move = jax.vmap(lambda k, x: system.transition(k, x, *known), (0, 1), 1)
        moved = move(jax.random.split(move_key, size), cloud[: system.state_dim])
        moved = wrap(moved.astype(cloud.dtype), sensor.state_angles, axis=0)
        return jnp.concatenate([moved, cloud[: -system.state_dim]]), estimate

    def each_sequence(jobs: tuple[Array, Row]) -> Estimate:
        count = len(jobs[0])
        # A divisor of the count, because a remainder would be compiled a second time.
        together = max(d for d in range(1, max(_POINTS_AT_ONCE // size, 1) + 1) if count % d == 0)
        return jax.lax.map(one_sequence, jobs, batch_size=together if together > 1 else None)

    if steps.y.ndim == 2:
        return one_sequence((key, steps))
    jobs = jax.random.split(key, len(steps.y)), steps
    if mesh is None:
        return each_sequence(jobs)
    split = PartitionSpec(sharding.AXIS)
    return jax.shard_map(
        each_sequence, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )(jobs)
