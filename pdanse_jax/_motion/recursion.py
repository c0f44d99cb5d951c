"""One step of the filter. `filter`, `step`, `forecast`, `smooth` and training all scan this."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.measurement import wrap
from .._core.model import Model, Params
from .._core.row import Row
from .._update.draws import draws_for_times
from .._update.likelihood import observe
from . import acquisition, adaptation, correction, dynamics, noise, slow_errors, steering
from .belief import Belief, Lag, Memory, Prediction
from .reading import Reading
from .update import Guess, Outcome, update

_DOUBT_MEMORY = 0.7
_LOST = 2.0  # three surprises in a row, or most of the last few
_RARE = 0.01  # the chance of outliers that count as a whole surprise
_RESPITE = 20.0  # steps
_PAUSE = 4.0  # usual steps: a longer one is as good as a gap
_WIDE = 0.01  # a variance, in standard units, over which h may be far from straight
_VAGUE = 4.0  # and one that says less than the usual range does


class Step(NamedTuple):
    """All that one step found."""

    row: Row  # as it was used
    prediction: Prediction
    outcome: Outcome
    rejected: Array


def initial_params(key: Array, model: Model) -> Params:
    size = model.sensor.state_dim
    params = {
        "motion": dynamics.initial_params(size),
        "noise": noise.initial_params(model),
        "start": {"mean": jnp.zeros(size, float), "width": jnp.zeros(2 * size, float)},
        "label_error": jnp.full(size, -1.0, float),
    }
    if len(model.scaling.input_scale):
        params["steering"] = steering.initial_params(model)
    if model.design.network:
        memory = blank_memory(model.with_params(params), 1)
        params["network"] = correction.initial_params(key, model, memory)
    return params


def blank_memory(model: Model, batch_size: int) -> Memory:
    scaling, start, size = model.scaling, model.params["start"], model.sensor.state_dim
    mean = scaling.state_centre + scaling.state_scale * start["mean"]
    width = jnp.exp(start["width"]) * jnp.concatenate([jnp.ones(size), model.units.velocity_scale])
    mean, width, information = (
        jnp.tile(part[:, None], (1, batch_size))
        for part in (jnp.pad(mean, (0, size)), width, 1 / model.units.resolution)
    )
    zeros, hidden = jnp.zeros_like(information), ()
    if model.design.network:
        hidden = correction.corrector(model).initial_hidden(batch_size, mean.dtype)  # type: ignore[assignment]
    belief, slow = Belief(mean, linalg.from_diagonal(width)), slow_errors.blank(model, batch_size)
    lag = Lag(zeros, zeros, information)
    return Memory(belief, slow, hidden, zeros, lag, zeros[0], zeros[0] + 1, zeros[0])


def starting_at(model: Model, blank: Memory, initial: Gaussian) -> Memory:
    """`blank` with the given belief about the state, or about the state and its rate."""
    size, scale, given = model.sensor.state_dim, model.scaling.state_scale, len(initial.mean)
    unit = jnp.concatenate([scale, scale / model.units.time_step])[:given, None]
    mean = jnp.concatenate([initial.mean[:size], (initial.mean / unit)[size:]])
    # A state that is known exactly is known to the precision of its numbers.
    rounding = linalg.from_diagonal(
        (jnp.finfo(mean.dtype).eps * (1 + jnp.abs(initial.mean / unit))) ** 2
    )
    factor = linalg.factorise(initial.cov / linalg.outer(unit, unit) + rounding)[0]
    belief = blank.belief
    mean = jnp.concatenate([mean, belief.mean[given:]])
    factor = jnp.pad(factor, [(0, 0), (0, 2 * size - given), (0, 0)])
    factor = jnp.concatenate([factor, belief.factor[given:]])
    return blank._replace(belief=Belief(mean, factor))


def draws_at(key: Array, times: Array, model: Model, count: int) -> Array:
    size, dtype = model.sensor.state_dim, model.scaling.state_scale.dtype
    if model.method.update == "linear":
        return jnp.zeros((len(times), 0, size), dtype)
    return draws_for_times(key, times, count, size, dtype, balanced=True)


def take_step(
    model: Model, memory: Memory, row: Row, draws: Array, *, training: bool = False
) -> tuple[Memory, Step]:
    """In `training` the process noise does not adapt, so that the model must get it right."""
    size, given = model.sensor.state_dim, row.y
    row = usable(model, row)
    watchful = model.method.recovery and not training
    hidden, prediction = predict(model, memory, row, watchful)
    reading = _reading(model, row)
    seen = reading.likelihood.seen
    measured, searched, fix = seen.any(0), jnp.zeros_like(seen[0]), None
    if model.method.recovery:
        prediction = _without_vague_parts(model, prediction, measured & (memory.doubt > _LOST))
        cov = linalg.gram(prediction.carried[:size]) + linalg.from_diagonal(prediction.state_noise)
        wide = (linalg.diagonal(cov) > _WIDE).any(0) | (memory.started == 0)
        resumed = (memory.unmeasured > 0) | (row.dt > _PAUSE)
        impossible = ~(jnp.abs(reading.residuals(prediction.mean[None, :size])[0]) < 1e15).all(0)
        searched = measured & (
            (memory.doubt > _LOST)
            | (impossible & (memory.doubt >= 0))
            | (wide & resumed & watchful)
        )
        fix = acquisition.acquire(model, reading, prediction.mean[:size], cov, searched)
        away = wrap(fix.mean - prediction.mean[:size], model.sensor.state_angles, axis=0)
        jump = (away / reading.scale[:, None]) ** 2
        # A component that the measurements leave open must not grow wider with every search.
        room = jnp.maximum(1 - linalg.diagonal(cov), 0) + 4 * jump
        extra = jnp.minimum((fix.widening - 1)[None] * linalg.diagonal(cov), room)
        speed = model.units.velocity_scale[:, None] ** 2 + jump / 16 * memory.started[None]
        prediction = prediction._replace(
            state_noise=prediction.state_noise + extra,
            velocity_noise=prediction.velocity_noise + jnp.where(extra > 0, speed, 0),
        )

    def guess(prior: Guess) -> Guess:
        if fix is None:
            return prior
        found = Guess(fix.mean, *linalg.factorise(fix.cov))
        return jax.tree.map(lambda a, b: linalg.choose(searched, a, b), found, prior)

    iterations = model.method.proposal_iterations
    particles = draws if len(draws) else None
    outcome = update(prediction, reading, guess, particles, iterations, training=training)

    if not training:
        prediction, outcome, hidden, sound = _unless_broken(model, prediction, outcome, hidden)
        seen &= sound[None]

    before = linalg.total(outcome.prior_factor**2, 1)
    after = linalg.total(outcome.belief.factor[:size] ** 2, 1)
    gained = jnp.maximum(before - after, 1e-4 * before + 1e-30)
    normalised = outcome.shift * jax.lax.rsqrt(gained)
    doubt = _doubt(model, jnp.where(searched, 0, memory.doubt), outcome, seen)
    doubt = jnp.where(memory.doubt < 0, jnp.minimum(memory.doubt + 1, 0), doubt)
    if fix is not None:  # a search that finds nothing better means that some channels are at fault
        doubt = jnp.where((memory.doubt > _LOST) & (fix.widening == 1), -_RESPITE, doubt)
    informed = (before - after > 1e-4 * before) & ~searched[None]
    rejected = jnp.where(seen, outcome.outliers, ~jnp.isnan(given))
    memory = Memory(
        outcome.belief,
        memory.slow and slow_errors.follow(model, memory.slow, outcome, row.dt),
        hidden,
        outcome.shift * jax.lax.rsqrt(before + 1e-30),
        adaptation.watch(memory.lag, normalised, gained / before / after, informed)
        if watchful
        else memory.lag,
        jnp.where(measured, doubt, memory.doubt),
        1 - measured.astype(before.dtype),
        jnp.ones_like(memory.started),
    )
    return memory, Step(row, prediction, outcome, rejected.sum(0, dtype=jnp.int32))


def _doubt(model: Model, earlier: Array, outcome: Outcome, seen: Array) -> Array:
    """The fading count of surprises. Where outliers are common, it takes a longer run of them."""
    degrees, wild = (part.sum(0).astype(earlier.dtype) for part in (seen, seen & outcome.outliers))
    surprised = (outcome.misfit > degrees + 4 * jnp.sqrt(2 * degrees) + 9) | (2 * wild >= degrees)
    log_chance = wild * jnp.log(model.outlier_share() * degrees / jnp.maximum(wild, 1) + 1e-30)
    weight = jnp.where(surprised & (wild > 0), jnp.clip(log_chance / math.log(_RARE), 0, 1), 1)
    weight = jax.lax.stop_gradient(weight)
    return _DOUBT_MEMORY**weight * earlier + surprised * weight


def _without_vague_parts(model: Model, prediction: Prediction, lost: Array) -> Prediction:
    """Where the track is `lost`, the usual range replaces a component's prior if that is wider.

    Over such a prior no line fits h, so each update would throw the estimate further off.
    """
    size, scaling = model.sensor.state_dim, model.scaling
    variance = linalg.total(prediction.carried[:size] ** 2, 1) + prediction.state_noise
    vague = lost[None] & (variance > _VAGUE)
    both = jnp.concatenate([vague, vague])
    speed = model.units.velocity_scale[:, None]
    return prediction._replace(
        mean=jnp.where(both, jnp.pad(scaling.state_centre, (0, size))[:, None], prediction.mean),
        carried=jnp.where(both[:, None], 0, prediction.carried),
        state_noise=jnp.where(vague, _VAGUE, prediction.state_noise),
        shared_noise=jnp.where(vague, 0, prediction.shared_noise),
        velocity_noise=jnp.where(vague, speed**2, prediction.velocity_noise),
    )


def _unless_broken(
    model: Model, prediction: Prediction, outcome: Outcome, hidden: tuple[Array, ...]
) -> tuple[Prediction, Outcome, tuple[Array, ...], Array]:
    """Where the arithmetic overflowed, start again from the state's usual range.

    Also says where it did not. Elsewhere the step's measurements count as rejected.
    """
    size, (mean, factor) = model.sensor.state_dim, outcome.belief
    total = linalg.total(mean, 0) + linalg.total(linalg.total(factor**2, 0), 0)
    sound = jnp.isfinite(total + outcome.log_likelihood)
    start = {name: jnp.zeros_like(value) for name, value in model.params["start"].items()}
    usual = blank_memory(model.with_params(model.params | {"start": start}), len(total)).belief
    blank, unknown = jax.tree.map(jnp.zeros_like, (outcome, prediction))
    wide = usual.factor[:size, :size]
    backward = blank.backward._replace(cov=linalg.from_diagonal(jnp.ones_like(mean)))
    blank = blank._replace(
        belief=usual, backward=backward, prior_factor=wide, misfit=blank.misfit + 1e30
    )
    unknown = unknown._replace(mean=usual.mean, carried=usual.factor)
    fresh = unknown, blank, jax.tree.map(jnp.zeros_like, hidden)
    prediction, outcome, hidden = jax.tree.map(
        partial(linalg.choose, sound), (prediction, outcome, hidden), fresh
    )
    return prediction, outcome, hidden, sound


def usable(model: Model, row: Row) -> Row:
    """The row with `dt` in usual steps, and NaN for each measurement that cannot be used."""
    scaling, dtype = model.scaling, row.y.dtype
    # Past this the noise is lost in rounding.
    limit = model.units.noise_std / jnp.finfo(dtype).eps + scaling.y_limit
    away = wrap(row.y - scaling.y_centre[:, None], model.sensor.angles, axis=0)
    usable = jnp.abs(away) <= limit[:, None]
    # Under jit these cannot be refused with an error, so they show up as rejected measurements.
    if row.noise_var is not None:
        usable &= (row.noise_var > 0) & (row.noise_var < jnp.inf)
    inputs, dt = row.inputs, jnp.ones(row.y.shape[1:], dtype)
    if inputs is not None:
        usable &= jnp.isfinite(inputs).all(0, keepdims=True)
        inputs = jnp.where(jnp.isfinite(inputs), inputs, scaling.input_centre[:, None]).astype(
            dtype
        )
    if row.dt is not None:
        valid = (row.dt >= 0) & (row.dt < jnp.inf)
        usable &= valid[None]
        dt = jnp.where(valid, row.dt / model.units.time_step, 1).astype(dtype)
    return Row(jnp.where(usable, row.y, jnp.nan), row.noise_var, inputs, row.context, dt)


def predict(
    model: Model, memory: Memory, row: Row, adapt: bool
) -> tuple[tuple[Array, ...], Prediction]:
    """The network's new state and the prior, for a `usable` row."""
    stated = jnp.where(memory.started > 0, row.dt, 1)
    corrected = correction.correct(model, memory, row.inputs, stated, stated / 2)
    extra = adaptation.livelier(memory.lag, model.units.resolution) if adapt else None
    prediction = dynamics.predict(model, memory.belief, row.dt * memory.started, corrected, extra)
    return () if corrected is None else corrected.hidden, prediction


def _reading(model: Model, row: Row) -> Reading:
    likelihood = observe(noise.sensor(model), row.y, row.noise_var, row.context)
    y = likelihood.y - noise.offset(model)[:, None]
    variance = jnp.broadcast_to(model.variance_factor()[:, None], y.shape)
    share = model.outlier_share() if "outliers" in model.design.learned else None
    return Reading(likelihood._replace(y=y), variance, model.scaling.state_scale, share)
