"""One step of the filter. `filter`, `step`, `forecast`, `smooth` and training all scan this."""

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
from . import (
    adaptation,
    correction,
    dynamics,
    jumps,
    loudness,
    noise,
    profile,
    recovery,
    slow_errors,
    steering,
)
from .belief import Belief, Hindsight, Lag, Memory, Prediction, Surge
from .reading import Reading, correlated
from .update import Guess, Outcome, update


class Step(NamedTuple):
    """All that one step found."""

    row: Row  # as it was used
    prediction: Prediction
    outcome: Outcome
    rejected: Array
    room: Array  # (m, B): the variance that the prior gained for a leap
    loudness: loudness.Evidence | None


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
    if model.units.coupling is not None:
        params["coupling"] = jnp.zeros(size, float)
    if "lead" in model.design.learned:
        params["lead"] = jnp.zeros((), float)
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
    watches = Lag(zeros, zeros, information), Surge(zeros, zeros, zeros)
    zero, inputs, last_read = zeros[0], None, None
    if "lead" in model.params:
        inputs = jnp.zeros((len(scaling.input_scale), batch_size), mean.dtype)
    if model.units.skips_repeats is not None:
        last_read = jnp.full((len(scaling.y_scale), batch_size), jnp.finfo(mean.dtype).max)
    return Memory(
        belief,
        slow,
        loudness.blank(model, batch_size),
        hidden,
        inputs,
        last_read,
        zeros,
        *watches,
        zero,
        zeros,
        zero,
        zero + 1,
        zero,
    )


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
    model: Model,
    memory: Memory,
    row: Row,
    draws: Array,
    hindsight: Hindsight | None = None,
    *,
    training: bool = False,
) -> tuple[Memory, Step]:
    """In `training` the noises do not adapt, so that the model must get them right.

    Spells of loud noise in the training data are the exception.
    """
    memory, row = _without_repeats(model, memory, row)
    size, given = model.sensor.state_dim, row.y
    if hindsight is not None:
        row = row._replace(y=jnp.where(hindsight.is_glitch[None], jnp.nan, given))
        mean = memory.belief.mean + jnp.pad(hindsight.shift, [(0, size), (0, 0)])
        memory = memory._replace(belief=memory.belief._replace(mean=mean))
    memory, row = aligned(model, memory, row)
    watchful = model.method.recovery and not training
    hidden, prediction = predict(model, memory, row, watchful, hindsight)
    foreseen = prediction.state_noise
    reading = _reading(model, row, prediction.mean[:size])
    seen, usual_var = reading.likelihood.seen, reading.ordinary_var
    heard, evidence = None if training and not model.design.has_spells else memory.loudness, None
    if heard is not None:
        reading = reading._replace(noise=reading.noise * loudness.level(heard, hindsight))
    measured, support, lag, surge = seen.any(0), memory.support, memory.lag, memory.surge
    searched, fix = jnp.zeros_like(measured), None
    if model.method.recovery:
        prediction, fix, searched, is_new, refuted = recovery.search(
            model, memory, prediction, reading, row.dt, watchful, hindsight
        )
        support = jnp.where(is_new, 0, support)
        # A false track's corrections all point one way, and that says nothing of the motion.
        lag = lag._replace(excess=jnp.where(refuted, 0, lag.excess))
        surge = surge._replace(excess=jnp.where(refuted, 0, surge.excess))

    def guess(prior: Guess) -> Guess:
        if fix is None:
            return prior
        found = Guess(fix.mean, *linalg.factorise(fix.cov))
        return jax.tree.map(lambda a, b: linalg.choose(searched, a, b), found, prior)

    def updated(prior: Prediction) -> Outcome:
        iterations, particles = model.method.proposal_iterations, draws if len(draws) else None
        return update(prior, reading, guess, particles, iterations, training=training)

    if model.design.has_jumps:
        prediction, outcome = jumps.allowed_for(updated, prediction, row.dt, surge.refused.any(0))
    else:
        outcome = updated(prediction)

    if not training:
        prediction, outcome, hidden, sound = _unless_broken(model, prediction, outcome, hidden)
        seen &= sound[None]

    room = jnp.maximum(prediction.state_noise - foreseen, 0)
    if heard is not None:
        y, channels = jnp.where(seen, row.y, jnp.nan), loudness.without_room(outcome, room)
        heard, evidence = loudness.watch(model, heard, y, channels, usual_var)
        heard = loudness.reset(heard, adaptation.is_livelier(lag, surge, hindsight))
    if watchful:
        lag = adaptation.watch_lag(lag, outcome, searched)
    if watchful or model.design.has_jumps:
        surge = adaptation.watch_surge(surge, outcome.news, prediction.state_noise, searched)
    doubt, aim = recovery.doubt(model, memory, outcome, seen, searched, fix, watchful)
    rejected = jnp.where(seen, outcome.outliers, ~jnp.isnan(given))
    memory = Memory(
        outcome.belief,
        memory.slow and slow_errors.follow(model, memory.slow, outcome, row.dt),
        heard or memory.loudness,
        hidden,
        memory.inputs,
        memory.last_read,
        outcome.shift * jax.lax.rsqrt(linalg.total(outcome.prior_factor**2, 1) + 1e-30),
        lag,
        surge,
        jnp.where(measured, doubt, memory.doubt),
        linalg.choose(measured, aim, memory.aim),
        recovery.support(model, support, outcome, seen),
        recovery.unmeasured(outcome, seen),
        jnp.ones_like(memory.started),
    )
    return memory, Step(row, prediction, outcome, rejected.sum(0, dtype=jnp.int32), room, evidence)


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


