"""How well the inputs tell the rate at an instant.

They are noisy, and describe the step before it. Both errors show in their changes from one step to
the next. The process noise stands for them in the state, but nothing else would in its rate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .._core.row import Row
from . import correction
from .belief import Memory

_NORMAL_95 = 1.96


def allowed_for(model: Model, inputs: np.ndarray, sequence: np.ndarray) -> Model:
    """With the deviation of a white noise that would change the `inputs` (T, k) as much.

    It comes from a quantile, so that the rare leaps of a command do not count.
    """
    changes = np.abs(np.diff(inputs, axis=0))[np.diff(sequence) == 0]
    return model.with_units(input_jitter=np.quantile(changes, 0.95, 0) / _NORMAL_95 / np.sqrt(2))


def cov(model: Model, memory: Memory, row: Row) -> Array:
    """(2m, 2m, B): what it adds to the covariance of the state and its rate."""
    size, jitter = model.sensor.state_dim, model.units.input_jitter
    assert jitter is not None

    def rate(inputs: Array) -> Array:
        corrected = correction.correct(model, memory, inputs, row.dt, jnp.zeros_like(row.dt))
        assert corrected is not None
        return corrected.drift[:size] * model.scaling.state_scale[:, None] / model.units.time_step

    errors = linalg.from_diagonal(jnp.broadcast_to(jitter[:, None], row.inputs.shape))
    moves = jax.vmap(jax.linearize(rate, row.inputs)[1], 1, 1)(errors)
    return linalg.gram(jnp.concatenate([jnp.zeros_like(moves), moves]))
