"""When to doubt the track and search for the state, and how the prior makes room for the find."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from .acquisition import Fix, acquire
from .belief import Hindsight, Memory, Prediction
from .reading import Reading
from .update import News, Outcome

_DOUBT_MEMORY = 0.7
_LOST = 2.0  # three surprises in a row, or most of the last few
_UNTRIED = 2.5  # what a surprise counts for until the track has a support of 1
_RARE = 0.01  # the chance of outliers that count as a whole surprise
DOUBTED = 0.25  # about the least that a lone outlier counts for
_SCATTERED = 0.25  # what a surprise counts for if it contradicts the last
_FASTEST_GROWTH = 3.0  # from one surprise to the next
_RESPITE = 20.0  # steps
PAUSE = 4.0  # usual steps: a longer one is as good as a gap
WIDE = 0.01  # a variance, in standard units, over which h may be far from straight
_VAGUE = 4.0  # and one that says less than the usual range does
_HEAD_START = 10.0  # of misfit, that a track which nothing has borne out has over a rival
_MOST_REJECTED = 0.35  # a share: more than any model learns, and less than a mirror image rejects
_REFUTED = -1.0
_BORNE_OUT = 0.35  # by a step that can have no spare channel: two of them fit any new track
_PARTLY = 0.5  # of `Memory.unmeasured`, after a step that left the state on a bent sheet


class Search(NamedTuple):
    prediction: Prediction  # with room for the fix
    fix: Fix
    sought: Array  # (B,)
    is_new: Array  # (B,): the track starts again from the fix
    refuted: Array  # (B,): the old track was false


def search(
    model: Model,
    memory: Memory,
    prediction: Prediction,
    reading: Reading,
    dt: Array,
    watchful: bool,
    hindsight: Hindsight | None,
) -> Search:
    """Look for the state wherever the track is in doubt.

    A track that starts from few channels may be the state's mirror image, and would dismiss the
    channels that say so as outliers. So leaving a track costs no more than has borne it out.
    """
    size, seen = model.sensor.state_dim, reading.likelihood.seen
    measured, lost = seen.any(0), memory.doubt > _LOST
    refuted = measured & (memory.support < _REFUTED) & watchful
    prediction = _without_vague_parts(model, prediction, measured & lost, refuted)
    mean = prediction.mean[:size]
    cov = linalg.gram(prediction.carried[:size]) + linalg.from_diagonal(prediction.state_noise)
    wide = (linalg.diagonal(cov) > WIDE).any(0) | (memory.started == 0)
    gap_ends = (memory.unmeasured == 1) | ((memory.unmeasured == _PARTLY) & (seen.sum(0) >= size))
    afresh = refuted | (wide & (gap_ends | (dt > PAUSE)) & watchful)
    residuals = reading.residuals(mean[None])
    challenged = ~(jnp.abs(residuals[0]) < 1e15).all(0)
    loyalty = jnp.full_like(dt, jnp.inf)
    if watchful and len(seen) > size:
        # Without a spare channel, a rival always fits.
        spare = seen.sum(0).astype(dt.dtype) - size
        loyalty = jnp.where((spare > 0) & ~afresh, _HEAD_START + memory.support, jnp.inf)
        challenged |= reading.misfit(residuals)[0] > loyalty + spare
    wanted = measured & (lost | afresh | (challenged & (memory.doubt >= 0)))
    if hindsight is not None:
        wanted |= measured & hindsight.is_lost
    fix = acquire(model, reading, mean, cov, loyalty, wanted)

    away = wrap(fix.mean - mean, model.sensor.state_angles, axis=0)
    jump = (away / reading.scale[:, None]) ** 2
    # A component that the measurements leave open must not grow wider with every search.
    room = jnp.maximum(1 - linalg.diagonal(cov), 0) + 4 * jump
    extra = jnp.minimum((fix.widening - 1)[None] * linalg.diagonal(cov), room)
    speed = model.units.velocity_scale[:, None] ** 2 + jump / 16 * memory.started[None]
    prediction = prediction._replace(
        state_noise=prediction.state_noise + extra,
        velocity_noise=prediction.velocity_noise + jnp.where(extra > 0, speed, 0),
    )
    return Search(prediction, fix, wanted, afresh | (fix.widening > 1), refuted)


def unmeasured(outcome: Outcome, seen: Array) -> Array:
    """A bent sheet is a gap too, which ends once there are channels enough to fix the state."""
    return jnp.where(seen.any(0), _PARTLY * outcome.bent, 1).astype(outcome.misfit.dtype)


def support(model: Model, earlier: Array, outcome: Outcome, seen: Array) -> Array:
    """Each spare value that the track explains bears it out.

    Where channels take turns none is spare, and a mirror image shows by how many it rejects.
    """
    size = model.sensor.state_dim
    if len(seen) <= size:
        return earlier + _BORNE_OUT * seen.any(0)
    degrees, wild = _counts(outcome, seen)
    by_turns = (_MOST_REJECTED * degrees - wild) / size
    return earlier + jnp.where(degrees > size, jnp.maximum(degrees - wild - size, 0), by_turns)


def doubt(
    model: Model,
    memory: Memory,
    outcome: Outcome,
    seen: Array,
    searched: Array,
    fix: Fix | None,
    watchful: bool,
) -> tuple[Array, Array]:
    """The fading count of surprises, and where the last one pointed.

    Where outliers are common, or the surprises scatter, it takes a longer run of them. A track
    that has only just been found is no likelier to be right than the measurement that denies it.
    """
    earlier, (degrees, wild) = memory.doubt, _counts(outcome, seen)
    surprised = (outcome.misfit > degrees + 4 * jnp.sqrt(2 * degrees) + 9) | (2 * wild >= degrees)
    log_chance = wild * jnp.log(model.outlier_share() * degrees / jnp.maximum(wild, 1) + 1e-30)
    weight = jnp.where(surprised & (wild > 0), jnp.clip(log_chance / math.log(_RARE), 0, 1), 1)
    scatters = surprised & (earlier > DOUBTED) & points_elsewhere(outcome.news, memory.aim)
    weight = jax.lax.stop_gradient(jnp.where(scatters, _SCATTERED * weight, weight))
    aim = jax.lax.stop_gradient(linalg.choose(surprised, outcome.news.aim, memory.aim))
    count = _DOUBT_MEMORY**weight * jnp.where(searched, 0, jnp.maximum(earlier, 0))
    is_untried = (memory.support < 1) & (degrees >= min(len(seen), model.sensor.state_dim))
    count += surprised * weight * jnp.where(is_untried & ~searched & watchful, _UNTRIED, 1)
    if fix is None:
        return count, aim
    # A search that finds nothing better means that some channels are at fault, but only as long as
    # the others hold the track. Without them, the state may just not have gone far enough yet.
    # Training always pauses, or searches would make up for a motion that is too stiff.
    is_held = (wild == 0) | (degrees - wild >= model.sensor.state_dim) | (not watchful)
    count = jnp.where((earlier < 0) & is_held, jnp.minimum(earlier + 1, 0), count)
    in_vain = (earlier > _LOST) & (fix.widening == 1)
    return jnp.where(in_vain, jnp.where(is_held, -_RESPITE, earlier), count), aim


def points_elsewhere(news: News, last: Array) -> Array:
    """A lost track's surprises all point to the state, which stays or draws away.

    On an open sheet that cannot be told.
    """

    def dot(one: Array, other: Array) -> Array:
        return linalg.total(news.offered * one * other)

    growth = jnp.clip(dot(news.aim, last) / (dot(last, last) + 1e-30), 1, _FASTEST_GROWTH)
    apart = news.aim - growth[None] * last
    return (dot(apart, apart) > dot(news.aim, news.aim) / 4) & ~news.sharpness.any(0)


def _counts(outcome: Outcome, seen: Array) -> tuple[Array, Array]:
    """How many values were seen, and how many of those were outliers."""
    dtype = outcome.misfit.dtype
    return seen.sum(0, dtype=dtype), (seen & outcome.outliers).sum(0, dtype=dtype)


def _without_vague_parts(
    model: Model, prediction: Prediction, lost: Array, refuted: Array
) -> Prediction:
    """Where the track is `lost`, the usual range replaces a component's prior if that is wider.

    Over such a prior no line fits h, so each update would throw the estimate further off. It
    replaces the whole prior of a `refuted` track.
    """
    size, scaling = model.sensor.state_dim, model.scaling
    variance = linalg.total(prediction.carried[:size] ** 2, 1) + prediction.state_noise
    vague = refuted[None] | (lost[None] & (variance > _VAGUE))
    both = jnp.concatenate([vague, vague])
    speed = model.units.velocity_scale[:, None]
    return prediction._replace(
        mean=jnp.where(both, jnp.pad(scaling.state_centre, (0, size))[:, None], prediction.mean),
        carried=jnp.where(both[:, None], 0, prediction.carried),
        state_noise=jnp.where(vague, _VAGUE, prediction.state_noise),
        shared_noise=jnp.where(vague, 0, prediction.shared_noise),
        velocity_noise=jnp.where(vague, speed**2, prediction.velocity_noise),
    )
