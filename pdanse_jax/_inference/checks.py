"""Check a call's arguments against what the model was trained with."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import arguments
from .._core.model import Model
from .._core.reals import AnyArray, Numbers, numbers
from .._core.row import Row
from .engines import require_motion


def particle_count(model: Model, num_particles: int | None) -> int:
    arguments.check_count("num_particles", num_particles)
    return int(num_particles or model.method.filter_particles or 1)


def checked_rows(model: Model, rows: Row, *, min_ndim: int, horizon: int = 0) -> Row:
    """With a `horizon`, each step's inputs and dt gain an axis for the steps that follow."""
    wanted = len(model.scaling.input_scale)
    if (rows.inputs is None) != (wanted == 0):
        raise ValueError(
            f"the model was trained with {wanted or 'no'} inputs: pass inputs= as to fit"
        )
    if (rows.context is None) != (model.scaling.context is None):
        given = "without" if model.scaling.context is None else "with"
        raise ValueError(f"the model was trained {given} context: pass context= as to fit")
    if rows.dt is not None:
        require_motion(model, "dt")
    steps_ahead = None
    if horizon and len(shape := numbers("y", rows.y).shape) >= min_ndim:
        axis, length = len(shape) - 2, shape[-2]
        ahead = np.arange(length)[:, None] + np.arange(horizon + 1)
        if wanted:
            inputs = numbers("inputs", rows.inputs)
            if inputs.shape[axis : axis + 1] != (length + horizon,):
                raise ValueError(
                    f"a forecast needs inputs for {length + horizon} steps, not {inputs.shape}"
                )
            rows = rows._replace(inputs=inputs.take(ahead, axis=axis))
        if rows.dt is not None:
            steps_ahead = _extended(model, rows.dt, shape[:-1], horizon).take(ahead, axis=-1)
            rows = rows._replace(dt=None)
    rows = arguments.checked_rows(model.sensor, rows, min_ndim=min_ndim)
    if steps_ahead is not None:
        rows = rows._replace(dt=steps_ahead)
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


def _extended(model: Model, dt: Numbers, leading: tuple[int, ...], horizon: int) -> AnyArray:
    """`dt` for `horizon` more steps, which are of the usual length unless it gives them."""
    longer = (*leading[:-1], leading[-1] + horizon)
    complete = numbers("dt", dt).shape in ((), longer)
    given = arguments.checked_dt(dt, longer if complete else leading)
    assert given is not None
    if complete:
        return given
    usual = jnp.full((*leading[:-1], horizon), model.units.time_step)
    return jnp.concatenate([given, usual], axis=-1)
