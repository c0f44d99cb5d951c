"""The part of the stated noise that the likelihood cannot tell from motion.

Real motion is smoother than the model's. Where it dwarfs the sensor's noise, the likelihood makes
up for that by lowering the noise. The estimate hardly suffers, but its intervals would.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .update import Outcome

# Below this share of a channel's variance, given the past and the other channels, noise cannot be
# told from motion.
MASKED = 0.1


def allowed_for(model: Model) -> Model:
    """With a note of how far the noise was lowered, if it was."""
    dropped = np.maximum(1 / np.asarray(model.variance_factor()) - 1, 0)
    return model.with_units(dropped_var=dropped) if dropped.any() else model


def cov(model: Model, outcome: Outcome, loading: Array) -> Array:
    """What it adds to the covariance of an estimate with that `loading` on the whitened z."""
    assert model.units.dropped_var is not None
    unfollowed = jnp.maximum(1 - linalg.total(outcome.gain**2, 0), 1e-9)
    masked = jnp.minimum(model.units.dropped_var[:, None], MASKED / unfollowed)
    moved = linalg.matmul(outcome.gain * masked[None], linalg.transpose(outcome.gain))
    return linalg.sandwich(loading[:, : len(moved)], moved)
