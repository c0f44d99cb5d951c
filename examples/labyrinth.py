"""Ranges from a robot to four beacons that take turns. The state is (x, y).

`sensor` has a channel for each beacon, NaN while it is silent, so each has errors of its own.
`answering` reads the recording as it stands: one range, and the beacon that gave it.

    pdanse fit labyrinth/train.csv --sensor examples/labyrinth.py:answering --measurements range \
        --context beacon_x,beacon_y --inputs right,left --output labyrinth.model
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import pdanse_jax as pdanse

BEACONS = np.array([[-0.02, -0.01], [-0.02, 2.365], [2.385, -0.005], [2.385, 2.36]])


def distance(state: Array, beacon: Array) -> Array:
    return jnp.linalg.norm(state - beacon, axis=-1)


def ranges(state: Array) -> Array:
    return distance(state, jnp.asarray(BEACONS))


sensor = pdanse.Sensor(ranges, state_dim=2, noise_var=0.15**2)
answering = pdanse.Sensor(distance, state_dim=2, noise_var=0.15**2)
