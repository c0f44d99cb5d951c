"""How inputs move the state: rates that are linear in the inputs, and in the velocity or heading.

Odometry has that form. A measured speed acts along the heading, and a rate of turn rotates the
velocity. The state's place does not enter, so the law holds beyond the training data too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .belief import Belief

_PUSH = 0.1  # the unit of acceleration, in usual speeds per step
_LIMIT = 10.0  # on inputs and velocities, in their usual sizes


def initial_params(model: Model) -> Array:
    size, angles = model.sensor.state_dim, len(model.sensor.state_angles)
    return jnp.zeros((2 * size, 1 + size + 2 * angles, 1 + len(model.scaling.input_scale)), float)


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
    law = law * jnp.concatenate([speed, _PUSH * speed])[:, None]
    turning = scaling.state_scale[index, None]

    def rate(angles: Array, velocity: Array) -> Array:
        # Bounded, so that a velocity cannot feed on itself while nothing is measured.
        velocity = velocity * jax.lax.rsqrt(speed**2 + (velocity / _LIMIT) ** 2)
        features = [one, velocity, jnp.sin(angles), jnp.cos(angles)]
        return linalg.matvec(law, jnp.concatenate(features))

    def later(angles: Array, velocity: Array) -> Array:
        drift, push = jnp.split(rate(angles, velocity), 2)
        turn = turning * (velocity + drift)[index]
        return rate(angles + ahead[None] * turn, velocity + ahead[None] * push)

    mean, factor = belief
    change, tangent = jax.linearize(later, mean[index], mean[size:])
    return change, jax.vmap(tangent, 1, 1)(factor[index] * turning[:, None], factor[size:])
