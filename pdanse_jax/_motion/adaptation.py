"""More process noise while the filter lags, as when the motion is livelier than in training.

A filter that fits has independent corrections, and one that lags keeps correcting the same way.
A cumulative sum of that agreement sets the bandwidth that is added, and drains once it ends.
"""

import jax.numpy as jnp
from jax import Array

from .._core.reals import AnyArray
from .belief import Lag

_TREND_MEMORY = 0.85
_DRAIN = 0.25  # per step; the agreement of a filter that fits has mean 0 and variance 1
_CHANCE = 8.0  # a sum that such a filter seldom passes
_BANDWIDTH = 0.02  # radians per step, for each unit of the sum beyond that
_WIDEST = 2.0
_COARSEST = 300.0  # r, in usual posterior variances


def livelier(lag: Lag, resolution: AnyArray) -> tuple[Array, Array]:
    """What to add to σᵥ², and a factor on the damping.

    With measurement variance r, σᵥ² gives a bandwidth of (σᵥ² / r)^¼.
    """
    beyond = jnp.maximum(lag.excess - _CHANCE, 0)
    # Unbounded, the noise would run away while the sensor is blind.
    information = jnp.maximum(lag.information, 1 / (_COARSEST * resolution[:, None]))
    return (_BANDWIDTH * beyond) ** 4 / information, 1 / (1 + beyond) ** 2


def watch(lag: Lag, correction: Array, information: Array, informed: Array) -> Lag:
    """Take in one update's normalised `correction`, for the components that it `informed`."""
    correction = jnp.clip(correction, -4, 4)
    excess = jnp.clip(
        lag.excess + correction * lag.trend - _DRAIN, 0, _CHANCE + _WIDEST / _BANDWIDTH
    )
    return Lag(
        jnp.where(
            informed,
            _TREND_MEMORY * lag.trend + (1 - _TREND_MEMORY**2) ** 0.5 * correction,
            lag.trend,
        ),
        jnp.where(informed, excess, _TREND_MEMORY * lag.excess),
        jnp.where(informed, 0.9 * lag.information + 0.1 * information, lag.information),
    )
