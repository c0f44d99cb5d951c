"""The first stage: fit the motion and noise model alone, by predictive likelihood."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import jit_small_matrices
from .._core.model import Model, Params
from .._motion import noise, recursion
from . import abruptness, dead_reckoning, inertia, profiles, residuals, timing
from .objective import Batch, motion_objective, start_memory
from .survey import persistence, without_particles
from .validation import supported_gain
from .windows import Recordings, Windows

_STEPS, _SHORTEST, _LONGEST = 6400, 200, 800
_MOST_STRETCH = 8
_ITERATIONS = 50
_STEERED_ITERATIONS = 150
_GAP = 10  # steps
_SETTLED = 2e-4  # nats per step, over ten iterations
_LOGARITHMS = ("motion", "white", "white_each", "outliers", "width", "label_error")
_LEAST_LOGARITHM = -16


class Fitted(NamedTuple):
    """A model, its loss, and what it found at each step (T, ..., B)."""

    model: Model
    loss: float
    scores: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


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
) -> tuple[Model, float]:
    """The fitted model, with the units that a network needs, and its loss.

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
    found = _descend(key, model, batch, held, lifetime=lifetime)
    if "steering" in model.params:
        law = dead_reckoning.steering(model, data)
        guess = found.model.params | {"motion": model.params["motion"], "steering": law}
        # Where it suffices, a regression over many steps is truer than the likelihood of one.
        free = np.delete(law[: model.sensor.state_dim], list(model.rates.values()), axis=0)
        complete = free.any((1, 2)).all()
        steer = partial(
            _descend,
            key,
            batch=batch,
            held=("steering",) * int(complete),
            iterations=_STEERED_ITERATIONS,
        )
        steered = steer(model.with_params(guess))
        if _predicts_better(found.scores, steered.scores, law.size, batch, held_out) or (
            complete and _bridges_better(key, found.model, steered.model, batch, held_out)
        ):
            found, held, lifetime = steered, ("steering",), 1.0
            if lead := timing.lead(partial(_scores, key, found.model), batch):
                guess = found.model.params | {"lead": np.asarray(lead, law.dtype)}
                found = steer(model.with_params(guess))
    judged = held_out | (batch.weight > 0)
    if model.method.recovery and abruptness.is_suggested(
        found.model, batch.rows, found.mean, found.variance
    ):
        starts = abruptness.starts(found.model, model)
        tried = [_descend(key, start, batch, held, lifetime=lifetime) for start in starts]
        abrupt = min(tried, key=lambda one: one.loss)
        if supported_gain(found.scores, abrupt.scores, judged) > 0:
            found = abrupt
    if model.units.profile is not None:
        varied = _descend(key, found.model, batch, held, lifetime=lifetime, adds_profile=True)
        if profiles.is_supported(model, varied.scores - found.scores, judged):
            found = varied
    variance = _usual_variance(found, batch)[: model.sensor.state_dim]
    if (memory := inertia.memories(found.model, variance)).any():
        stretch = min(round(inertia.WINDOW * memory.max() / len(batch.weight)), _MOST_STRETCH)
        longer = stretched(stretch)[0] if stretch > 1 else batch
        start = inertia.start(found.model, variance, memory)
        steady = _descend(key, start, longer, held, lifetime=lifetime)
        if supported_gain(_scores(key, found.model, longer), steady.scores, longer.weight > 0) > 0:
            found, batch = steady, longer
    fitted = _with_found_units(found, batch)
    if "slow" in model.design.learned:
        fitted = residuals.with_slow_errors(fitted, batch.rows, found.mean)
    if {"delay", "lead"} <= set(model.design.learned):
        fitted = fitted.with_units(delay=timing.likely_delay(fitted, model.units.resolution))
    return fitted, found.loss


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
    wins = np.sign(_scores(key, after, gapped) - _scores(key, before, gapped))
    return supported_gain(0, wins, judged) > 0


