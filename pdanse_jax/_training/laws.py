"""Fit a large state's law of motion by expectation-maximisation, and keep it if it is the better.

Each round draws trajectories from the smoother, and regresses their steps on their states.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.gaussian import Gaussian
from .._core.model import Design, Model
from .._law import recursion
from .._update.log_scores import log_density
from . import sparse_regression
from .loop import Trained
from .objective import Batch
from .validation import Validation, supported_gain, validate
from .windows import Windows

_ROUNDS = 32, 128  # the fewest and the most; a small state can afford more
_STEPS = 8000  # in each round, for twenty states; fewer for more
_MOMENTUM = 0.8  # the drawn steps mostly obey the old law, so each round moves only a little
_ALIKE = 0.1  # each round's pull towards independent noises of one size, for what is barely seen
_ASTRAY = 1e3  # usual spreads: the rounds have diverged, and the regression would be singular
_SETTLING = 5  # steps at the start of a window, whose states are hardly known


class _Drawn(NamedTuple):
    """Mirrored pairs of trajectories (T, 2, m, B), and sums that give the noise's gradient."""

    states: Array
    observed: Array  # (m, m): of the squared gradient in the prior's mean
    expected: Array  # (m, m): of what that would be if the noise were right
    log_likelihood: Array


def better_of(
    key: Array,
    rng: np.random.Generator,
    rival: Trained,
    pool: Windows,
    gather: Callable[[Windows], Batch],
    start: Model | None,
) -> Trained:
    """`rival`, or a law in its place if that does better on the held-out windows."""
    if rival.model.noise is not None and rival.model.noise.skips_repeats.any():
        return rival  # a law would take the repeats for measurements
    held_out = rival.held_out
    try:
        first = _first(key, rival.model, start)
        model = _fitted(key, rng, first, pool, len(held_out.weight), gather)
        found = jax.block_until_ready(validate(key, model, held_out))
    except KeyboardInterrupt:
        return rival._replace(interrupted=True)
    before, after = (_scores(one, held_out) for one in (rival.validation, found))
    if supported_gain(before, after, held_out.weight > 0) > 0:
        return rival._replace(model=model, validation=found)
    return rival


def _first(key: Array, rival: Model, start: Model | None) -> Model:
    method = replace(rival.method, motion=False, covariance="full")
    design = Design(method, False, rival.design.learned_noise, law=True)
    model = Model({}, rival.scaling._replace(units=None), rival.sensor, design)
    params = recursion.initial_params(key, model)
    if start is None or not start.design.law:
        return model.with_params(params)
    # With the old noise, the drawn trajectories would follow the old law too closely to correct it.
    return model.with_params(start.params | {"noise": params["noise"]})


