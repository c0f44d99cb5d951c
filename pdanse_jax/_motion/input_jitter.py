"""How well the inputs tell the rate at an instant.

They are noisy, and describe the step before it. Both errors show in their changes from one step to
the next. The process noise stands for them in the state, but nothing else would in its rate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .reading import NORMAL_95


def allowed_for(model: Model, inputs: np.ndarray, sequence: np.ndarray) -> Model:
    """With the deviation of a white noise that would change the `inputs` (T, k) as much.

    It comes from a quantile, so that the rare leaps of a command do not count.
    """
    changes = np.abs(np.diff(inputs, axis=0))[np.diff(sequence) == 0]
    return model.with_units(input_jitter=np.quantile(changes, 0.95, 0) / NORMAL_95 / np.sqrt(2))


def cov(model: Model, estimate: Callable[[Array], Array], inputs: Array) -> Array:
    """What it adds to the covariance of an `estimate` that follows from the `inputs` (k, B)."""
    assert model.units.input_jitter is not None
    errors = jnp.broadcast_to(model.units.input_jitter[:, None], inputs.shape)
    moves = jax.vmap(jax.linearize(estimate, inputs)[1], 1, 1)(linalg.from_diagonal(errors))
    return linalg.gram(moves)
