"""Run a trained model over whole sequences: filter, forecast or smooth."""

from collections import defaultdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import arguments, sharding
from .._core.compiling import is_outermost
from .._core.gaussian import Gaussian
from .._core.model import Model
from .._core.reals import Numbers
from .._core.row import Row
from . import padding, scanning
from .carry import Carry, check_carry, init
from .checks import checked_rows, particle_count
from .engines import require_rate, require_smoother
from .precision import checked_model
from .scanning import Result, Task


def filter(
    key: Array,
    model: Model,
    y: Numbers,
    *,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    dt: Numbers | None = None,
    velocity: bool = False,
    initial: Gaussian | list[Gaussian] | None = None,
    carry: Carry | None = None,
    num_particles: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """The state's posterior at every step, given the measurements up to that step.

    Args:
        key: a JAX random key.
        model: from `fit` or `load`.
        y: (T, n), (..., T, n) or a list of (T_i, n). NaN means missing.
        noise_var, inputs, context, dt: as in `fit`. Without `dt`, steps are as long as usual.
        velocity: the state is followed by its rate, per unit of `dt`. Static under `jit`.
        initial: what is known of the state at the first step, as for `init`; one for all
            sequences or one for each.
        carry: go on from this, which `init`, `step` or an earlier chunk gave. With the same key,
            the estimates are those of one call.
        num_particles: replaces the model's own. Static under `jit`.
        mesh: the devices to split the sequences over. Static under `jit`. By default a CPU's
            devices are all used, and an accelerator's placement is left to the caller.

    Returns:
        An `Estimate` with the leading shape of `y`, or a list of them for a list. Given a
        `carry`, the new carry and then the estimate.
    """
    model = checked_model(model)
    task = Task(particle_count(model, num_particles), velocity=velocity)
    rows = Row(y, noise_var, inputs, context, dt)
    if carry is None:
        return _run(key, model, rows, task, initial, mesh)
    if initial is not None or arguments.is_ragged(y):
        raise ValueError("a carry goes with one array y, not a list; give initial= to init")
    check_carry(model, carry)
    rows = checked_rows(model, rows, min_ndim=2)
    memory, estimate = _scan(key, model, rows, task._replace(keep_memory=True), carry, mesh)
    assert memory is not None
    time = jnp.broadcast_to(carry.time + rows.y.shape[-2], memory.shape[:-1])
    xp = np if arguments.is_concrete(carry.signature) else jnp
    return Carry(memory, time, xp.broadcast_to(carry.signature, time.shape)), estimate


def smooth(
    key: Array,
    model: Model,
    y: Numbers,
    *,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    dt: Numbers | None = None,
    velocity: bool = False,
    initial: Gaussian | list[Gaussian] | None = None,
    num_particles: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """The state's posterior at every step, given all of its sequence's measurements.

    The arguments are those of `filter`, and so are the `Estimate`'s fields after `mean` and `cov`,
    except that `rejected` also counts the values that only hindsight refuses.
    """
    model = checked_model(model)
    require_smoother(model)
    task = Task(particle_count(model, num_particles), velocity=velocity, smooth=True)
    return _run(key, model, Row(y, noise_var, inputs, context, dt), task, initial, mesh)


def forecast(
    key: Array,
    model: Model,
    y: Numbers,
    horizon: int,
    *,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    dt: Numbers | None = None,
    num_particles: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """A `Gaussian` whose row t is the state at t + `horizon`, given the measurements up to t.

    The arguments are those of `filter`, except that `inputs` needs `horizon` more rows than `y`.
    `dt` may have them too; otherwise the steps after the last are as long as usual.
    """
    model = checked_model(model)
    arguments.check_count("horizon", 0 if horizon is None else horizon)
    task = Task(particle_count(model, num_particles), int(horizon))
    return _run(key, model, Row(y, noise_var, inputs, context, dt), task, None, mesh)


def _scan(
    key: Array, model: Model, rows: Row, task: Task, start: Carry | None, mesh: Mesh | None
) -> tuple[Array | None, Result]:
    if task.velocity:
        require_rate(model, "velocity=True")
    batch = rows.y.shape[:-2]
    if start is not None and start.memory.shape[:-1] not in ((), batch):
        raise ValueError(
            f"the carry or initial state is for a batch of shape {start.memory.shape[:-1]}, "
            f"but y's is {batch}"
        )
    state = None if start is None else start[:2]
    devices = sharding.filter_mesh(mesh, int(np.prod(batch)), (key, model, rows, state))
    scan = partial(scanning.scan, task=task, mesh=devices, on_cpu=sharding.is_cpu(mesh))
    if batch or devices is not None or not is_outermost():
        return sharding.call_on(devices, scan, key, model, rows, state)
    # A loop over logs, or over chunks as they arrive, would compile for each of them.
    length = len(rows.y)
    rows = padding.lengthened(rows, padding.rounded_up(length))
    memory, results = scan(key, model, rows, state, length)
    return memory, padding.shortened(results, length)


def _run(
    key: Array,
    model: Model,
    rows: Row,
    task: Task,
    initial: Gaussian | list[Gaussian] | None,
    mesh: Mesh | None,
) -> Result | list[Result]:
    if not arguments.is_ragged(rows.y):
        rows = checked_rows(model, rows, min_ndim=2, horizon=task.horizon)
        if isinstance(initial, list):
            raise TypeError("initial must be a Gaussian(mean, cov)")
        return _scan(
            key, model, rows, task, None if initial is None else init(model, initial), mesh
        )[1]

    sequences = [
        checked_rows(model, one, min_ndim=2, horizon=task.horizon)
        for one in arguments.split_rows(*rows)
    ]
    if any(one.y.ndim != 2 for one in sequences):
        raise ValueError("each sequence in a list must have shape (T, n)")
    if isinstance(initial, list):
        each = arguments.per_sequence("initial", initial, len(sequences))
        starts = [init(model, one) for one in each]
    else:
        starts = [] if initial is None else [init(model, initial)] * len(sequences)
    # Lengths and counts are rounded up to powers of two, which bounds the compilations.
    buckets = defaultdict(list)
    for index, one in enumerate(sequences):
        buckets[max(padding.power_of_two(len(one.y)), 256)].append(index)
    results: dict[int, Result] = {}
    for length, members in buckets.items():
        filled = members + members[:1] * (padding.power_of_two(len(members)) - len(members))
        start = None
        if starts:
            start = jax.tree.map(lambda *parts: jnp.stack(parts), *(starts[i] for i in filled))
        batch = _scan(
            key, model, padding.stacked([sequences[i] for i in filled], length), task, start, mesh
        )[1]
        on_host = arguments.is_concrete(batch.mean) and batch.mean.is_fully_addressable
        batch = jax.device_get(batch) if on_host else batch  # slicing there compiles nothing
        for row, index in enumerate(members):
            part = np.s_[row, : len(sequences[index].y)]
            result = jax.tree.map(lambda array, part=part: array[part], batch)
            results[index] = jax.device_put(result) if on_host else result
    return [results[index] for index in range(len(sequences))]