def _fitted(
    key: Array,
    rng: np.random.Generator,
    model: Model,
    pool: Windows,
    length: int,
    gather: Callable[[Windows], Batch],
) -> Model:
    scaling, params = jax.device_get((model.scaling, model.params))
    size, dtype = len(scaling.state_scale), scaling.state_scale.dtype
    count = max(round(_STEPS * min(20 / size, 1) ** 0.5 / length), 1)
    rough, law = (sparse_regression.from_terms(params[name]) for name in ("rough", "change"))
    velocity, average = np.zeros_like(law), np.zeros_like(law)
    rounds = int(np.clip(1000 / size, *_ROUNDS))
    averaged = rounds // 3
    for index in range(rounds):
        batch = gather(pool.take(rng.permutation(len(pool.start))[:count]))
        round_key = jax.random.fold_in(key, index)
        drawn = jax.device_get(_draw(round_key, model.with_params(params), batch))
        both = (_steps(model, batch, drawn.states[:, side]) for side in range(2))
        before, changes = map(np.concatenate, zip(*both, strict=True))
        is_sound = all(np.isfinite(part).all() for part in drawn)
        if len(changes) == 0 or not is_sound or np.abs(before).max() > _ASTRAY:
            break

        rough = sparse_regression.refitted(rough, before, changes)
        halfway = before.copy()
        halfway[:, 1 : 1 + size] += sparse_regression.evaluated(rough, before) / 2
        fitted = sparse_regression.refitted(law, halfway, changes)
        velocity = np.where((law != 0) & (fitted != 0), _MOMENTUM * velocity, 0)
        law, velocity = fitted + velocity, velocity + (fitted - law) * (law != 0)
        average += law * (index >= rounds - averaged) / averaged
        params = {
            "rough": sparse_regression.as_terms(rough),
            "change": sparse_regression.as_terms(average if index == rounds - 1 else law),
            "noise": _better_noise(params["noise"], drawn, len(changes) // 2).astype(dtype),
            "usual_mean": before[:, 1 : 1 + size].mean(0),
            "usual_var": before[:, 1 : 1 + size].var(0) + np.diag(params["noise"]),
            "reach": 1.5 * np.abs(before[:, 1:]).max(0),
        }
    return model.with_params(params)


def _is_used(batch: Batch) -> Array | np.ndarray:
    """(T, B): the steps that are learned from. Each leads from the one before."""
    length = len(batch.weight)
    return (batch.weight > 0) & (np.arange(length) > min(_SETTLING, length // 4))[:, None]


def _steps(model: Model, batch: Batch, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step: one, the state before it and its inputs; and the state's change."""
    scaling, used = jax.device_get(model.scaling), _is_used(batch)[1:]
    before, after = (np.moveaxis(part, 1, 2)[used] for part in (states[:-1], states[1:]))
    columns = [np.ones_like(before[:, :1]), before]
    if batch.rows.inputs is not None:
        inputs = np.moveaxis(batch.rows.inputs[1:], 1, 2)[used]
        columns.append((inputs - scaling.input_centre) / scaling.input_scale)
    return np.hstack(columns), after - before


def _better_noise(noise: np.ndarray, drawn: _Drawn, count: int) -> np.ndarray:
    """The usual step, which is tiny for a small noise, and then a bolder one in its sizes."""
    noise, observed, expected = (np.asarray(part, float) for part in (noise, *drawn[1:3]))
    sizes = np.diag(noise @ observed) / np.maximum(np.diag(noise @ expected), 1e-30)
    scale = np.sqrt(np.clip(sizes, 0.5, 2))
    noise = (noise + noise @ (observed - expected) @ noise / count) * np.outer(scale, scale)
    alike = np.diag(np.sqrt(np.diag(noise) * np.median(np.diag(noise))) + 1e-12)
    return (1 - _ALIKE) * (noise + noise.T) / 2 + _ALIKE * alike


@jax.jit
def _draw(key: Array, model: Model, batch: Batch) -> _Drawn:
    size, (length, count) = model.sensor.state_dim, batch.weight.shape
    traces = jax.lax.scan(
        lambda memory, now: recursion.trace(model, memory, *now),
        recursion.blank_memory(model, count),
        (batch.rows, batch.states),
    )[1]
    eye = jnp.eye(size, dtype=traces.shift.dtype)

    def step(
        later: tuple[Array, Gaussian, Array, Array], data: tuple[recursion.Trace, Array, Array]
    ) -> tuple[tuple[Array, Gaussian, Array, Array], Array]:
        (z, smoothed, observed, expected), (now, draw, used) = later, data
        mirrored = jnp.stack([z, 2 * smoothed.mean - z])
        states = now.memory.mean[None] + mirrored @ now.memory.factor.T
        e, smoothed = recursion.step_back(now, smoothed)
        pull = used * now.whitener.T @ e.mean
        observed += jnp.outer(pull, pull)
        expected += used * now.whitener.T @ (eye - e.cov) @ now.whitener
        spread = jnp.linalg.cholesky((1 + 1e-4) * eye - now.coupling.T @ now.coupling)
        earlier = now.coupling.T @ (now.shift + now.narrowing @ z) + spread @ draw
        return (earlier, smoothed, observed, expected), states

    def one(traces: recursion.Trace, draws: Array, used: Array) -> tuple[Array, Array, Array]:
        last = draws[0], Gaussian(0 * eye[0], eye), 0 * eye, 0 * eye
        sums, states = jax.lax.scan(step, last, (traces, draws[1:], used), reverse=True)
        return states, *sums[2:]

    draws = jax.random.normal(key, (length + 1, size, count), eye.dtype)
    with jax.default_matmul_precision("highest"):
        states, observed, expected = jax.vmap(one, -1, -1)(
            traces, draws, jnp.asarray(_is_used(batch))
        )
    return _Drawn(states, observed.sum(-1), expected.sum(-1), traces.estimate.log_likelihood.mean())


def _scores(found: Validation, batch: Batch) -> Array:
    """log p(y | the past), and where there is a label, log p(label | y and the past)."""
    estimate = found.estimate
    if batch.states is None:
        return estimate.log_likelihood
    density = jax.vmap(lambda *parts: log_density(Gaussian(*parts[:2]), parts[2], ()))
    return estimate.log_likelihood + jax.jit(density)(estimate.mean, estimate.cov, batch.states)
