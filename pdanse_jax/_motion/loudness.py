"""Noise that is louder or quieter for a while than in training. The last axes are (n, B).

Each channel's level is a hidden Markov chain over factors on its variance, which seldom leaves 1.
A filter that lags or is lost has large innovations too, but those move smoothly. So louder noise is
shown only where a channel turns back, by the lesser of its innovation and its change. Quieter noise
is judged by the innovation as if all of it were noise, since calm motion also makes it small.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model
from .._core.reals import AnyArray
from .belief import Hindsight, Loudness
from .reading import densities
from .update import Channels, Outcome

_QUIETER, _LOUDER = 2.5 ** np.arange(-5, 0), 2.5 ** np.arange(1, 11)
_LEVELS = np.concatenate([[1], _QUIETER, _LOUDER])
# The chances, at each reading, of going to any one level from the usual, from another, and where
# the other channels are there already; and of coming back.
_ONSET, _SHIFT, _CATCHING, _RETURN = 1e-5, 3e-4, 0.05, 2e-3
_OUTLIERS = 0.03  # the least share allowed for, so that a wild value or two changes nothing
_AT_TURNS = 0.59  # that lesser square's mean, in white noise of unit variance
_CLEARLY = 2.0  # a level


class Evidence(NamedTuple):
    """What one step says of each channel's level. Variances are over the usual noise's."""

    is_read: Array
    is_new: Array  # not a repeat, as from a sensor that is coarse or stuck
    turns: Array
    miss: Array  # the squared innovation
    jitter: Array
    spread: Array  # the prior's variance of h


def blank(model: Model, batch_size: int) -> Loudness | None:
    if not model.design.follows_level:
        return None
    return _first(jnp.zeros((len(model.scaling.y_scale), batch_size), model.scaling.y_scale.dtype))


def level(heard: Loudness, hindsight: Hindsight | None = None) -> Array:
    """The factor on the variance."""
    own = _expected(heard.chances)
    return (
        own if hindsight is None or hindsight.level is None else jnp.maximum(own, hindsight.level)
    )


def without_room(outcome: Outcome, room: Array) -> Channels:
    """As the prior was before it made `room` for a leap, which would excuse any noise."""
    variance = linalg.total(linalg.total(outcome.prior_factor**2, 1))
    foreseen = jnp.maximum(1 - linalg.total(room) / (variance + 1e-30), 0)
    return outcome.channels._replace(spread=foreseen[None] * outcome.channels.spread)


def watch(
    model: Model, last: Loudness, y: Array, channels: Channels, usual_var: Array
) -> tuple[Loudness, Evidence]:
    """Take in one update, for the readings `y` that are not NaN."""
    model, y, (innovation, residual, spread), usual_var = jax.lax.stop_gradient(
        (model, y, channels, usual_var)
    )
    change, is_read, is_new = innovation - last.residual, jnp.isfinite(y), y != last.reading
    jitter = jnp.minimum(innovation**2, change**2 / 2) / _AT_TURNS
    sizes = (part / usual_var for part in (innovation**2, jitter, spread))
    evidence = Evidence(is_read, is_new, is_new & (change * last.change < 0), *sizes)
    kept = zip((y, residual, change), last[1:], strict=True)
    recent = (jnp.where(is_read, new, old) for new, old in kept)
    return Loudness(_weighed(model, last.chances, evidence), *recent), evidence


def reset(heard: Loudness, where: Array) -> Loudness:
    """Back to the usual level. Abrupt motion, once taken for noise, would go on looking like it."""
    return heard._replace(chances=linalg.choose(where, _first(heard.change).chances, heard.chances))


@jax.jit
def replayed(
    model: Model, is_first: Array, y: Array, channels: Channels, usual_var: Array
) -> Array:
    """(T, n, B): the levels that a filter took, but for a `reset`, from what `watch` was given.

    Sequences lie end to end, and `is_first` (T, B) says where each begins.
    """
    first = _first(usual_var[0])

    def step(last: Loudness, now: tuple[Array, Array, Channels, Array]) -> tuple[Loudness, Array]:
        last = jax.tree.map(partial(linalg.choose, now[0]), first, last)
        return watch(model, last, *now[1:])[0], level(last)

    return jax.lax.scan(step, first, (is_first, y, channels, usual_var))[1]


def ahead(model: Model, evidence: Evidence) -> Array:
    """(T, n, B): the level that the later steps show, where that is clearly loud; elsewhere 0."""

    def step(chances: Array, now: Evidence) -> tuple[Array, Array]:
        return _weighed(model, chances, now), _expected(chances)

    levels = jax.lax.scan(step, _first(evidence.miss[0]).chances, evidence, reverse=True)[1]
    return jnp.where(levels > _CLEARLY, levels, 0)


def _expected(chances: Array) -> Array:
    """From the mean deviation. The mean variance would make much of a slight chance."""
    return linalg.total(chances * _by_level(np.sqrt(_LEVELS), chances)) ** 2


def _weighed(model: Model, chances: Array, evidence: Evidence) -> Array:
    is_read, is_new, turns, miss, jitter, spread = evidence
    outliers = jnp.maximum(model.outlier_share(), _OUTLIERS)
    total = 1 + spread
    widths = (_by_level(_LOUDER, chances) + spread[None]) / total[None]
    louder = _odds(jnp.where(turns, jitter, miss) / total, widths, outliers)
    louder = jnp.where(turns[None], louder, jnp.minimum(louder, 1))
    # A slow error can stay small for long, and would not have gone.
    may_fall = (model.units.slow_share == 0)[None, :, None] & is_new[None]
    quieter = may_fall * _odds(miss, _by_level(_QUIETER, chances), outliers)

    usual = chances[:1]
    catching = _CATCHING * usual * jnp.mean(chances[1:] ** 2, 1, keepdims=True)
    onset = _SHIFT if model.design.has_spells else _ONSET
    others = (1 - _RETURN) * chances[1:] + onset * usual + _SHIFT * (1 - usual) + catching
    others = others * jnp.concatenate([quieter, louder])
    weights = jnp.concatenate([usual + _RETURN * (1 - usual), others])
    return jnp.where(is_read[None], weights / linalg.total(weights)[None], chances)


def _odds(squares: Array, widths: AnyArray, outliers: Array) -> Array:
    """Of `squares`, were their variance each of the `widths` and not 1. Outliers are as wide."""
    usual, outlying = densities(squares, outliers)
    own = densities(squares[None] / widths, outliers)[0] * jax.lax.rsqrt(widths)
    return (own + outlying[None]) / (usual + outlying)[None]


def _first(like: Array) -> Loudness:
    zeros = jnp.zeros_like(like)
    return Loudness(zeros[None] + _by_level(_LEVELS == 1, like), zeros, zeros, zeros)


def _by_level(values: np.ndarray, like: Array) -> np.ndarray:
    return values.astype(like.dtype)[:, None, None]
