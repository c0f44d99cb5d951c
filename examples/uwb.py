"""Ultra-wideband ranges from three tags on a trolley to eight anchors. The state is (x, y, yaw).

    export UWB_GEOMETRY=uwb_trolley/geometry.json
    pdanse fit uwb_trolley/slow.csv --sensor examples/uwb.py:sensor \
        --measurements 'tag*' --output uwb.model
"""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

import pdanse_jax as pdanse

if "UWB_GEOMETRY" not in os.environ:
    raise ValueError("set the environment variable UWB_GEOMETRY to the path of geometry.json")
geometry = json.loads(Path(os.environ["UWB_GEOMETRY"]).read_text())
tags, anchors, bias, slope = (np.array(geometry[k]) for k in ("tags", "anchors", "bias", "slope"))


def ranges(state: Array) -> Array:
    """Channel 8 * tag + anchor, with each link's calibrated scale and offset."""
    cos, sin = jnp.cos(state[2]), jnp.sin(state[2])
    x = state[0] + cos * tags[:, :1] - sin * tags[:, 1:]
    y = state[1] + sin * tags[:, :1] + cos * tags[:, 1:]
    distances = jnp.hypot(x - anchors[None, :, 0], y - anchors[None, :, 1])
    return (1 + slope) * distances.ravel() + bias


sensor = pdanse.Sensor(ranges, state_dim=3, noise_var=0.064**2, state_angles=(2,))
