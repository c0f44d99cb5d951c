"""The first stage: fit the motion and noise model alone, by predictive likelihood."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.compiling import jit_small_matrices
from .._core.gaussian import Estimate
from .._core.measurement import wrap
from .._core.model import Model, Params, Units
from .._motion import recursion
from . import residuals, tracks
from .objective import Batch, motion_objective, start_memory
from .windows import Recordings, Windows

NOISE_PARTS = ("white", "slow", "offset")
_MANY_RECORDINGS = 16  # enough to learn how recordings start
_STEPS, _LONGEST = 6400, 800
_ROUGH_VALUES = 80_000
_ITERATIONS = 50
_SETTLED = 2e-4  # nats per step, over ten iterations


def prepare(
    key: Array, model: Model, data: Recordings, parts: Collection[str] | None
) -> tuple[Model, Recordings]:
    """A model to start from, and the data with a rough track at which windows can begin.

    `parts` of the noise are learned; with None, those that the data shows and can identify.
    """
    model = replace(model, scaling=model.scaling._replace(units=_first_units(model, data)))
    model = model.with_params(recursion.initial_params(key, model))
    whole, data = data, _enough_to_track(model, data)
    estimate = tracks.filter_steps(
        key, _without_particles(model), data, np.ones(len(data.rows.y), bool)
    )
    evident, least_slow_var = residuals.evidence(model, data, estimate.mean, parts)
    parts = ("white", *evident) if parts is None else parts
    if model.sensor.parameters:  # the residuals hold their error too, which fitting removes
        least_slow_var = np.zeros_like(least_slow_var)
    model = model.with_units(least_slow_var=least_slow_var)
    learned = tuple(part for part in NOISE_PARTS if part in parts)
    if "slow" in learned and least_slow_var.any():
        shared = residuals.state_error(model, data, estimate.mean)
        model = model.with_units(
            shared_var=shared / model.scaling.state_scale**2, error_floor=shared
        )
    if model.sensor.parameters:
        learned += ("parameters",)
        model = model.with_units(parameter_step=_parameter_steps(model, data, estimate))
    model = replace(model, design=model.design._replace(learned=learned, slow="slow" in learned))

    mean, variance = np.asarray(estimate.mean), np.einsum("tii->ti", estimate.cov)
    resolution = np.median(variance, 0) / model.scaling.state_scale**2
    model = model.with_units(resolution=np.clip(resolution, 1e-12, 1))
    model = model.with_units(velocity_scale=_rough_speed(model, data, mean))
    if data.states is not None:
        mean = np.where(np.isfinite(data.states), data.states, mean)
    track = np.hstack([mean, variance])
    if len(data.lengths) >= _MANY_RECORDINGS:
        track[np.cumsum(data.lengths) - data.lengths] = np.nan
    params = recursion.initial_params(key, model)
    noise = jnp.log(model.units.velocity_scale / 4)
    params["motion"] |= {"state": noise, "velocity": noise}
    track = np.pad(track, [(0, len(whole.rows.y) - len(track)), (0, 0)], constant_values=np.nan)
    return model.with_params(params), whole._replace(track=track)


def _enough_to_track(model: Model, data: Recordings) -> Recordings:
    """Where every window is a whole recording, none needs a track, and a sample gives the units."""
    if len(data.lengths) < _MANY_RECORDINGS or data.lengths.max() > model.method.window:
        return data
    ends = np.cumsum(data.lengths)
    count = max(int((ends <= _ROUGH_VALUES / model.sensor.state_dim).sum()), _MANY_RECORDINGS)
    rows, states = jax.tree.map(lambda part: part[: ends[count - 1]], (data.rows, data.states))
    return Recordings(rows, states, data.lengths[:count])


def choose_windows(rng: np.random.Generator, model: Model, pool: Windows) -> tuple[Windows, int]:
    """As many as settle a few parameters, and their length. Up to half are labelled ones.

    They are long, since within a short one any velocity looks constant.
    """
    cost = max(model.sensor.state_dim / 5, len(model.scaling.y_scale) / 16, 1)
    budget = _STEPS / cost
    length = int(min((pool.end - pool.lowest).max(), budget // 4, _LONGEST))
    stride = max(length // model.method.window, 1)
    pool = pool.take((pool.start - pool.lowest) // model.method.window % stride == 0)
    count, order = int(min(budget // length, 32)), rng.permutation(len(pool.start))
    first = order[pool.labelled[order]][: count // 2]
    return pool.take(np.concatenate([first, order[~np.isin(order, first)]])[:count]), length


def fit(key: Array, model: Model, batch: Batch) -> tuple[Model, float]:
    """The fitted model, with the units that a network needs, and its loss.

    Resilient backpropagation follows the gradient's signs with a step size for each parameter,
    so a variance can fall by many powers of ten in a few iterations.
    """
    flat, unravel = ravel_pytree(model.params)
    values, pace = np.asarray(flat), np.asarray(ravel_pytree(_first_steps(model.params))[0])
    lined = _without_particles(model)
    evaluate = jit_small_matrices(_evaluate)
    # A velocity that died within a step could not be revived, by the network or in use.
    limits = jax.tree.map(lambda leaf: np.full(leaf.shape, np.inf), model.params)
    limits["motion"]["damping"][:] = 0
    highest = np.asarray(ravel_pytree(limits)[0])
    previous, best, losses = np.zeros_like(values), None, []
    for iteration in range(_ITERATIONS):
        value, gradient, sizes = jax.device_get(evaluate(key, lined, values, batch))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            if best is None:
                raise FloatingPointError(
                    "the likelihood is not finite. Most likely h or its derivative is not finite "
                    "near the state (a square root, logarithm, norm or division at zero)"
                )
            values, pace, previous = (values + best[1]) / 2, pace / 2, 0 * previous
            continue
        if best is None or value < best[0]:
            best = value, values, sizes
        losses.append(best[0])
        if len(losses) > 15 and losses[-11] - losses[-1] < _SETTLED * (1 + iteration / 10):
            break
        agreement = np.sign(gradient) * previous
        pace = np.minimum(pace * np.where(agreement > 0, 1.2, np.where(agreement < 0, 0.5, 1)), 1)
        previous = np.where(agreement < 0, 0, np.sign(gradient))
        values = np.clip(values - pace * previous, -16, highest).astype(values.dtype)
    assert best is not None
    return _with_found_units(
        model.with_params(unravel(jnp.asarray(best[1]))), batch, *best[2]
    ), float(best[0])


def _evaluate(key: Array, model: Model, values: Array, batch: Batch) -> tuple[Array, Array, Any]:
    unravel = ravel_pytree(model.params)[1]
    assert model.method.num_particles is not None
    draws = recursion.draws_at(
        key, jnp.arange(len(batch.weight)), model, model.method.num_particles
    )

    def objective(values: Array) -> tuple[Array, tuple[Array, Array]]:
        current = model.with_params(unravel(values))
        value, _, sizes = motion_objective(current, start_memory(current, batch), batch, draws)
        return value, sizes

    (value, sizes), gradient = jax.value_and_grad(objective, has_aux=True)(values)
    return value, gradient, sizes


def _without_particles(model: Model) -> Model:
    """The Kalman update alone is near enough to fit a few parameters, and faster."""
    return replace(
        model, design=model.design._replace(method=replace(model.method, update="linear"))
    )


def _first_steps(params: Params) -> Params:
    def step(path: Any, leaf: Array) -> Array:
        return jnp.full_like(leaf, 0.4 if path[0].key == "motion" else 0.1)

    return jax.tree.map_with_path(step, params)


def _first_units(model: Model, data: Recordings) -> Units:
    rows, size = data.rows, model.sensor.state_dim
    time_step = 1.0
    if rows.dt is not None:
        later = np.delete(rows.dt, np.cumsum(data.lengths) - data.lengths)
        if not (later > 0).any():
            raise ValueError("dt is zero at every step, so there is no motion to learn")
        time_step = np.median(later[later > 0])
    units = Units(
        time_step=np.asarray(time_step),
        noise_std=np.sqrt(np.median(rows.noise_var, 0)) * np.ones(rows.y.shape[1]),
        least_slow_var=np.zeros(rows.y.shape[1]),
        shared_var=np.zeros(size),
        parameter_step=np.zeros(0),
        velocity_scale=np.full(size, 0.1),
        drift_scale=np.ones(2 * size),
        resolution=np.full(size, 0.01),
        reach=np.ones(2 * size + len(model.scaling.input_scale) + 1),
        num_steps=np.isfinite(rows.y).any(1).sum(),
        error_factor=np.ones(size),
        error_floor=np.zeros(size),
        network_gain=np.zeros(()),
    )
    return jax.tree.map(lambda value: np.asarray(value, rows.y.dtype), units)


def _with_found_units(
    model: Model, batch: Batch, velocity: np.ndarray, variance: np.ndarray
) -> Model:
    size, real = model.sensor.state_dim, batch.weight > 0
    velocity, variance = (np.moveaxis(part, 1, -1)[real] for part in (velocity, variance))
    variance = np.median(variance, 0)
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


def with_reach(model: Model, data: Recordings) -> Model:
    """Note how far the training data went, since the network knows nothing beyond."""
    rows, scaling, size = data.rows, model.scaling, model.sensor.state_dim
    assert data.track is not None
    place = (data.track[:, :size] - scaling.state_centre) / scaling.state_scale
    reach = [np.nanquantile(np.abs(place), 0.999, 0), np.zeros(size)]
    if rows.inputs is not None:
        reach.append(np.abs(rows.inputs - scaling.input_centre).max(0) / scaling.input_scale)
    reach = [np.clip(1.2 * part, least, 8) for part, least in zip(reach, (3, 6, 4), strict=False)]
    longest = 1 if rows.dt is None else np.quantile(rows.dt, 0.995) / model.units.time_step
    return model.with_units(reach=np.concatenate([*reach, [1.2 * max(longest, 1)]]))


def _rough_speed(model: Model, data: Recordings, track: np.ndarray) -> np.ndarray:
    """Per usual step, in standard units. It is taken over a few steps, to see past the noise."""
    lag = int(min(5, data.lengths.max() - 1))
    sequence = np.repeat(np.arange(len(data.lengths)), data.lengths)
    if lag == 0:
        raise ValueError("every sequence has a single step, so there is no motion to learn")
    moves = wrap(jnp.asarray(track[lag:] - track[:-lag]), model.sensor.state_angles)
    moves = np.abs(np.asarray(moves)[sequence[lag:] == sequence[:-lag]])
    return np.clip(np.quantile(moves, 0.75, 0) / lag / model.scaling.state_scale, 1e-6, 1)


def _parameter_steps(model: Model, data: Recordings, estimate: Estimate) -> np.ndarray:
    values, unravel = ravel_pytree(jax.tree.map(jnp.asarray, model.sensor.parameters))
    index = np.linspace(0, len(data.rows.y) - 1, 256).astype(int)
    context = None if data.rows.context is None else data.rows.context[index]

    def measure(values: Array) -> Array:
        sensor = replace(model.sensor, parameters=unravel(values))
        return jax.vmap(sensor.measure)(estimate.mean[index], context) / model.units.noise_std[None]

    slopes = np.nan_to_num(np.asarray(jax.jit(jax.jacfwd(measure))(values)), posinf=0, neginf=0)
    effect = np.sqrt(np.mean(slopes**2, 0)).max(0)
    return np.where(effect > 0, 1 / np.maximum(effect, 1e-30), 0)