def _descend(
    key: Array,
    model: Model,
    batch: Batch,
    held: Collection[str],
    iterations: int = _ITERATIONS,
    lifetime: np.ndarray | float = 1.0,
    adds_profile: bool = False,
) -> Fitted:
    """The parameters with the least loss. Those named in `held` stay, and a velocity lasts for at
    least `lifetime` steps. The noise's profile stays too, until a last descent `adds_profile` to
    parameters that have settled.

    Resilient backpropagation follows the gradient's signs with a step size for each parameter,
    so a variance can fall by many powers of ten in a few iterations.
    """

    def named(*names: str) -> np.ndarray:
        leaves = jax.tree.leaves_with_path(model.params)
        found = [any(part.key in names for part in path) for path, _ in leaves]
        return np.repeat(found, [leaf.size for _, leaf in leaves])

    pace = np.where(named("motion", "white", "outliers"), 0.4, 0.1) * ~named(*held)
    powers = named(*noise.PROFILE)
    pace = np.where(powers, 0.2, pace / 10) if adds_profile else pace * ~powers
    lowest = np.where(named(*_LOGARITHMS), _LEAST_LOGARITHM, -np.inf)
    highest = np.full_like(_flat(model), np.inf)
    highest[named("damping")] = -np.log(lifetime)
    values, previous = np.minimum(_flat(model), highest), np.zeros_like(pace)
    best: Fitted | None = None
    losses: list[float] = []
    # Many channels make the loss large, and its changes with it.
    redundancy = max(np.isfinite(batch.rows.y).sum(1).mean() / model.sensor.state_dim, 1)
    for iteration in range(iterations):
        found, gradient = _evaluated(key, _with_flat(model, values), batch)
        if not (np.isfinite(found.loss) and np.isfinite(gradient).all()):
            if best is None:
                raise FloatingPointError(
                    "the likelihood is not finite. Most likely h or its derivative is not finite "
                    "near the state (a square root, logarithm, norm or division at zero)"
                )
            values, pace, previous = (values + _flat(best.model)) / 2, pace / 2, 0 * previous
            continue
        if best is None or found.loss < best.loss:
            best = found
        losses.append(best.loss)
        enough = _SETTLED * redundancy**2 * (1 + iteration / 10)
        if len(losses) > 15 and losses[-11] - losses[-1] < enough:
            break
        agreement = np.sign(gradient) * previous
        pace = np.minimum(pace * np.where(agreement > 0, 1.2, np.where(agreement < 0, 0.5, 1)), 1)
        previous = np.where(agreement < 0, 0, np.sign(gradient))
        values = np.clip(values - pace * previous, lowest, highest).astype(values.dtype)
    assert best is not None
    return best


def _flat(model: Model) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.params)])


def _with_flat(model: Model, values: np.ndarray) -> Model:
    leaves, structure = jax.tree.flatten(model.params)
    parts = np.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return model.with_params(jax.tree.unflatten(structure, shaped))


def _scores(key: Array, model: Model, batch: Batch) -> np.ndarray:
    return _evaluated(key, model, batch)[0].scores


def _evaluated(key: Array, model: Model, batch: Batch) -> tuple[Fitted, np.ndarray]:
    """With the loss's gradient, flattened."""
    lined = jax.device_get(without_particles(model))
    (loss, found), gradient = jax.device_get(_loss_and_gradient(key, lined, batch))
    return Fitted(model, float(loss), *found), _flat(model.with_params(gradient))


@jit_small_matrices
def _loss_and_gradient(
    key: Array, model: Model, batch: Batch
) -> tuple[tuple[Array, tuple[Array, Array, Array]], Params]:
    assert model.method.num_particles is not None
    times = jnp.arange(len(batch.weight))
    draws = recursion.draws_at(key, times, model, model.method.num_particles)

    def objective(params: Params) -> tuple[Array, tuple[Array, Array, Array]]:
        current = model.with_params(params)
        value, _, found = motion_objective(current, start_memory(current, batch), batch, draws)
        return value, found

    return jax.value_and_grad(objective, has_aux=True)(model.params)


def _usual_variance(found: Fitted, batch: Batch) -> np.ndarray:
    """(2m,): of the state and its velocity."""
    return np.median(np.moveaxis(found.variance, 1, -1)[batch.weight > 0], 0)


def _with_found_units(found: Fitted, batch: Batch) -> Model:
    model, variance = found.model, _usual_variance(found, batch)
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
        drift_scale=np.concatenate([drift, np.maximum(shove, speed / 20)]),
        resolution=variance[:size],
    )
