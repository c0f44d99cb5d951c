"""How inputs move the state: rates that are linear in them, times the velocity or a direction.

Odometry has that form. A measured speed acts along the heading, a rate of turn rotates the
velocity, and an IMU reads along the body's axes. The state's place does not enter, so the law
holds beyond the training data too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .attitude import body_axes, is_euler
from .belief import Belief

PUSH = 0.1  # the unit of acceleration, in usual speeds per step
_LIMIT = 10.0  # on inputs and velocities, in their usual sizes


def initial_params(model: Model) -> Array:
    size, angles = model.sensor.state_dim, len(model.sensor.state_angles)
    features = 1 + size + 2 * angles + 3 * (model.units.attitude is not None)
    return jnp.zeros((2 * size, features, 1 + len(model.scaling.input_scale)), float)


def held_back(model: Model, last: Array, inputs: Array, dt: Array) -> Array:
    """The inputs as the measured state follows them, given their `last` such value.

    A first-order lag delays them by its time constant, whatever the steps' lengths, and needs no
    buffer.
    """
    lead = model.params["lead"]
    return inputs + (lead / (lead + dt + 1e-30))[None] * (last - inputs)


def rates(model: Model, belief: Belief, inputs: Array, ahead: Array) -> tuple[Array, Array]:
    """What z's rate gains at the time `ahead` (d, B), and its change along each column of the
    belief's factor (d, d, B). Both are in standard units.
    """
    scaling, size, one = model.scaling, model.sensor.state_dim, jnp.ones_like(ahead[None])
    index, speed = np.array(model.sensor.state_angles, int), model.units.steering_speed[:, None]
    inputs = (inputs - scaling.input_centre[:, None]) / scaling.input_scale[:, None]
    inputs = jnp.concatenate([one, jnp.clip(inputs, -_LIMIT, _LIMIT)])
    law = linalg.total(model.params["steering"][..., None] * inputs[None, None], 2)
    law = law * jnp.concatenate([speed, PUSH * speed])[:, None]
    scale, selection = scaling.state_scale[:, None], model.units.attitude

    def turns_of(state: Array) -> Array:
        """The angles, and then the attitude."""
        if selection is None:
            return state[index]
        attitude = linalg.matvec(linalg.trailing(selection, state.ndim + 1), state)
        return jnp.concatenate([state[index], attitude])

    def rate(turns: Array, velocity: Array) -> Array:
        angles, attitude = jnp.split(turns, [len(index)])
        # Bounded, so that a velocity cannot feed on itself while nothing is measured.
        velocity = velocity * jax.lax.rsqrt(speed**2 + (velocity / _LIMIT) ** 2)
        features = jnp.concatenate([one, velocity, jnp.sin(angles), jnp.cos(angles)])
        found = linalg.matvec(law[:, : len(features)], features)
        if selection is None:
            return found
        axes = body_axes(selection, attitude, is_euler(model))
        return found + linalg.total(law[:, -3:] * jnp.concatenate([axes, axes]), 1)

    def later(turns: Array, velocity: Array) -> Array:
        drift, push = jnp.split(rate(turns, velocity), 2)
        turn = turns_of((velocity + drift) * scale)
        return rate(turns + ahead[None] * turn, velocity + ahead[None] * push)

    mean, factor = belief
    change, tangent = jax.linearize(later, turns_of(mean[:size]), mean[size:])
    return change, jax.vmap(tangent, 1, 1)(turns_of(factor[:size] * scale[:, None]), factor[size:])
