"""From the filter's beliefs to what users get: filtered, forecast and smoothed estimates."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import wrap
from .._core.model import Model
from .._core.row import Row
from . import correction, dynamics, hindsight, input_jitter, masked_noise, recursion
from .belief import Backward, Belief, Hindsight, Memory
from .recursion import Step


class Trace(NamedTuple):
    """What the backward pass needs of one step."""

    estimate: Estimate
    loading: Array  # of the estimate's components on the whitened z, in the user's units
    backward: Backward
    added_cov: Array | None  # from the errors that the update ignores
    clues: hindsight.Clues | None = None


def advance(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate]:
    memory, traced = trace(model, memory, row, draws)
    return memory, traced.estimate


def trace(
    model: Model,
    memory: Memory,
    row: Row,
    draws: Array,
    velocity: bool = False,
    known: Hindsight | None = None,
) -> tuple[Memory, Trace]:
    updated, step = recursion.take_step(model, memory, row, draws, known)
    clues = None if known is None else hindsight.noted(memory, updated, step)
    return updated, _traced(model, memory, updated, step, velocity)._replace(clues=clues)


def smooth(
    model: Model, forward: Callable[[Hindsight | None], Trace], length: int, width: int
) -> Estimate:
    """`forward` filters `width` sequences of that `length`.

    The priors and scores stay the first pass's, so that the filter can be judged by them.
    """
    if not model.method.recovery:
        return _backward(model, forward(None))

    def one_pass(known: Hindsight, is_first: Array) -> tuple[Hindsight, Estimate]:
        traces = forward(known)
        clues = traces.clues
        assert clues is not None
        return jax.lax.cond(
            is_first,
            lambda: (hindsight.drawn_from(model, clues), traces.estimate),
            lambda: (known, _backward(model, traces)),
        )

    # As a loop, the filter is compiled once.
    both = jax.lax.scan(one_pass, hindsight.blank(model, length, width), jnp.arange(2) == 0)[1]
    first = jax.tree.map(lambda part: part[0], both)
    return first._replace(mean=both.mean[1], cov=both.cov[1], rejected=both.rejected.max(0))


def _backward(model: Model, traces: Trace) -> Estimate:
    """The Rauch-Tung-Striebel pass over `traces` (T, ..., B), on the whitened z.

    An error that lasts is shared by the neighbours, so they cannot average it away: it adds to
    the covariance what it added to the filter's.
    """

    def step(later: Gaussian, now: Trace) -> tuple[Gaussian, Estimate]:
        estimate, loading, (mean, gain, cov), added_cov, _ = now
        moved = estimate.mean + linalg.matvec(loading, later.mean)
        smoothed = _calibrated(model, moved, linalg.sandwich(loading, later.cov), added_cov)
        earlier = Gaussian(
            mean + linalg.matvec(gain, later.mean), cov + linalg.sandwich(gain, later.cov)
        )
        return earlier, estimate._replace(mean=smoothed.mean, cov=smoothed.cov)

    zeros = jnp.zeros_like(traces.backward.mean[0])
    last = Gaussian(zeros, linalg.from_diagonal(zeros + 1))
    return jax.lax.scan(step, last, traces, reverse=True)[1]


def look_ahead(model: Model, memory: Memory, later: Row, horizon: int) -> Gaussian:
    """The state after `horizon` steps without a measurement. `later` holds their inputs and dt."""
    nothing = jnp.full((len(model.scaling.y_scale), len(memory.doubt)), jnp.nan, memory.doubt.dtype)

    def step(memory: Memory, row: Row) -> tuple[Memory, Row]:
        memory, row = recursion.aligned(model, memory, row._replace(y=nothing))
        hidden, prediction = recursion.predict(model, memory, row, model.method.recovery)
        factor = linalg.factorise(linalg.gram(dynamics.sources(prediction)))[0]
        return memory._replace(
            belief=Belief(prediction.mean, factor),
            hidden=hidden,
            correction=jnp.zeros_like(memory.correction),
            unmeasured=jnp.ones_like(memory.unmeasured),
        ), row._replace(y=None)

    if memory.slow is not None:
        mean, factor = memory.belief
        wider = linalg.factorise(memory.slow.cov + linalg.identity(factor))[0]
        memory = memory._replace(belief=Belief(mean, linalg.matmul(factor, wider)))
    memory, rows = jax.lax.scan(step, memory, later, length=horizon)
    mean, loading = _reported(model, memory, jax.tree.map(lambda a: a[-1], rows), False)
    return _calibrated(model, mean, linalg.gram(loading), None)


def _traced(model: Model, earlier: Memory, memory: Memory, step: Step, velocity: bool) -> Trace:
    row, prediction, outcome, rejected = step[:4]
    mean, loading = _reported(model, memory, row, velocity)
    before = Belief(
        prediction.mean, dynamics.sources(prediction) if velocity else outcome.prior_factor
    )
    prior_mean, prior_loading = _as_measured(model, earlier._replace(belief=before), row, velocity)
    added = [] if memory.slow is None else [linalg.sandwich(loading, memory.slow.cov)]
    if model.units.dropped_var is not None:
        added.append(masked_noise.cov(model, outcome, loading))
    if velocity and model.units.input_jitter is not None:

        def given(inputs: Array) -> Array:
            return _as_measured(model, memory, row._replace(inputs=inputs), True)[0]

        added.append(input_jitter.cov(model, given, row.inputs))
    added_cov = reduce(jnp.add, added) if added else None
    # The prior stays as it predicts the measurements, so that innovations can be judged by it.
    estimate = Estimate(
        *_calibrated(model, mean, linalg.gram(loading), added_cov),
        Gaussian(prior_mean, linalg.gram(prior_loading)),
        outcome.ess,
        outcome.log_likelihood,
        rejected,
    )
    return Trace(estimate, loading, outcome.backward, added_cov)


def _reported(model: Model, memory: Memory, row: Row, velocity: bool) -> tuple[Array, Array]:
    """As `_as_measured`, but for the present: the belief is as old as a delayed measurement."""
    if "delay" not in model.design.learned:
        return _as_measured(model, memory, row, velocity)

    def moved_on(part: Array) -> Array:
        state, rate = jnp.split(part, 2)
        return jnp.concatenate([state + model.units.delay * rate, *[rate] * velocity])

    mean, loading = _as_measured(model, memory, row, True)
    return moved_on(mean), moved_on(loading)


def _as_measured(model: Model, memory: Memory, row: Row, velocity: bool) -> tuple[Array, Array]:
    """The mean and factor of the state in the user's units, and with `velocity` of its rate too."""
    size, scale = model.sensor.state_dim, model.scaling.state_scale[:, None]
    mean, factor = memory.belief
    state = mean[:size], factor[:size] * scale[:, None]
    if not velocity:
        return state
    rate, loading, unit = mean[size:], factor[size:], scale / model.units.time_step
    corrected = correction.correct(model, memory, row.inputs, row.dt, jnp.zeros_like(row.dt))
    if corrected is not None:
        rate, loading = rate + corrected.drift[:size], loading + corrected.slope[:size]
    if model.units.coupling is not None:
        coupling = dynamics.coupling(model)[..., None]
        rate = rate + linalg.matvec(coupling, mean[:size] / scale)
        loading = loading + linalg.matmul(coupling, factor[:size])
    return jnp.concatenate([state[0], rate * unit]), jnp.concatenate(
        [state[1], loading * unit[:, None]]
    )


def _calibrated(model: Model, mean: Array, cov: Array, added_cov: Array | None) -> Gaussian:
    """With the errors that the update ignores, and those that only true states could show."""
    cov = cov if added_cov is None else cov + added_cov
    rates = len(mean) - model.sensor.state_dim
    factor = jnp.pad(model.units.error_factor, (0, rates), constant_values=1)[:, None]
    floor = jnp.pad(model.units.error_floor, (0, rates))[:, None]
    cov = cov * linalg.outer(factor, factor) + linalg.from_diagonal(floor)
    return Gaussian(wrap(mean, model.sensor.state_angles, axis=0), cov)
