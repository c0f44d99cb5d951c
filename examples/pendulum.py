"""A radar three arm lengths below a double pendulum's pivot. The state is the tip's (x, y).

    pdanse fit double_pendulum/train --sensor examples/pendulum.py:sensor \
        --measurements range,bearing --output pendulum.model
"""

import jax.numpy as jnp
from jax import Array

import pdanse_jax as pdanse


def range_and_bearing(state: Array) -> Array:
    x, height = state[0], state[1] + 3.0
    return jnp.stack([jnp.hypot(x, height), jnp.arctan2(x, height)])


sensor = pdanse.Sensor(range_and_bearing, state_dim=2, noise_var=[0.1**2, 0.03**2], angles=(1,))
