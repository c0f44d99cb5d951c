"""Ultra-wideband ranges from a tag one metre above the ground to four anchors. The state is (x, y).

The anchors stand elsewhere in each run, so their positions are the context.

    pdanse fit outdoor_uwb/train --sensor examples/outdoor.py:sensor \
        --measurements 'range*' --context 'anchor*' --output outdoor.model
"""

import jax.numpy as jnp
from jax import Array

import pdanse_jax as pdanse


def ranges(state: Array, anchors: Array) -> Array:
    """`anchors` (12,) holds x, y and z of each in turn."""
    return jnp.linalg.norm(jnp.append(state, 1.0) - anchors.reshape(4, 3), axis=-1)


sensor = pdanse.Sensor(ranges, state_dim=2, noise_var=0.05**2, dof=4)
