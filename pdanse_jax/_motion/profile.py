"""Noise whose size depends on where the state is. The batch axis is last.

A channel's deviation is proportional to a power of its reading, as a range's often is, and to a
power of its slope: an error in a landmark's place matters most where the reading changes fastest.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from .._core.reals import AnyArray
from . import noise

_BEYOND = math.log(3)  # of the deviation, for each power. Unbounded, it could hide a lost track.
_TINY = 1e-14  # of a channel's usual variance


def sizes(model: Model, states: Array, context: Array | None, step: AnyArray) -> Array:
    """(2, n, B): the logarithms of each reading at `states` (m, B), and of how far it moves when
    each component moves by its `step`.
    """
    sensor, states = jax.lax.stop_gradient((noise.sensor(model), states))
    unit = model.scaling.y_scale[:, None]
    moves = jnp.concatenate([jnp.zeros_like(step)[None], jnp.diag(step)])
    measure = jax.vmap(jax.vmap(sensor.measure, -1, -1), (0, None))
    readings = measure(states[None] + moves[..., None], context)
    changes = wrap(readings[1:] - readings[:1], sensor.angles, axis=1) / unit[None]
    is_angle = np.isin(np.arange(len(unit)), sensor.angles)  # whose zero is arbitrary
    level = jnp.where(is_angle[:, None], 1, readings[0] / unit)
    return jnp.log(jnp.stack([level**2, linalg.total(changes**2, 0)]) + _TINY) / 2


def relative_variance(model: Model, states: Array, context: Array | None) -> Array:
    """(n, B): the noise's variance at `states` (m, B), over that at a typical step.

    Beyond the training data it may go on growing, but does not go on shrinking.
    """
    assert model.units.profile is not None
    step, low, usual, high = model.units.profile
    found, powers = sizes(model, states, context, step), model.noise_powers()
    away = jnp.where(jnp.isfinite(found), found - usual[..., None], 0)
    ends = powers * (low - usual), powers * (high - usual)
    least, most = jnp.minimum(*ends), jnp.maximum(*ends) + _BEYOND
    terms = jnp.clip(powers[..., None] * away, least[..., None], most[..., None])
    return jnp.exp(2 * linalg.total(terms, 0))
