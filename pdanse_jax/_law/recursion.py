"""One step of the filter, and the backward pass. Batches are on the last axis."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.model import Model, Params
from .._core.row import Row
from . import dynamics
from .update import update

_WIDEST = 2.0  # of the usual variance: that between two unrelated states
# Where the running misfit exceeds _LOST the track is lost, and the variance grows until it is back.
_LOST, _MISFIT_MEMORY, _RECOVERY = 3.0, 0.8, 0.25


class Memory(NamedTuple):
    """The state is mean + factor z in standard units, with z standard normal."""

    mean: Array
    factor: Array
    misfit: Array  # (m,): a running mean of the squared normalised innovations
    started: Array  # otherwise this is the first step's prior


class Trace(NamedTuple):
    """What a backward pass needs of a step, whose prior is whitened to e = shift + narrowing z."""

    estimate: Estimate
    loading: Array  # of the estimate on z, in the user's units
    memory: Memory
    shift: Array
    narrowing: Array
    whitener: Array
    coupling: Array  # the covariance of e and the previous step's z


def initial_params(key: Array, model: Model) -> Params:
    return dynamics.initial_params(model.sensor.state_dim, len(model.scaling.input_scale))


def blank_memory(model: Model, batch_size: int) -> Memory:
    mean, variance = model.params["usual_mean"], model.params["usual_var"]
    one = Memory(mean, jnp.diag(jnp.sqrt(variance)), jnp.zeros_like(mean), jnp.zeros((), bool))
    return jax.tree.map(lambda part: jnp.repeat(part[..., None], batch_size, -1), one)


def starting_at(model: Model, blank: Memory, initial: Gaussian) -> Memory:
    centre, scale = model.scaling.state_centre[:, None], model.scaling.state_scale[:, None]
    factor = linalg.cholesky(initial.cov / linalg.outer(scale, scale))[0]
    return blank._replace(mean=(initial.mean - centre) / scale, factor=factor)


def draws_at(key: Array, times: Array, model: Model, count: int) -> Array:
    """None are needed: the particles are fixed."""
    return jnp.zeros((len(times), 0))


def advance(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate]:
    memory, traced = trace(model, memory, row)
    return memory, traced.estimate


def trace(
    model: Model, memory: Memory, row: Row, label: Array | None = None, velocity: bool = False
) -> tuple[Memory, Trace]:
    """`label` is as for `update`."""
    if row.noise_var is not None:
        row = row._replace(noise_var=jnp.broadcast_to(row.noise_var, row.y.shape))
    width = row.y.shape[-1]
    row = jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], width)), row)
    with jax.default_matmul_precision("highest"):
        traced = jax.vmap(partial(_step, model, velocity), -1, -1)(memory, row, label)
    return traced.memory, traced


def look_ahead(model: Model, memory: Memory, later: Row, horizon: int) -> Gaussian:
    """The state after `horizon` steps without a measurement."""

    def step(memory: Memory, inputs: Array | None) -> tuple[Memory, None]:
        mean, cov, _ = _predict(model, memory, _standard(model, inputs))
        factor = linalg.cholesky(cov)[0]
        return Memory(mean, factor, _MISFIT_MEMORY * memory.misfit, memory.started), None

    def one(memory: Memory, inputs: Array | None) -> Gaussian:
        last = jax.lax.scan(step, memory, inputs, length=horizon)[0]
        mean, loading = _reported(model, last.mean, last.factor, None)
        return Gaussian(mean, loading @ loading.T)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one, -1, -1)(memory, later.inputs)


def smooth(model: Model, traces: Trace) -> Estimate:
    """The Rauch-Tung-Striebel pass over `traces` (T, ..., B)."""

    def step(later: Gaussian, now: Trace) -> tuple[Gaussian, Estimate]:
        mean = now.estimate.mean + now.loading @ later.mean
        cov = _with_input_error(model, now.loading @ later.cov @ now.loading.T)
        smoothed = now.estimate._replace(mean=mean, cov=cov)
        return step_back(now, later)[1], smoothed

    def one(traces: Trace) -> Estimate:
        zeros = jnp.zeros_like(traces.shift[0])
        return jax.lax.scan(step, Gaussian(zeros, jnp.diag(zeros + 1)), traces, reverse=True)[1]

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one, -1, -1)(traces)


def step_back(now: Trace, z: Gaussian) -> tuple[Gaussian, Gaussian]:
    """From one sequence's smoothed z to the step's smoothed e, and the previous step's z."""
    eye = jnp.eye(len(z.mean), dtype=z.mean.dtype)
    e = Gaussian(now.shift + now.narrowing @ z.mean, now.narrowing @ z.cov @ now.narrowing.T)
    return e, Gaussian(now.coupling.T @ e.mean, eye - now.coupling.T @ (eye - e.cov) @ now.coupling)


