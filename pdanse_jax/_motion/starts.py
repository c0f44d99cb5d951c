"""Where a track began, if its first measurements are missing or wrong. Axes are (T, ..., B)."""

import jax
import jax.numpy as jnp
from jax import Array

from .glitches import Move
from .recovery import PAUSE
from .runs import leads_to, since

_LONGEST = 25  # steps, measured or not: a true jump this early costs them all


def false(move: Move, dt: Array, is_doubted: Array, is_leap: Array, is_sudden: Array) -> Array:
    """A track's first few steps, if the first surprise after them `is_sudden`.

    A track starts at the first measurement, and again after each pause. The recording's first steps
    are also false if they fit no state, and the filter leaps to the first that does.
    """
    is_seen = move.information > 0
    is_measured, waited = is_seen.any(1), _waited(is_seen, dt[:, None])
    shortest = jnp.where(is_measured, waited.min(1), jnp.inf).min(0)
    is_overdue = waited >= PAUSE * jnp.maximum(shortest, 1)[None, None]
    is_start = is_measured & is_overdue.all(1)
    is_sudden &= ~(is_seen & is_overdue).any(1)  # news of another component contradicts nothing
    is_young = since(is_start, jnp.ones_like(is_start)) <= _LONGEST + 1
    is_trouble = (is_doubted | is_leap) & is_measured & ~is_start
    is_untroubled = (since(is_start, is_trouble) == 0) & ~jnp.pad(is_start[1:], [(0, 1), (0, 0)])
    is_left = leads_to(is_trouble & is_sudden & is_young, is_untroubled)
    fits = is_measured & ~is_doubted
    return is_left | leads_to(fits & is_leap & is_young, jnp.cumsum(fits, 0) == 0)


def moved(move: Move, room: Array, is_astray: Array, is_vague: Array) -> tuple[Array, Array]:
    """The shift of the first prior that spares the filter its first leap, and the steps up to that.

    Otherwise the track would sweep in from the training data's centre. Only a component that
    `is_vague` (m, B) is moved: from a known start, the state did have to travel.
    """
    is_held = ~is_astray
    is_opening = (jnp.cumsum(is_held, 0) == is_held) & is_astray[:1]
    is_opening &= is_vague[None] & (is_opening & (room > 0)).any((0, 1), keepdims=True)
    shift = jnp.where(is_opening & is_held, move.updated - move.predicted[:1], 0).sum(0)
    return jnp.zeros_like(room).at[0].set(shift), is_opening


def _waited(is_seen: Array, dt: Array) -> Array:
    """At each step, the time since each component was last seen before it."""

    def step(waited: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        is_seen, dt = now
        return jnp.where(is_seen, 0, waited + dt), waited + dt

    return jax.lax.scan(step, jnp.full_like(is_seen[0], jnp.inf, dt.dtype), (is_seen, dt))[1]