def _without_repeats(model: Model, memory: Memory, row: Row) -> tuple[Memory, Row]:
    if memory.last_read is None:
        return memory, row
    is_stale = model.learned_noise().skips_repeats[:, None] & (row.y == memory.last_read)
    last_read = jnp.where(jnp.isfinite(row.y), row.y, memory.last_read)
    return memory._replace(last_read=last_read), row._replace(y=jnp.where(is_stale, jnp.nan, row.y))


def aligned(model: Model, memory: Memory, row: Row) -> tuple[Memory, Row]:
    """The `usable` row, with inputs that are in step with the measurements."""
    row = usable(model, row)
    if memory.inputs is None:
        return memory, row
    last = linalg.choose(memory.started > 0, memory.inputs, row.inputs)
    inputs = steering.held_back(model, last, row.inputs, row.dt)
    return memory._replace(inputs=inputs), row._replace(inputs=inputs)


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
    model: Model, memory: Memory, row: Row, adapt: bool, hindsight: Hindsight | None = None
) -> tuple[tuple[Array, ...], Prediction]:
    """The network's new state and the prior, for an `aligned` row."""
    stated = jnp.where(memory.started > 0, row.dt, 1)
    corrected = correction.correct(model, memory, row.inputs, stated, stated / 2)
    extra = None
    if adapt:
        extra = adaptation.livelier(memory.lag, memory.surge, model.units.resolution, hindsight)
    prediction = dynamics.predict(model, memory.belief, row.dt * memory.started, corrected, extra)
    return () if corrected is None else corrected.hidden, prediction


def _reading(model: Model, row: Row, expected: Array) -> Reading:
    likelihood = observe(noise.sensor(model), row.y, row.noise_var, row.context)
    learned = model.learned_noise()
    y = likelihood.y - learned.offset[:, None]
    variance = jnp.broadcast_to(model.variance_factor()[:, None], y.shape)
    if model.units.profile is not None:
        variance *= profile.relative_variance(model, expected, row.context)
    if learned.correlation is not None:
        likelihood = correlated(likelihood, learned.correlation, variance)
    share = model.outlier_share() if "outliers" in model.design.learned else None
    gain = learned.gain if "gain" in model.design.learned else None
    return Reading(likelihood._replace(y=y), variance, model.scaling.state_scale, share, gain)
