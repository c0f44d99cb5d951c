"""Run a trained model: over whole sequences, one step at a time, or ahead of the data."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from .._arrays import arguments, axes, sharding
from .._core.gaussian import Estimate
from .._core.measurement import check_positive
from .._core.model import Model
from .._core.row import Row
from .._recurrent import recursion
from . import scanning, single_kernel


def filter(
    key: Array,
    model: Model,
    y: Any,
    *,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
    num_particles: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """The state's posterior at every step, given the measurements up to that step.

    Args:
        key: a JAX random key.
        model: from `fit` or `load`.
        y: (T, n), (..., T, n) or a list of (T_i, n). NaN means missing.
        noise_var, inputs, context: as in `fit`.
        num_particles: replaces the model's own. Static under `jit`.
        mesh: the devices to split the sequences over. Static under `jit`. By default a CPU's
            devices are all used, and an accelerator's placement is left to the caller.

    Returns:
        An `Estimate` with the leading shape of `y`, or a list of them for a list.
    """
    return _run(key, model, Row(y, noise_var, inputs, context), num_particles, 0, mesh)


def forecast(
    key: Array,
    model: Model,
    y: Any,
    horizon: int,
    *,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
    num_particles: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """A `Gaussian` whose row t is the state at t + `horizon`, given the measurements up to t.

    The arguments are those of `filter`, except that `inputs` needs `horizon` more rows than `y`.
    """
    arguments.check_count("horizon", 0 if horizon is None else horizon)
    return _run(key, model, Row(y, noise_var, inputs, context), num_particles, int(horizon), mesh)


class Carry(NamedTuple):
    """What `step` keeps between calls. Its contents are internal."""

    memory: Array  # flat, as every separate array adds to the cost of a call
    time: Array


@jax.jit
def init(model: Model) -> Carry:
    """The carry before the first measurement."""
    return Carry(ravel_pytree(recursion.blank_memory(model, 1))[0], jnp.zeros((), jnp.uint32))


def step(
    key: Array,
    model: Model,
    carry: Carry,
    y: Any,
    *,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
    num_particles: int | None = None,
) -> tuple[Carry, Estimate]:
    """Take in one measurement (n,), in constant time and memory.

    The carry counts the steps, so the same key may be passed every time; the estimates are then
    those that `filter` gives for that key.
    """
    row = Row(y, noise_var, inputs, context)
    if type(y) is not np.ndarray or any(part is not None for part in row[1:]):
        row = Row(*(_as_array(name, part) for name, part in zip(Row._fields, row, strict=True)))
        if noise_var is not None and arguments.is_concrete(row.y) and np.isfinite(row.y).all():
            check_positive(row.noise_var)
    return single_kernel.call(_step, num_particles, key, model, carry, row)


def _step(
    num_particles: int | None, key: Array, model: Model, carry: Carry, row: Row
) -> tuple[Carry, Estimate]:
    if row.y.ndim != 1:
        raise ValueError(f"step takes one measurement (n,), not {row.y.shape}; vmap it for a batch")
    row = _checked(model, row, min_ndim=1)
    row = axes.batch_last(row._replace(y=row.y.astype(model.scaling.y_scale.dtype)), ())
    blank, unravel = ravel_pytree(recursion.blank_memory(model, 1))
    if carry.memory.shape != blank.shape:
        raise ValueError("this carry is from another model; start with init(model)")
    draws = recursion.draws_at(key, carry.time[None], model, _particle_count(model, num_particles))
    memory, estimate = recursion.advance(model, unravel(carry.memory), row, draws[0])
    estimate = axes.batch_first(axes.with_full_covariances(estimate), ())
    return Carry(ravel_pytree(memory)[0], carry.time + 1), estimate


def _as_array(name: str, values: Any) -> Any:
    return None if values is None else arguments.numbers(name, values)


def _particle_count(model: Model, num_particles: int | None) -> int:
    arguments.check_count("num_particles", num_particles)
    return int(num_particles or model.method.filter_particles or 1)


def _run(
    key: Array, model: Model, rows: Row, num_particles: int | None, horizon: int, mesh: Mesh | None
) -> Any:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as fit(...).model, not {type(model).__name__}"
        )
    count = _particle_count(model, num_particles)

    def scan(rows: Row) -> Any:
        devices = sharding.filter_mesh(mesh, int(np.prod(rows.y.shape[:-2])), (key, model, rows))
        on_cpu = sharding.is_cpu(mesh)
        return scanning.scan(
            key, model, rows, num_particles=count, horizon=horizon, mesh=devices, on_cpu=on_cpu
        )

    if not arguments.is_ragged(rows.y):
        return scan(_checked(model, rows, min_ndim=2, horizon=horizon))

    sequences = [
        _checked(model, one, min_ndim=2, horizon=horizon) for one in arguments.split_rows(*rows)
    ]
    if any(one.y.ndim != 2 for one in sequences):
        raise ValueError("each sequence in a list must have shape (T, n)")
    # Lengths and counts are rounded up to powers of two, which bounds the compilations.
    buckets = defaultdict(list)
    for index, one in enumerate(sequences):
        buckets[max(_power_of_two(len(one.y)), 256)].append(index)
    results: list[Any] = [None] * len(sequences)
    for length, members in buckets.items():
        batch = scan(_padded([sequences[index] for index in members], length))
        on_host = arguments.is_concrete(batch.mean) and batch.mean.is_fully_addressable
        batch = jax.device_get(batch) if on_host else batch  # slicing there compiles nothing
        for row, index in enumerate(members):
            part = np.s_[row, : len(sequences[index].y)]
            result = jax.tree.map(lambda array, part=part: array[part], batch)
            results[index] = jax.device_put(result) if on_host else result
    return results


def _power_of_two(value: int) -> int:
    return 1 << (value - 1).bit_length()


def _padded(sequences: list[Row], length: int) -> Row:
    xp: Any = np if arguments.is_concrete(*jax.tree.leaves(sequences)) else jnp

    def pad(one: Row) -> Row:
        def edge(part: Any) -> Any:
            part = xp.broadcast_to(part, (len(one.y), *part.shape[1:]))
            return xp.pad(part, [(0, length - len(part))] + [(0, 0)] * (part.ndim - 1), "edge")

        y = xp.pad(
            xp.asarray(one.y, float), [(0, length - len(one.y)), (0, 0)], constant_values=np.nan
        )
        noise_var = None if one.noise_var is None else xp.broadcast_to(one.noise_var, one.y.shape)
        return jax.tree.map(edge, one._replace(noise_var=noise_var))._replace(y=y)

    padded = [pad(one) for one in sequences]
    padded += padded[:1] * (_power_of_two(len(padded)) - len(padded))
    return jax.tree.map(lambda *parts: xp.stack(parts), *padded)


def _checked(model: Model, rows: Row, *, min_ndim: int, horizon: int = 0) -> Row:
    """`rows`, checked against the sensor and against what the model was trained with."""
    wanted = len(model.scaling.input_scale)
    if (rows.inputs is None) != (wanted == 0):
        raise ValueError(
            f"the model was trained with {wanted or 'no'} inputs: pass inputs= as to fit"
        )
    if (rows.context is None) != (model.scaling.context is None):
        given = "without" if model.scaling.context is None else "with"
        raise ValueError(f"the model was trained {given} context: pass context= as to fit")
    rows = rows._replace(y=arguments.numbers("y", rows.y))
    if horizon and wanted and rows.y.ndim >= min_ndim:
        inputs, axis = arguments.numbers("inputs", rows.inputs), rows.y.ndim - 2
        length = rows.y.shape[axis]
        if inputs.shape[axis : axis + 1] != (length + horizon,):
            raise ValueError(
                f"a forecast needs inputs for {length + horizon} steps, not {inputs.shape}"
            )
        ahead = np.arange(length)[:, None] + np.arange(horizon + 1)
        rows = rows._replace(inputs=inputs.take(ahead, axis=axis))
    rows = arguments.checked_rows(model.sensor, rows, min_ndim=min_ndim)
    if rows.y.shape[-1] != len(model.scaling.y_scale):
        raise ValueError(
            f"the model has {len(model.scaling.y_scale)} channels, but y has {rows.y.shape[-1]}"
        )
    if wanted:
        if (given_inputs := rows.inputs.shape[-1] // (horizon + 1)) != wanted:
            raise ValueError(f"the model was trained with {wanted} inputs, not {given_inputs}")
        if horizon:
            rows = rows._replace(
                inputs=rows.inputs.reshape(*rows.y.shape[:-1], horizon + 1, wanted)
            )
    if min_ndim > 1 and arguments.is_concrete(*jax.tree.leaves((rows, model))):
        arguments.check_measurement_precision(model.sensor, rows, model.scaling.y_scale.dtype)
    return rows
