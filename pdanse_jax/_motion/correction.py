"""What inputs and the network add to the motion model, and how far the network is trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.model import Model, Params
from . import steering
from .belief import Memory
from .network import Corrector

_FEATURE_LIMIT = 10.0


class Correction(NamedTuple):
    """In standard units. The network's part is zero where it has no experience."""

    hidden: tuple[Array, ...]
    drift: Array  # (d, B): added to the state's rate, and to the velocity's
    slope: Array  # (d, d, B): its change along each column of the belief's factor
    log_noise: Array  # (d, B): on the deviations of the process noise
    mixing: Array | None
    trust: Array  # (m, B) or (1, B): 1 where a learned push acts in full


def corrector(model: Model) -> Corrector:
    method, size = model.method, model.sensor.state_dim
    assert method.hidden_size and method.head_size
    pairs = size * (size - 1) // 2 if size <= linalg.UNROLL_LIMIT else 0
    return Corrector(
        method.cell,
        method.hidden_size,
        method.num_layers,
        method.head_size,
        2 * size,
        2 * size + pairs,
    )


def initial_params(key: Array, model: Model, memory: Memory) -> Params:
    inputs = jnp.zeros((len(model.scaling.input_scale), 1), float)
    arguments = _features(model, memory, inputs, memory.doubt + 1)[:-1]
    return corrector(model).init(key, memory.hidden, *arguments)["params"]


def correct(
    model: Model, memory: Memory, inputs: Array | None, dt: Array, ahead: Array
) -> Correction | None:
    """For a step of `dt`, at the time `ahead` into it."""
    learned = _by_network(model, memory, inputs, dt) if model.design.network else None
    if inputs is None:
        return learned
    drift, slope = steering.rates(model, memory.belief, inputs, ahead)
    trust = jnp.full_like(dt[None], model.params["steering"][model.sensor.state_dim :].any())
    if learned is None:
        return Correction((), drift, slope, jnp.zeros_like(drift), None, trust)
    trust = jnp.maximum(learned.trust, trust)
    return learned._replace(drift=learned.drift + drift, slope=learned.slope + slope, trust=trust)


def _by_network(model: Model, memory: Memory, inputs: Array | None, dt: Array) -> Correction:
    size = model.sensor.state_dim
    *arguments, trust = _features(model, memory, inputs, dt)
    network: Any = corrector(model)
    weights = {"params": model.params["network"]}
    hidden, drift, slope, noise = network.apply(weights, memory.hidden, *arguments)
    unit = model.units.drift_scale[:, None] * trust[None]
    is_open, mixing = _is_open(model), None
    if len(noise) > 2 * size:
        first, second = np.tril_indices(size, -1)
        shared = noise[2 * size :] * trust[None] * (is_open[first] & is_open[second])
        mixing = linalg.unit_triangle(shared, size)
    trust = is_open * trust[None]
    log_noise = jnp.clip(noise[: 2 * size] * trust, -12, 8)
    return Correction(hidden, unit * drift, unit[:, None] * slope, log_noise, mixing, trust[:size])


def _is_open(model: Model) -> Array:
    """(d, 1): the parts of z that the network reads and moves."""
    return ~jnp.tile(model.units.is_sluggish, 2)[:, None]


def standardised(model: Model, mean: Array) -> Array:
    """z (d, B) in its usual spreads. An angle has no usual range, so it is zero here."""
    scaling, size = model.scaling, model.sensor.state_dim
    state = (mean[:size] - scaling.state_centre[:, None]) / scaling.state_scale[:, None]
    state = jnp.where(np.isin(np.arange(size), model.sensor.state_angles)[:, None], 0, state)
    return jnp.concatenate([state, mean[size:] / model.units.velocity_scale[:, None]])


def _features(
    model: Model, memory: Memory, inputs: Array | None, dt: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The network's arguments, and how far all that lies within what it was trained on."""
    scaling, units, size = model.scaling, model.units, model.sensor.state_dim
    (mean, factor), is_open = memory.belief, _is_open(model)
    place, factor = is_open * standardised(model, mean), is_open[..., None] * factor
    known = jnp.zeros((0, len(dt)), dt.dtype)
    if inputs is not None:
        known = (inputs - scaling.input_centre[:, None]) / scaling.input_scale[:, None]
    reached = jnp.abs(jnp.concatenate([place, known, dt[None]]))
    beyond = jnp.maximum(jnp.minimum(reached / units.reach[:, None], 10) - 1, 0)
    trust = jax.lax.stop_gradient(jnp.exp(-10 * jnp.sum(beyond**2, 0)))

    moves = jnp.concatenate([factor[:size], factor[size:] / units.velocity_scale[:, None, None]])
    if angles := model.sensor.state_angles:
        index = np.array(angles)
        turn = is_open[index] * (mean[index] - scaling.state_centre[index, None])
        spread = scaling.state_scale[index, None]
        sine, cosine, width = jnp.sin(turn), jnp.cos(turn), jnp.minimum(spread, 0.7)
        turns = factor[index] * (spread / width)[:, None]
        others = np.setdiff1d(np.arange(2 * size), index)
        place = jnp.concatenate([place[others], sine / width, cosine / 0.7])
        waves = [cosine[:, None] * turns, -(sine * width / 0.7)[:, None] * turns]
        moves = jnp.concatenate([moves[others], *waves])

    variances = linalg.total(factor[:size] ** 2, 1) / units.resolution[:, None]
    history = [
        memory.correction * jax.lax.rsqrt(1 + (memory.correction / 3) ** 2),
        jnp.log(variances + 1e-3) / 2,
        memory.unmeasured[None],
    ]
    known = jnp.concatenate([known, dt[None] - 1])
    place, known = (jnp.clip(part, -_FEATURE_LIMIT, _FEATURE_LIMIT) for part in (place, known))
    return place, moves, known, jnp.concatenate(history), trust
