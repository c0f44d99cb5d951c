"""The learned law of motion, which every site shares.

States are (sites, variables, B, members), in units of their long-run mean and deviation.
"""

from collections.abc import Mapping
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.grid import Grid

Weights = Mapping[str, Array]

_RATE = 0.1  # a usual change in one step
_NOISE = 0.05  # the process noise's deviation before training
_NOISE_PACE = 5.0  # its logarithm has much further to go than any weight
_GATE_LIMIT = 32.0

_matmul = partial(jnp.matmul, precision="highest")


def initial_weights(key: Array, grid: Grid, units: int, inputs: int) -> dict[str, Array]:
    """Weights under which the state stays where it is."""
    width = len(_offsets(grid)) * grid.variables + 2 * grid.periodic.count(False) + inputs + 1
    value, gate = jax.random.normal(key, (2, units, width)) / width**0.5
    return {
        "value": value,
        "gate": gate,
        "rate": jnp.zeros((grid.variables, units)),
        "linear": jnp.zeros((grid.variables, width)),
        "noise": jnp.zeros(grid.variables),
        "noise_by_unit": jnp.zeros((grid.variables, units)),
    }


def move(weights: Weights, grid: Grid, members: Array, inputs: Array | None) -> tuple[Array, Array]:
    """The members one step later, and the process noise's deviation. `inputs` are (k, B).

    The members take a midpoint step. What a fourth-order step would add is nearly the same for all
    of them, so it is found at their mean alone.
    """

    def rate(states: Array) -> Array:
        features = _features(grid, states, inputs)
        gated = _matmul(weights["rate"], _units(weights, features))
        return _RATE * _as_states(gated + _matmul(weights["linear"], features), states)

    mean = members.mean(-1, keepdims=True)
    first = rate(mean)
    second = rate(mean + first / 2)
    third = rate(mean + second / 2)
    correction = (first - 4 * second + 2 * third + rate(mean + third)) / 6

    varying = _matmul(weights["noise_by_unit"], _units(weights, _features(grid, mean, inputs)))
    log_noise = _NOISE_PACE * weights["noise"][:, None] + 2 * jnp.tanh(varying / 2)
    noise = _NOISE * jnp.exp(_as_states(log_noise, mean))
    return members + rate(members + rate(members) / 2) + correction, noise


def _units(weights: Weights, features: Array) -> Array:
    """Products of two linear forms, as in advection. One saturates, so no state blows up."""
    gate = _matmul(weights["gate"], features)
    return _matmul(weights["value"], features) * gate * jax.lax.rsqrt(1 + (gate / _GATE_LIMIT) ** 2)


def _offsets(grid: Grid) -> list[tuple[int, ...]]:
    square = product(range(-grid.reach, grid.reach + 1), repeat=len(grid.shape))
    return [offset for offset in square if np.dot(offset, offset) <= grid.reach**2]


def _features(grid: Grid, states: Array, inputs: Array | None) -> Array:
    """A column for each site of each state: its neighbours, the edges it is on, inputs and one."""
    field = jnp.moveaxis(states, 1, 0).reshape(grid.variables, *grid.shape, -1)
    shape, dtype = field.shape[1:], field.dtype
    extras = [jnp.ones(1, dtype)]
    for axis, (length, periodic) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        padding = [(0, 0)] * field.ndim
        padding[1 + axis] = (grid.reach, grid.reach)
        field = jnp.pad(field, padding, "wrap" if periodic else "edge")
        if not periodic:
            place = np.indices((*grid.shape, 1))[axis]
            extras += [jnp.asarray(place == end, dtype) for end in (0, length - 1)]
    if inputs is not None:
        extras += list(jnp.repeat(inputs, states.shape[-1], axis=-1))

    def shifted(offset: tuple[int, ...]) -> Array:
        starts = grid.reach + np.array(offset)
        return field[:, *(slice(a, a + n) for a, n in zip(starts, grid.shape, strict=True))]

    rows = [*map(shifted, _offsets(grid)), *(jnp.broadcast_to(e, (1, *shape)) for e in extras)]
    return jnp.concatenate(rows).reshape(-1, states.size // grid.variables)


def _as_states(columns: Array, like: Array) -> Array:
    return jnp.moveaxis(columns.reshape(len(columns), len(like), *like.shape[2:]), 0, 1)
