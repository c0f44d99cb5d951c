"""More process noise while the motion is livelier than in training.

A filter that fits has independent corrections, and one that lags keeps correcting the same way.
A cumulative sum of that agreement sets the bandwidth that is added, and drains once it ends.

Behind a precise sensor there is no lag: the measurements just surprise, or pass for outliers.
A second sum, of that surprise, sets a factor on the noise.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.reals import AnyArray
from .belief import Hindsight, Lag, Livelier, Surge
from .update import News, Outcome

_MOST_COUNTED = 4.0  # deviations
_TREND_MEMORY = 0.85
_DRAIN = 0.25  # per step; the agreement of a filter that fits has mean 0 and variance 1
_CHANCE = 8.0  # a sum that such a filter seldom passes
# Passing it by chance costs a filter its memory, so a longer memory asks for a larger sum,
# unless the lag is plain.
_SHORT_MEMORY = 20.0  # steps
_WARIER = 6.0  # more in the sum, for each factor of e beyond that
_PLAIN = 4.0  # deviations of the trend
_BANDWIDTH = 0.02  # radians per step, for each unit of the sum beyond that
_WIDEST = 2.0
_COARSEST = 300.0  # r, in usual posterior variances
_SURGE_CHANCE = 12.0
_SURGE_GAIN = 0.1  # on the factor's logarithm, for each unit of the sum beyond that
_MOST_SURGE = _SURGE_CHANCE + math.log(1e4) / _SURGE_GAIN
_NEARLY_ALL = 0.9


def livelier(lag: Lag, surge: Surge, resolution: AnyArray, hindsight: Hindsight | None) -> Livelier:
    """With measurement variance r, σᵥ² gives a bandwidth of (σᵥ² / r)^¼."""
    lagging, surging = _sums(lag, surge, hindsight)
    # Unbounded, the noise would run away while the sensor is blind.
    information = jnp.maximum(lag.information, 1 / (_COARSEST * resolution[:, None]))
    shortness = jnp.minimum(_SHORT_MEMORY * information * resolution[:, None], 1)
    chance = _CHANCE - _WARIER * jnp.log(shortness) * (jnp.abs(lag.trend) < _PLAIN)
    beyond = jnp.maximum(lagging - chance, 0)
    factor = jnp.exp(_SURGE_GAIN * jnp.maximum(surging - _SURGE_CHANCE, 0))
    extra = (_BANDWIDTH * beyond) ** 4 / information
    extra = extra if hindsight is None else extra + hindsight.shove
    return Livelier(extra, 1 / (1 + beyond) ** 2, factor)


def is_livelier(lag: Lag, surge: Surge, hindsight: Hindsight | None) -> Array:
    """(B,): both sums are past chance, which loud noise seldom brings about."""
    lagging, surging = _sums(lag, surge, hindsight)
    return ((lagging > _CHANCE) & (surging > _SURGE_CHANCE)).any(0)


def _sums(lag: Lag, surge: Surge, hindsight: Hindsight | None) -> tuple[Array, Array]:
    if hindsight is None:
        return lag.excess, surge.excess
    return jnp.maximum(lag.excess, hindsight.lag), jnp.maximum(surge.excess, hindsight.surge)


def watch_lag(lag: Lag, outcome: Outcome, searched: Array) -> Lag:
    """Take in one update's correction, for the components that it informed."""
    before = linalg.total(outcome.prior_factor**2, 1)
    after = linalg.total(outcome.belief.factor[: len(before)] ** 2, 1)
    gained = jnp.maximum(before - after, 1e-4 * before + 1e-30)
    informed = (before - after > 1e-4 * before) & ~searched[None]
    correction = jnp.clip(outcome.shift * jax.lax.rsqrt(gained), -_MOST_COUNTED, _MOST_COUNTED)
    # A lag shows only across an open sheet. To catch up along it too would take huge noise, on
    # which the estimate runs away.
    information = jnp.maximum(gained / before / after, outcome.news.sharpness)
    trend = _TREND_MEMORY * lag.trend + (1 - _TREND_MEMORY**2) ** 0.5 * correction
    excess = jnp.clip(
        lag.excess + correction * lag.trend - _DRAIN, 0, _CHANCE + _WIDEST / _BANDWIDTH
    )
    return Lag(
        jnp.where(informed, trend, lag.trend),
        jnp.where(informed, excess, _TREND_MEMORY * lag.excess),
        jnp.where(informed, 0.9 * lag.information + 0.1 * information, lag.information),
    )


def watch_surge(surge: Surge, news: News, process_noise: Array, searched: Array) -> Surge:
    """A surprise is the motion's doing as far as the `process_noise` outweighs the sensor's.

    One that the next step takes back was the sensor's, and so was a lone outlier. Once past chance
    the sum barely drains, so that it settles where the kicks have their expected size.
    """
    refused = news.refused > _NEARLY_ALL * news.offered
    kick = jnp.where(refused, 0, jnp.clip(news.kick, -_MOST_COUNTED, _MOST_COUNTED))
    both = 2 * (_MOST_COUNTED**2 - 1)
    surprise = jnp.where(refused, both * surge.refused, kick * (kick + surge.kick) - 1)
    share = 1 - 1 / (1 + process_noise * news.offered)
    drain = jnp.where(surge.excess > _SURGE_CHANCE, 0.1, 1)
    excess = jnp.clip(surge.excess + share * surprise - drain, 0, _MOST_SURGE)
    told, updated = (news.offered > 0) & ~searched[None], (excess, kick, refused)
    return Surge(*(jnp.where(told, new, old) for new, old in zip(updated, surge, strict=True)))
