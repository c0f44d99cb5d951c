"""Smoothing with a network alone, which has no motion model to run backwards through.

A second filter reads the recording from its end, and a small network joins the two filters' priors
into one for the step between them. Neither has seen that step's measurement, so the filter's own
loss trains the join, and its update finishes it. The batch axis is last.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import wrap
from .._core.model import Model, Params
from .._core.row import Row
from .._update.likelihood import observe
from .._update.particles import prior_factor, variances
from . import prediction, recursion
from .networks import Dense
from .recursion import Memory

_JOIN_SIZE = 64
_FARTHEST = 4.0  # deviations, at which the priors' disagreement is squashed
_LONGEST_MOVE, _LOG_SCALE_LIMIT = 12.0, 4.0

Result = TypeVar("Result")
_Backward = tuple[tuple[Memory, Array | None], Array]  # its memory and inputs, and if it has begun


class Side(NamedTuple):
    """What one filter knows of a step before its measurement."""

    prior: Gaussian
    hidden: Array


class Trace(NamedTuple):
    """What the backward pass needs of one step."""

    estimate: Estimate
    hidden: Array
    row: Row
    draws: Array


class _Join(nn.Module):
    num_outputs: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for _ in range(2):
            gate, value = jnp.split(Dense(2 * _JOIN_SIZE)(x), 2)
            x = nn.silu(gate) * (1 + value)
        return Dense(self.num_outputs, scale=0.0)(x)


def initial_params(key: Array, model: Model) -> Params:
    """Weights under which the join gives the forward filter's prior."""
    memory, (first, second) = recursion.blank_memory(model, 1), jax.random.split(key)
    side = Side(prediction.start(model, 1), memory.hidden[-1])
    join = _network(model).init(second, _features(model, side, side))["params"]
    return {"backward": prediction.initial_params(first, model), "join": join}


def trace(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Trace]:
    memory, estimate = recursion.advance(model, memory, row, draws)
    return memory, Trace(estimate, memory.hidden[-1], row, draws)


def from_the_end(
    model: Model, traces: Trace, use: Callable[[Trace, Side, Array], Result]
) -> Result:
    """`use` of each trace (T, ..., B), the backward filter's side, and whether that is informed.

    The backward filter begins at the last measurement, so that padding changes nothing.
    """
    backward = model.with_params(model.params["smoother"]["backward"])
    count, given = traces.row.y.shape[-1], traces.row.inputs
    usual = None if given is None else jnp.tile(model.scaling.input_centre[:, None], count)
    start = recursion.blank_memory(backward, count), usual

    def step(carry: _Backward, now: Trace) -> tuple[_Backward, Result]:
        ((memory, inputs), begun), (_, _, row, draws) = carry, now
        # An input belongs to the move into its step, which is here the move out of it.
        memory, estimate = recursion.advance(backward, memory, row._replace(inputs=inputs), draws)
        running = begun | jnp.isfinite(row.y).any(0)
        inputs = None if inputs is None else jnp.asarray(row.inputs, inputs.dtype)
        kept = jax.tree.map(partial(linalg.choose, running), (memory, inputs), start)
        return (kept, running), use(now, Side(estimate.prior, memory.hidden[-1]), begun)

    return jax.lax.scan(step, (start, jnp.zeros(count, bool)), traces, reverse=True)[1]


def joined(model: Model, past: Side, future: Side) -> Gaussian:
    """The state's distribution given every measurement but its own."""
    size, prior = model.sensor.state_dim, past.prior
    params = {"params": model.params["smoother"]["join"]}
    outputs = jnp.asarray(_network(model).apply(params, _features(model, past, future)))
    share, shift, log_scale, coupling = jnp.split(outputs, [size, 2 * size, 3 * size])
    away = wrap(future.prior.mean - prior.mean, model.sensor.state_angles, axis=0)
    # The move is bounded in the forward deviations, so a state that is known stays where it is.
    deviation = jnp.sqrt(variances(prior))
    move = _LONGEST_MOVE * jnp.tanh((share * away / deviation + shift) / _LONGEST_MOVE)
    mean = prior.mean + deviation * move
    scale = jnp.exp(_LOG_SCALE_LIMIT * jnp.tanh(log_scale / _LOG_SCALE_LIMIT))
    if model.method.covariance != "full":
        return Gaussian(mean, prior.cov * scale**2)
    change = scale[:, None] * linalg.unit_triangle(coupling, size)
    return Gaussian(
        mean, prediction.loosened(linalg.gram(linalg.matmul(prior_factor(prior), change)))
    )


def smooth(model: Model, traces: Trace) -> Estimate:
    """From `traces` (T, ..., B). After the last measurement, the filter's estimate stands."""

    def step(now: Trace, future: Side, informed: Array) -> tuple[Array, Array]:
        estimate, hidden, row, draws = now
        prior = joined(model, Side(estimate.prior, hidden), future)
        row = recursion.usable(model, row)
        likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
        surprised = recursion.blank_memory(model, len(informed)).surprised
        may_recover = surprised | (model.sensor.dof is None)
        update = recursion.measure(model, prior, likelihood, draws, may_recover)[0]
        mean = wrap(update.mean, model.sensor.state_angles, axis=0)
        choose = partial(linalg.choose, informed)
        return choose(mean, estimate.mean), choose(update.cov, estimate.cov)

    mean, cov = from_the_end(model, traces, step)
    return traces.estimate._replace(mean=mean, cov=cov)


def _network(model: Model) -> _Join:
    size = model.sensor.state_dim
    return _Join(3 * size + (size * (size - 1) // 2 if model.method.covariance == "full" else 0))


def _features(model: Model, past: Side, future: Side) -> Array:
    scaling, angles = model.scaling, model.sensor.state_angles
    away = wrap(future.prior.mean - past.prior.mean, angles, axis=0)
    away = away * jax.lax.rsqrt(variances(past.prior) + variances(future.prior))
    features = [away * jax.lax.rsqrt(1 + (away / _FARTHEST) ** 2)]
    for prior, hidden in (past, future):
        spread = jnp.log(variances(prior) / scaling.state_scale[:, None] ** 2) / 4 + 1
        place = prediction.standardised(
            prior.mean, scaling.state_centre, scaling.state_scale, angles
        )
        features += [place, spread, hidden]
    return jnp.concatenate(features)
