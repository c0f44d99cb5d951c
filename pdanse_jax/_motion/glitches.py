"""Glitches that the filter followed, told by its leap back to the track that it had left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from .reading import GATE

_LONGEST = 25  # measurements: after more, the state may well have gone and come back
_NEARER = 4.0  # times, that one update must bring the estimate to the old track


class Move(NamedTuple):
    """One step of the filter: each (m, B), in the user's units."""

    predicted: Array
    updated: Array
    information: Array  # that its channels offer, in standard units


class _Left(NamedTuple):
    """The track as it would have gone on since the first surprise."""

    state: Array  # (m, B)
    rate: Array  # (m, B)
    age: Array  # (B,): in measurements, and zero while the filter is on it


def found(model: Model, moves: Move, dt: Array, is_surprised: Array) -> tuple[Array, Array]:
    """Which steps are off the track that the filter left, and which leap back to it: (T, B)."""

    def less(one: Array, other: Array) -> Array:
        return wrap(one - other, model.sensor.state_angles, axis=0)

    def follow(
        left: _Left, now: tuple[Move, Array, Array, Array]
    ) -> tuple[_Left, tuple[Array, Array]]:
        move, before, dt, is_surprised = now
        is_off, rate = left.age > 0, less(move.predicted, before) / (dt[None] + 1e-6)
        state = linalg.choose(is_off, left.state + dt[None] * left.rate, move.predicted)
        weight = move.information / model.scaling.state_scale[:, None] ** 2
        far, near = (
            linalg.total(weight * less(x, state) ** 2) for x in (move.predicted, move.updated)
        )
        is_back = (far > GATE**2) & (far > _NEARER**2 * near)
        is_away = is_surprised | (is_off & ((near > GATE**2) | ~weight.any(0)))
        is_away &= ~is_back & (left.age < _LONGEST)
        rate = linalg.choose(is_off, left.rate, rate)
        return _Left(state, rate, (left.age + weight.any(0)) * is_away), (is_away, is_back)

    before = jnp.concatenate([moves.predicted[:1], moves.updated[:-1]])
    zeros = jnp.zeros_like(before[0])
    return jax.lax.scan(follow, _Left(zeros, zeros, zeros[0]), (moves, before, dt, is_surprised))[1]
