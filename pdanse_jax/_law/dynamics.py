"""The law of motion: a component's change is linear in the state and inputs, plus a few products.

Everything is for one sequence, in standard units.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._core.model import Params

PRODUCTS = 12  # in each component's change, at the most


def initial_params(size: int, inputs: int) -> Params:
    """A random walk. The factors of the terms are one, the state and the inputs, in that order."""

    def no_change() -> dict[str, Array]:
        return {
            "linear": jnp.zeros((size, 1 + size + inputs)),
            "weights": jnp.zeros((size, PRODUCTS)),
            # Whole numbers, held as floats so that a model can be differentiated.
            "factors": jnp.zeros((2, size, PRODUCTS)),
        }

    return {
        "rough": no_change(),
        "change": no_change(),
        "noise": 0.02 * jnp.eye(size),
        "usual_mean": jnp.zeros(size),
        "usual_var": jnp.ones(size),
        "reach": jnp.full(size + inputs, 6.0),
    }


def move(params: Params, state: Array, inputs: Array) -> tuple[Array, Array]:
    """The state one step later, and its Jacobian.

    The change is read halfway through the step, where a law of few terms still has few.
    """

    def moved(state: Array) -> tuple[Array, Array]:
        halfway = state + _change(params["rough"], params["reach"], state, inputs) / 2
        later = state + _change(params["change"], params["reach"], halfway, inputs)
        return later, later

    jacobian, later = jax.jacfwd(moved, has_aux=True)(state)
    return later, jacobian


def rate(params: Params, state: Array, inputs: Array) -> tuple[Array, Array]:
    """The state's rate of change per step, and its Jacobian."""
    change = partial(_change, params["change"], params["reach"], inputs=inputs)
    return change(state), jax.jacfwd(change)(state)


def _change(terms: Mapping[str, Array], reach: Array, state: Array, inputs: Array) -> Array:
    """Beyond the training data's `reach` it stays as at the edge, so that nothing blows up."""
    values = jnp.clip(jnp.concatenate([state, inputs]), -reach, reach)
    values = jnp.pad(values, (1, 0), constant_values=1)
    first, second = values[terms["factors"].astype(jnp.int32)]
    return terms["linear"] @ values + jnp.sum(terms["weights"] * first * second, 1)
