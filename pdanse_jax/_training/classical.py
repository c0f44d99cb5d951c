"""The first stage: fit the motion and noise model alone, by predictive likelihood."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from .._core.model import Model
from . import (
    abruptness,
    dead_reckoning,
    inertia,
    lasting_noise,
    profiles,
    residuals,
    shared_noise,
    spells,
    timing,
    tracks,
)
from .descent import Fitted, descend, scores
from .objective import Batch
from .survey import persistence
from .validation import supported_gain
from .windows import Recordings, Windows

_STEPS, _SHORTEST, _LONGEST = 6400, 200, 800
_STEERED_ITERATIONS = 150
_GAP = 10  # steps
_SLUGGISH = 50  # steps of memory: twice as many as a network's gradient looks back


def sample(
    rng: np.random.Generator,
    model: Model,
    split: tuple[Windows, Windows],
    gather: Callable[[Windows, int], Batch],
    stretch: int = 1,
) -> tuple[Batch, np.ndarray]:
    """As many windows as settle a few parameters, and which steps (T, B) are held out instead.

    They are long, since within a short one any velocity looks constant. A `stretch` makes them so
    many times longer still.
    """
    cost = max(model.sensor.state_dim / 5, len(model.scaling.y_scale) / 16, 1)
    budget = stretch * _STEPS / cost
    longest = stretch * max(_LONGEST / cost**2, _SHORTEST)
    length = int(min((split[0].end - split[0].lowest).max(), budget // 4, longest))
    count = int(min(budget // length, 32))
    training = _chosen(rng, model, split[0], length, count)
    judges = count // 2 if "steering" in model.params else 0
    held_out = _chosen(rng, model, split[1], length, judges)
    batch = gather(Windows(*map(np.concatenate, zip(training, held_out, strict=True))), length)
    is_held = np.arange(batch.weight.shape[1]) >= len(training.start)
    weight = np.where(is_held, 0, batch.weight)
    return batch._replace(weight=weight / weight.sum()), is_held & (batch.weight > 0)


def _chosen(
    rng: np.random.Generator, model: Model, pool: Windows, length: int, count: int
) -> Windows:
    """Windows that do not overlap at that length. Up to half are labelled ones."""
    stride = max(length // model.method.window, 1)
    pool = pool.take((pool.start - pool.lowest) // model.method.window % stride == 0)
    order = rng.permutation(len(pool.start))
    first = order[pool.labelled[order]][: count // 2]
    return pool.take(np.concatenate([first, order[~np.isin(order, first)]])[:count])


def fit(
    key: Array,
    model: Model,
    data: Recordings,
    batch: Batch,
    held_out: np.ndarray,
    stretched: Callable[[int], tuple[Batch, np.ndarray]],
) -> tuple[Model, float, np.ndarray]:
    """The fitted model with the units that a network needs, its loss, and a variance (m,) that its
    intervals may lack.

    `batch` and `held_out` are from `sample`, and `stretched` gives them for longer windows.

    Inputs may steer the state only if that predicts better, or if they explain the motion of every
    component and bridge gaps better.
    """
    # A velocity that died within a step could not be revived, by the network or in use. And the
    # likelihood would take the wandering of slow errors for a short-lived one, which makes it lag.
    lifetime = persistence(model, data) if "slow" in model.design.learned else 1.0
    # Until inputs or labels tell more, the whole track shows a gain better than a few windows do.
    regressed = ("gain",) * (data.states is None and not model.sensor.parameters)
    held: tuple[str, ...] = ("steering", *regressed)
    found = descend(key, model, batch, held, lifetime=lifetime)
    judged = held_out | (batch.weight > 0)
    if (correlation := shared_noise.find(found.model, batch.rows, found.mean)) is not None:
        start = found.model.with_units(noise_correlation=correlation)
        shared = descend(key, start, batch, held, lifetime=lifetime)
        if supported_gain(found.scores, shared.scores, judged) > 0:
            found = shared
    if model.design.follows_level and spells.are_suggested(found.model, batch.rows, found.mean):
        varying = descend(key, spells.start(found.model, model), batch, held, lifetime=lifetime)
        if supported_gain(found.scores, varying.scores, judged) > 0:
            found = varying
    if "steering" in model.params:
        law = dead_reckoning.steering(model, data)
        guess = found.model.params | {"motion": model.params["motion"], "steering": law}
        # Where it suffices, a regression over many steps is truer than the likelihood of one.
        complete = dead_reckoning.suffices(model, law)
        steer = partial(
            descend,
            key,
            batch=batch,
            held=("steering",) * int(complete),
            iterations=_STEERED_ITERATIONS,
        )
        steered = steer(found.model.with_params(guess))
        if _predicts_better(found.scores, steered.scores, law.size, batch, held_out) or (
            complete and _bridges_better(key, found.model, steered.model, batch, held_out)
        ):
            found, held, lifetime = steered, ("steering",), 1.0
            if lead := timing.lead(partial(scores, key, found.model), batch):
                guess = found.model.params | {"lead": np.asarray(lead, law.dtype)}
                found = steer(found.model.with_params(guess))
    refit = partial(descend, key, held=held, lifetime=lifetime)
    if model.method.recovery and abruptness.is_suggested(
        found.model, batch.rows, found.mean, found.variance
    ):
        starts = abruptness.starts(found.model, model)
        tried = [refit(start, batch) for start in starts]
        abrupt = min(tried, key=lambda one: one.loss)
        if supported_gain(found.scores, abrupt.scores, judged) > 0:
            found = abrupt
    if model.units.profile is not None:
        varied = refit(found.model, batch, adds_profile=True)
        if profiles.is_supported(model, varied.scores - found.scores, judged):
            found = varied
    found, batch = inertia.if_supported(key, found, batch, refit, stretched)
    is_sluggish = _are_sluggish(found.memory(batch)) & ~tracks.inferable(model, data)
    if is_sluggish.any():
        found = refit(found.model.with_units(drift_scale=np.tile(~is_sluggish, 2)), batch)
    found = lasting_noise.if_shown(found, batch, refit)
    fitted = _with_found_units(found, batch)
    if "slow" in model.design.learned:
        fitted = residuals.with_slow_errors(fitted, batch.rows, found.mean)
    if {"delay", "lead"} <= set(model.design.learned):
        fitted = fitted.with_units(delay=timing.likely_delay(fitted, model.units.resolution))
    return fitted, found.loss, lasting_noise.unrefuted_variance(found, batch)


def _are_sluggish(memory: np.ndarray) -> np.ndarray:
    """The components, such as a bias, that are kept from the network.

    It could read a place from their values or store anything in them, and short windows would show
    only the gain.
    """
    return memory > max(_SLUGGISH, 2 * memory.min())


def _predicts_better(
    before: np.ndarray, after: np.ndarray, parameters: int, batch: Batch, held_out: np.ndarray
) -> bool:
    """Whether the scores `after`, from that many more `parameters`, beat those `before`.

    A short log holds out too few steps to tell. So the training steps count too, once they have
    paid for the parameters by Schwarz's criterion.
    """
    trained = batch.weight > 0
    price = parameters * np.log(trained.sum()) / 2
    return supported_gain(before, after - trained * price / trained.sum(), held_out | trained) > 0


def _bridges_better(
    key: Array, before: Model, after: Model, batch: Batch, held_out: np.ndarray
) -> bool:
    """Whether `after` wins on most first steps after a gap, when every other stretch is blanked.

    A precise sensor hides the worth of inputs from one step to the next. Such first steps are few,
    so those for training count too, and one lost track would outweigh the rest in a sum of scores.
    """
    phase = np.arange(len(batch.weight))[:, None] % (2 * _GAP)
    # `Batch.hidden` would blank them too, but would have the loss compiled again.
    y = np.where(phase[..., None] < _GAP, batch.rows.y, np.nan)
    gapped = batch._replace(rows=batch.rows._replace(y=y))
    judged = (phase == 0) & (held_out | (batch.weight > 0))
    judged[0] = False
    wins = np.sign(scores(key, after, gapped) - scores(key, before, gapped))
    return supported_gain(0, wins, judged) > 0


def _with_found_units(found: Fitted, batch: Batch) -> Model:
    model, variance = found.model, found.usual_variance(batch)
    size = model.sensor.state_dim
    velocity = np.moveaxis(found.mean[:, size:], 1, -1)[batch.weight > 0]
    speed = np.sqrt(np.mean(velocity**2, 0) + variance[size:]) + 1e-9
    walk, shove = (np.exp(model.params["motion"][name]) for name in ("state", "velocity"))
    # The start's widths and the labels' error are relative to units that change here.
    params = jax.tree.map(np.array, model.params)
    params["start"]["width"][size:] += np.log(model.units.velocity_scale / speed)
    params["label_error"] += np.log(model.units.resolution / variance[:size]) / 2
    # Too little to matter beside the other noise, but within the network's power to raise.
    params["motion"]["state"] = np.log(np.maximum(walk, shove / 20))
    drift = np.hypot(speed, walk)
    return model.with_params(params).with_units(
        velocity_scale=speed,
        drift_scale=np.concatenate([drift, np.maximum(shove, speed / 20)])
        * model.units.drift_scale,
        resolution=variance[:size],
    )
