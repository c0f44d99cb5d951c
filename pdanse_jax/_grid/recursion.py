"""One step of the grid filter. Its arguments and results have the batch last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Estimate, Gaussian
from .._core.grid import Layout
from .._core.measurement import wrap
from .._core.model import Model, Params
from .._core.row import Row
from .._update.likelihood import channel_variances
from . import dynamics, passes, update

_BOUND = 30.0  # deviations from the long-run mean that no member passes
_USUAL_COUNT = 32
# A site whose running misfit exceeds _LOST has lost track, and its variance grows until it is back.
_LOST, _MISFIT_MEMORY, _RECOVERY = 2.0, 0.8, 0.25


class Memory(NamedTuple):
    """All that the filter keeps of the past."""

    members: Array  # (sites, variables, members, B), in units of the long-run mean and deviation
    misfit: Array  # (sites, B): a running mean of the squared normalised innovations nearby
    started: Array  # (B,)


def layout_of(model: Model) -> Layout:
    assert model.design.layout is not None
    return model.design.layout


def initial_params(key: Array, model: Model) -> Params:
    grid, units = layout_of(model).grid, model.method.hidden_size
    assert units is not None
    zeros = jnp.zeros(grid.variables)
    return {
        "law": dynamics.initial_weights(key, grid, units, len(model.scaling.input_scale)),
        "ensemble": {
            "start_mean": zeros,
            "start_spread": zeros,
            "inflation": zeros,
            "range": jnp.zeros(()),
        },
    }


def blank_memory(model: Model, batch_size: int) -> Memory:
    """It has room for the ensembles of both training and filtering."""
    grid, method, dtype = layout_of(model).grid, model.method, model.scaling.state_scale.dtype
    assert method.num_particles is not None and method.filter_particles is not None
    room = max(method.num_particles, method.filter_particles)
    return Memory(
        jnp.zeros((grid.sites, grid.variables, room, batch_size), dtype),
        jnp.zeros((grid.sites, batch_size), dtype),
        jnp.zeros(batch_size, bool),
    )


def draws_at(key: Array, times: Array, model: Model, count: int) -> Array:
    """Draws (T, m, count), each row with mean zero and variance one exactly."""
    if count < 2:
        raise ValueError(f"a grid model needs at least 2 particles, not {count}")
    shape, dtype = (model.sensor.state_dim, count), model.scaling.state_scale.dtype
    draws = jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape, dtype))(times)
    draws -= draws.mean(-1, keepdims=True)
    return draws / draws.std(-1, ddof=1, keepdims=True)


def advance(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate]:
    """One whole step of the filter. The covariances are variances alone, (m, B)."""
    room, count = memory.members.shape[2], draws.shape[-1]
    if count != model.method.filter_particles:
        raise ValueError(
            f"a grid model carries its {model.method.filter_particles} particles from step to "
            "step, so num_particles= cannot change them: fit with Method(filter_particles=...)"
        )
    memory, estimate, _ = step(model, opened(memory, count), row, draws)
    return closed(memory, room), estimate


def look_ahead(model: Model, memory: Memory, later: Row, horizon: int) -> Gaussian:
    """The prior after `horizon` steps without a measurement."""
    count = model.method.filter_particles
    assert count is not None
    # A forecast is given no key. Any fixed draws will do that the filter has not used itself.
    key = jax.random.key(0x6A1D)

    def one_step(memory: Memory, now: tuple[Array, Array | None]) -> tuple[Memory, None]:
        draws = draws_at(key, now[0][None], model, count)[0]
        members = _predict(model, memory, now[1], draws)
        return memory._replace(members=members, misfit=_MISFIT_MEMORY * memory.misfit), None

    memory = jax.lax.scan(one_step, opened(memory, count), (jnp.arange(horizon), later.inputs))[0]
    return _moments(model, memory.members)


def opened(memory: Memory, count: int) -> Memory:
    """The memory with `count` members on the last axis, where `step` is fastest."""
    return memory._replace(members=jnp.swapaxes(memory.members[:, :, :count], 2, 3))


def closed(memory: Memory, room: int) -> Memory:
    members = jnp.swapaxes(memory.members, 2, 3)
    padding = [(0, 0), (0, 0), (0, room - members.shape[2]), (0, 0)]
    return memory._replace(members=jnp.pad(members, padding))


def step(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate, Array]:
    """Advance an opened memory. The last result is the score that training maximises."""
    sensor, settings, count = model.sensor, model.params["ensemble"], draws.shape[-1]
    noise_var = channel_variances(sensor)[:, None] if row.noise_var is None else row.noise_var
    noise_var = jnp.broadcast_to(noise_var, row.y.shape).astype(row.y.dtype)
    y = jnp.where(_usable(model, row, noise_var), row.y, jnp.nan)

    def measure(members: Array) -> Array:
        over_members = jax.vmap(sensor.measure, (1, None), 1)
        return jax.vmap(over_members, (1, -1), 1)(_in_state_units(model, members), row.context)

    # Sampling error falls with √count, so a larger ensemble is trusted further from each channel.
    error = (_USUAL_COUNT / count) ** 0.5
    plan = passes.plan(layout_of(model))
    decay = jnp.minimum(error * plan.distance / 2 * jnp.exp(-2 * settings["range"]), 30)
    taper = plan.heard / (1 + jnp.expm1(decay) / count)

    predicted = _predict(model, memory, row.inputs, draws)
    result = update.assimilate(predicted, measure, sensor, y, noise_var, plan, taper)
    # Inflation makes up for the spread that sampling loses, which goes as 1 / count. With more,
    # it would stand in for process noise, and forecasts would lack that.
    mean, variance = _mean_and_variance(result.members)
    growth = jax.nn.sigmoid(3 * settings["inflation"] - 2)[:, None, None] / count
    growth = growth * result.measured[:, None, :, None] * jnp.maximum(1 - variance, 0)
    members = result.members + growth * (result.members - mean)
    estimate = Estimate(
        *_moments(model, members),
        prior=_moments(model, predicted),
        ess=jnp.full_like(result.score, count),
        log_likelihood=result.log_likelihood,
        rejected=jnp.sum(jnp.isnan(y) & ~jnp.isnan(row.y), 0, jnp.int32),
    )
    memory = Memory(
        members,
        _MISFIT_MEMORY * memory.misfit + (1 - _MISFIT_MEMORY) * result.misfit,
        jnp.ones_like(memory.started),
    )
    return memory, estimate, result.score


def _predict(model: Model, memory: Memory, inputs: Array | None, draws: Array) -> Array:
    grid, scaling, settings = layout_of(model).grid, model.scaling, model.params["ensemble"]
    if inputs is not None:
        inputs = (inputs - scaling.input_centre[:, None]) / scaling.input_scale[:, None]
        inputs = jnp.where(jnp.isfinite(inputs), inputs, 0)
    draws = draws.reshape(grid.sites, grid.variables, 1, -1)
    moved, noise = dynamics.move(model.params["law"], grid, memory.members, inputs)
    variance = jax.lax.stop_gradient(_mean_and_variance(memory.members)[1])
    lost = jnp.maximum(memory.misfit - _LOST, 0)[:, None, :, None]
    widening = jnp.minimum(_RECOVERY * lost * variance, jnp.maximum(1 - variance, 0))
    moved += jnp.sqrt(noise**2 + widening) * draws
    start_mean, start_spread = (settings[n][:, None, None] for n in ("start_mean", "start_spread"))
    first = start_mean + jnp.exp(start_spread) * draws
    return jnp.clip(jnp.where(memory.started[:, None], moved, first), -_BOUND, _BOUND)


def _usable(model: Model, row: Row, noise_var: Array) -> Array:
    """Under jit bad values cannot be refused with an error, so they count as rejected."""
    offset = wrap(row.y - model.scaling.y_centre[:, None], model.sensor.angles, axis=0)
    usable = jnp.abs(offset) <= model.scaling.y_limit[:, None]
    usable &= (noise_var > 0) & (noise_var < jnp.inf)
    return usable if row.inputs is None else usable & jnp.isfinite(row.inputs).all(0, keepdims=True)


def _mean_and_variance(members: Array) -> tuple[Array, Array]:
    mean = members.mean(-1, keepdims=True)
    return mean, jnp.sum((members - mean) ** 2, -1, keepdims=True) / (members.shape[-1] - 1)


def _in_state_units(model: Model, members: Array) -> Array:
    """(m, B, members)."""
    centre, scale = model.scaling.state_centre, model.scaling.state_scale
    return members.reshape(-1, *members.shape[2:]) * scale[:, None, None] + centre[:, None, None]


def _moments(model: Model, members: Array) -> Gaussian:
    mean, variance = _mean_and_variance(members)
    scale = model.scaling.state_scale[:, None]
    return Gaussian(
        _in_state_units(model, mean)[..., 0], scale**2 * variance.reshape(len(scale), -1)
    )
