"""Where a recording began, if its first measurements are missing or wrong. Axes are (T, ..., B)."""

import jax.numpy as jnp
from jax import Array

from .glitches import LONGEST, Move


def false(is_measured: Array, is_doubted: Array, is_leap: Array, is_sudden: Array) -> Array:
    """The first few steps, if they fit no state or the first surprise after them `is_sudden`."""
    count = jnp.cumsum(is_measured, 0)

    def before_first(event: Array, counts: Array) -> Array:
        so_far = jnp.cumsum(event, 0)
        is_found = (event & (so_far == 1) & counts & (count <= LONGEST + 1)).any(0, keepdims=True)
        return (so_far == 0) & is_found

    follows_on = jnp.pad(is_measured[:-1], [(1, 0), (0, 0)])  # in a gap, anything may have happened
    is_left = before_first((is_doubted | is_leap) & (count > 1), is_sudden & follows_on)
    return is_left | before_first(is_measured & ~is_doubted, is_leap)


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
