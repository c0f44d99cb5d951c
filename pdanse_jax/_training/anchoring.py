"""Penalties that settle what the measurements leave open. The batch axis is last.

Left alone, a component that the sensor barely sees drifts off, or serves the network as memory,
and is then reported with false confidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Gaussian
from .._core.measurement import wrap
from .._core.model import Model
from .._update.particles import variances

_USUAL_RANGE = 3.0  # standard deviations about the state's centre
_STRAY, _DIVERGENCE, _DOUBT, _UNEXPLAINED = 100.0, 3.0, 10.0, 10.0


class Openness(NamedTuple):
    """What one step leaves open."""

    unexplained: Array  # (m, B): the prior's variance that the last posterior does not account for
    darkness: Array  # (B,): see that function


def nothing_open(prior: Gaussian) -> Openness:
    """For priors with any leading axes."""
    zeros = jnp.zeros_like(prior.mean)
    return Openness(zeros, zeros[..., 0, :])


def darkness(prior: Gaussian, posterior: Gaussian, y: Array) -> Array:
    """(B,): 1 where there was a measurement but it narrowed no component, and 0 where it did."""
    kept = jnp.minimum(variances(posterior) / variances(prior), 1)
    return jnp.where(jnp.isfinite(y).any(0), kept.prod(0) ** 2, 0)


def penalty(model: Model, prior: Gaussian, openness: Openness) -> Array:
    scaling = model.scaling
    centre, scale = scaling.state_centre[:, None], scaling.state_scale[:, None]
    away = wrap(prior.mean - centre, model.sensor.state_angles, axis=0) / scale
    ratio = variances(prior) / scale**2
    # In the dark nothing brings a straying mean back, so it gets less room. A pull to the centre
    # would also move those that are right.
    room = _USUAL_RANGE - scaling.state_clarity[:, None] * openness.darkness[None]
    stray = jnp.maximum(jnp.abs(away) - jax.lax.stop_gradient(room), 0) ** 2 / 2
    divergence = scaling.state_obscurity[:, None] * (away**2 + ratio - jnp.log(ratio)) / 2
    # When a sensor that usually sees a component goes blind, nothing else holds its mean.
    doubt = scaling.state_clarity[:, None] * jax.lax.stop_gradient(jnp.minimum(ratio, 1)) * away**2
    drifting = _STRAY * stray + _DIVERGENCE * divergence + _DOUBT * doubt
    return jnp.sum(drifting + _UNEXPLAINED * openness.unexplained, 0)
