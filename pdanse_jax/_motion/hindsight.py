"""What a smoother's first pass tells its second.

The filter responds late: it leaps where it finds the state again, and adds noise once it lags. A
backward pass cannot undo that, so the filter runs once more, and responds where the trouble began.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from . import dynamics, glitches, loudness, starts
from .belief import Hindsight, Memory
from .reading import GATE
from .recovery import DOUBTED, WIDE, points_elsewhere
from .recursion import Step
from .runs import largest_ahead, leads_to, total_ahead

_FURTHER = 2.0  # times a leap's squared size: a measurement that lay further off was an outlier
# Of either sum, per step back. A faster fall gains less on lively motion, and a slower one makes
# more of a false alarm.
_FALL = 1.0


class Clues(NamedTuple):
    """What the first pass notes of each step."""

    move: glitches.Move
    room: Array  # (m, B): as in `Step`
    excess: Array  # (2m, B): the `Lag`'s, then the `Surge`'s
    is_vague: Array  # (m, B): the prior, before any noise or room
    is_open: Array  # (B,): the measurement, if there is one, does not fix the state
    is_doubted: Array  # (B,)
    scatters: Array  # (B,): the measurement does not bear out the last surprise
    surprise: Array  # (B,): the measurement's squared distance from the prediction, in its noise
    dt: Array  # (B,)
    loudness: loudness.Evidence | None


def noted(earlier: Memory, memory: Memory, step: Step) -> Clues:
    news, size = step.outcome.news, len(step.room)
    return Clues(
        glitches.Move(step.prediction.mean[:size], memory.belief.mean[:size], news.offered),
        step.room,
        jnp.concatenate([memory.lag.excess, memory.surge.excess]),
        is_vague=linalg.total(step.prediction.carried[:size] ** 2, 1) > WIDE,
        is_open=memory.unmeasured > 0,
        is_doubted=jnp.abs(memory.doubt) > DOUBTED,
        scatters=points_elsewhere(news, earlier.aim),
        surprise=linalg.total(news.offered * news.distance),
        dt=step.row.dt,
        loudness=step.loudness,
    )


def blank(model: Model, length: int, width: int) -> Hindsight:
    zeros = jnp.zeros((length, model.sensor.state_dim, width), model.scaling.state_scale.dtype)
    never = jnp.zeros((length, width), bool)
    level = jnp.zeros((length, len(model.scaling.y_scale), width), zeros.dtype)
    return Hindsight(
        zeros, zeros, zeros, zeros, never, never, level if model.design.follows_level else None
    )


def drawn_from(model: Model, clues: Clues) -> Hindsight:
    """Both are (T, ..., B). A leap's room goes back as far as the last step that held the track.

    The blind steps among those share it as noise. The doubted ones search for the state, if each
    is borne out by the next.
    """
    clues = jax.lax.stop_gradient(clues)
    move, room, excess, is_vague, is_open, is_doubted, scatters, surprise, dt, heard = clues
    is_glitch = is_false = jnp.zeros_like(is_doubted)
    may_glitch = not model.design.has_jumps  # otherwise the state may well leap away and back
    if may_glitch:
        is_away, is_back = glitches.found(model, move, dt, is_doubted | (room > 0).any(1))
        is_glitch = leads_to(is_back, is_away)
        room, excess = (jnp.where((is_glitch | is_back)[:, None], 0, a) for a in (room, excess))

    leaps = (room > 0).any(1) * surprise
    is_borne_out = ~jnp.pad(scatters[1:], [(0, 1), (0, 0)])
    leap = largest_ahead(leaps, (is_open | is_doubted) & is_borne_out)
    is_lost = is_doubted & (surprise < _FURTHER * leap)
    # Each search clears the doubt, so the one that ended the run would not come by itself.
    is_lost |= jnp.pad(is_lost[:-1], [(1, 0), (0, 0)])

    # A component that no channel reads is held by way of the others.
    is_blind = is_open[:, None] | ((move.information == 0) & move.information.any(0, keepdims=True))
    is_astray = is_blind | is_doubted[:, None]
    missed, is_unheeded = _after_gaps(model, clues, is_blind, is_astray)
    if may_glitch:
        is_sudden = _is_sudden(surprise, leaps, is_open, is_doubted)
        is_false = is_unheeded | starts.false(move, dt, is_doubted, leaps > 0, is_sudden)
    shift, is_spared = starts.moved(move, room, is_astray | is_false[:, None], is_vague[0])
    room, is_lost = jnp.where(is_spared, 0, jnp.maximum(room, missed)), is_lost & ~is_spared.all(1)
    shove = largest_ahead(_shove_for(model, room, is_astray, is_blind * dt[:, None]), is_astray)
    excess = jnp.maximum(excess, largest_ahead(excess, excess > 0, _FALL))
    lag, surge = jnp.split(excess, 2, 1)
    level = heard and loudness.ahead(model, heard)
    return Hindsight(shift, shove * is_blind, lag, surge, is_lost, is_glitch | is_false, level)


def _after_gaps(
    model: Model, clues: Clues, is_blind: Array, is_astray: Array
) -> tuple[Array, Array]:
    """Judge a doubted measurement that ends a gap by all the corrections until the doubt has gone.

    Where they reach it, their square (T, m, B) is the room that the gap needed: a filter often
    catches up in steps, and any leap is only what was left. Where they cancel, it was false (T, B).
    """
    move, scale = clues.move, model.scaling.state_scale[None, :, None]
    corrections = wrap(move.updated - move.predicted, model.sensor.state_angles, axis=1) / scale
    room = total_ahead(corrections, is_astray) ** 2
    went = _FURTHER * (move.information * room).sum(1)
    ends_gap = jnp.pad(is_blind[:-1], [(1, 0), (0, 0), (0, 0)]) & ~is_blind & is_astray
    is_reached = went > jnp.maximum(clues.surprise, GATE**2)
    is_unheeded = ends_gap.all(1) & (clues.surprise > jnp.maximum(_FURTHER * went, GATE**2))
    return jnp.where(ends_gap & is_reached[:, None], room, 0), is_unheeded


def _is_sudden(surprise: Array, leaps: Array, is_open: Array, is_doubted: Array) -> Array:
    """A surprise is as large as the leap that it leads to, and that leap settles the matter.

    Motion shows as a smaller surprise before the leap, or as another one after it.
    """
    after = jnp.pad(jnp.maximum(surprise, largest_ahead(surprise, is_open))[1:], [(0, 1), (0, 0)])
    leap = jnp.where(leaps > _FURTHER**2 * after, leaps, 0)
    leap = jnp.maximum(leap, largest_ahead(leap, is_open | is_doubted))
    return (surprise < _FURTHER * leap) & (leap < _FURTHER * surprise)


def _shove_for(model: Model, room: Array, is_astray: Array, blind_time: Array) -> Array:
    """The σᵥ² that would have made each step's `room` in the blind time before it."""

    def step(unseen: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        room, is_astray, blind_time = now
        needed = room / dynamics.spread_per_shove(model, jnp.maximum(unseen, 1))
        return is_astray * (unseen + blind_time), needed

    return jax.lax.scan(step, jnp.zeros_like(room[0]), (room, is_astray, blind_time))[1]