def _step(model: Model, velocity: bool, memory: Memory, row: Row, label: Array | None) -> Trace:
    usable = jnp.abs(row.y) < jnp.inf
    # Under jit these cannot be refused with an error, so they show up as rejected measurements.
    if row.noise_var is not None:
        usable &= (row.noise_var > 0) & (row.noise_var < jnp.inf)
    if row.inputs is not None:
        usable &= jnp.isfinite(row.inputs).all()
    inputs = _standard(model, row.inputs)
    mean, cov, moved = _predict(model, memory, inputs)
    factor, whitener = linalg.cholesky(cov)
    found = update(model, mean, factor, row._replace(y=jnp.where(usable, row.y, jnp.nan)), label)
    misfit = _MISFIT_MEMORY * memory.misfit + (1 - _MISFIT_MEMORY) * found.misfit
    memory = Memory(mean + factor @ found.shift, factor @ found.factor, misfit, jnp.ones((), bool))
    rated = inputs if velocity else None
    before, wide = _reported(model, mean, factor, rated)
    after, loading = _reported(model, memory.mean, memory.factor, rated)
    estimate = Estimate(
        after,
        _with_input_error(model, loading @ loading.T),
        prior=Gaussian(before, wide @ wide.T),
        ess=jnp.full((), jnp.inf, mean.dtype),
        log_likelihood=found.log_likelihood,
        rejected=found.outliers + jnp.sum(~usable & ~jnp.isnan(row.y), dtype=jnp.int32),
    )
    return Trace(estimate, loading, memory, found.shift, found.factor, whitener, whitener @ moved)


def _predict(model: Model, memory: Memory, inputs: Array) -> tuple[Array, Array, Array]:
    """The prior's mean and covariance, and its loading on the previous step's z."""
    params = model.params
    mean, jacobian = dynamics.move(params, memory.mean, inputs)
    moved = jacobian @ memory.factor
    # An unstable law would stretch one direction without end. It may not widen a variance past
    # the widest: the excess is cut, and the correlations fade with it.
    variance = jnp.sum(moved**2, 1)
    widest = jnp.maximum(_WIDEST * params["usual_var"], jnp.sum(memory.factor**2, 1))
    kept = widest / jnp.maximum(variance, widest)
    moved, added = kept[:, None] * moved, (kept - kept**2) * variance
    if model.method.recovery:
        lost = jnp.maximum(memory.misfit - _LOST, 0)
        added += _RECOVERY * lost * (kept * variance + jnp.diag(params["noise"]))
    cov = moved @ moved.T + params["noise"] + jnp.diag(added)
    first = memory.mean, memory.factor @ memory.factor.T, jnp.zeros_like(moved)
    return jax.tree.map(partial(jnp.where, memory.started), (mean, cov, moved), first)


def _standard(model: Model, inputs: Array | None) -> Array:
    centre, scale = model.scaling.input_centre, model.scaling.input_scale
    standard = ((centre if inputs is None else inputs) - centre) / scale
    return jnp.where(jnp.isfinite(standard), standard, 0)


def _reported(
    model: Model, mean: Array, factor: Array, inputs: Array | None
) -> tuple[Array, Array]:
    """The state's mean and factor in the user's units; given `inputs`, followed by its rate's."""
    scale = model.scaling.state_scale
    parts = [(mean * scale + model.scaling.state_centre, factor * scale[:, None])]
    if inputs is not None:
        rate, slope = dynamics.rate(model.params, mean, inputs)
        parts.append((rate * scale, slope @ factor * scale[:, None]))
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def _with_input_error(model: Model, cov: Array) -> Array:
    """A rate takes the inputs' noise whole. The law's own noise includes that, and so bounds it."""
    scale, size = model.scaling.state_scale, model.sensor.state_dim
    if len(cov) == size or not len(model.scaling.input_scale):
        return cov
    return cov.at[size:, size:].add(model.params["noise"] * (scale[:, None] * scale[None]))
