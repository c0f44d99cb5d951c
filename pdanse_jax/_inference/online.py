"""The filter one measurement at a time."""

from typing import Any

import numpy as np
from jax import Array

from .._arrays import arguments, axes
from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.reals import Numbers
from .._core.row import Row
from . import engines, single_kernel
from .carry import Carry, check_carry, packed, unpacked
from .checks import checked_rows, particle_count
from .precision import checked_model

_FLOATS = np.dtype(np.float32), np.dtype(np.float64)
_SAFE_TO_NARROW = 2.0**20  # below this, float32 rounds by less than `check_narrowing` refuses


def step(
    key: Array,
    model: Model,
    carry: Carry,
    y: Numbers,
    *,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    dt: Numbers | None = None,
    velocity: bool = False,
    num_particles: int | None = None,
) -> tuple[Carry, Estimate]:
    """Take in one measurement (n,), in constant time and memory.

    The carry counts the steps, so the same key may be passed every time; the estimates are then
    those that `filter` gives for that key.
    """
    model = checked_model(model)
    check_carry(model, carry)
    row = _plain_row(y, noise_var, inputs, context, dt)
    row = row or arguments.single_row(Row(y, noise_var, inputs, context, dt))
    state, estimate = single_kernel.call(
        pure_step, (num_particles, velocity), model, key, carry[:2], row
    )
    return Carry(state[0], state[1], carry.signature), estimate


def _plain_row(y: Any, noise_var: Any, inputs: Any, context: Any, dt: Any) -> Row | None:
    """What `single_row`, which is slow beside a step, gives if it need only copy the arrays."""
    if not (type(y) is np.ndarray and y.dtype in _FLOATS):
        return None
    for number in (noise_var, dt):
        if not (number is None or (isinstance(number, float | np.float32) and 0 < number < np.inf)):
            return None
    for array in (inputs, context):
        if array is not None and not (
            type(array) is np.ndarray
            and array.dtype in _FLOATS
            and np.abs(array).max(initial=0) < _SAFE_TO_NARROW
        ):
            return None
    inputs = inputs if inputs is None else inputs.copy()
    return Row(y.copy(), noise_var, inputs, context if context is None else context.copy(), dt)


def pure_step(
    options: tuple[int | None, bool], model: Model, key: Array, state: tuple[Array, Array], row: Row
) -> tuple[tuple[Array, Array], Estimate]:
    """`step` on a carry's memory and time. `options` are `num_particles` and `velocity`."""
    (num_particles, velocity), (flat, time) = options, state
    if row.y.ndim != 1:
        raise ValueError(f"step takes one measurement (n,), not {row.y.shape}; vmap it for a batch")
    if flat.ndim != 1:
        raise ValueError(f"step takes one carry, not a batch of carries {flat.shape[:-1]}; vmap it")
    if velocity:
        engines.require_rate(model, "velocity=True")
    row = checked_rows(model, row, min_ndim=1)
    row = axes.batch_last(row._replace(y=row.y.astype(model.scaling.y_scale.dtype)), ())
    count = particle_count(model, num_particles)
    draws = engines.engine(model).draws_at(key, time[None], model, count)[0]
    memory, estimate = engines.advance(model, unpacked(model, flat[:, None]), row, draws, velocity)
    estimate = axes.batch_first(engines.reported(model, estimate), ())
    return (packed(memory)[:, 0], time + 1), estimate
