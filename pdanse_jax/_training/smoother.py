"""Train the smoother of a network alone: a filter for the reversed data, and then their join."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._core import linalg
from .._core.compiling import jit_small_matrices
from .._core.gaussian import Gaussian
from .._core.model import Model, Params
from .._recurrent import recursion, smoothing
from .._recurrent.smoothing import Side
from .._update.particles import full_cov
from . import objective, optimizers
from .objective import Batch
from .trainer import Trainer
from .windows import Recordings, Windows

_MOST_STEPS = 250_000  # of the recordings
_BATCH_SIZE, _ROUNDS, _LONGEST_ROUND = 256, 12, 250
_SHAPE_PULL, _MEAN_PULL = 0.5, 0.1  # times the method's anchoring

# Single time steps, along the last axis: both filters' sides, and a batch of length one.
Examples = tuple[Side, Side, Batch]


def with_smoother(trainer: Trainer, model: Model, data: Recordings) -> tuple[Model, bool]:
    """The trained `model` with a smoother, and whether Ctrl-C cut that short."""
    params = jax.jit(smoothing.initial_params)(trainer.key, model)
    total = len(data.rows.y)
    first, second = (_mirrored(part, total, trainer.length) for part in trainer.split)
    backwards = replace(trainer, split=(first, second), checkpoint=None)
    assert model.method.steps is not None
    # The join makes up for a rougher backward filter.
    method = replace(model.method, steps=-(-model.method.steps // 2))
    backward = model.with_method(method).with_params(params["backward"])
    trained = backwards.train(backward, _reversed(model, data))
    params["backward"] = trained.model.params
    model = Model(
        model.params | {"smoother": params},
        model.scaling,
        model.sensor,
        model.design._replace(smoother=True),
    )
    training, held_out = (_examples(trainer, model, data, part) for part in trainer.split)
    join = _trained_join(trainer.key, model, training, held_out)
    return _with_join(model, join), trained.interrupted


def _reversed(model: Model, data: Recordings) -> Recordings:
    if data.rows.inputs is not None:
        inputs = np.roll(data.rows.inputs, -1, axis=0)
        inputs[np.cumsum(data.lengths) - 1] = model.scaling.input_centre
        data = data._replace(rows=data.rows._replace(inputs=inputs))
    return jax.tree.map(lambda part: part[::-1], data)


def _mirrored(windows: Windows, total: int, length: int) -> Windows:
    start = total - np.minimum(windows.start + length, windows.end)
    return Windows(start, total - windows.end, total - windows.lowest, windows.labelled)


def _examples(trainer: Trainer, model: Model, data: Recordings, windows: Windows) -> Examples:
    order = np.random.default_rng(trainer.seed).permutation(len(windows.start))
    order = order[np.argsort(~windows.labelled[order], kind="stable")]
    batch = trainer.gather(data, windows.take(order[: max(_MOST_STEPS // trainer.length, 1)]))
    past, future = _sides(trainer.key, model, batch)
    real = batch.weight > 0
    past, future, batch = jax.tree.map(
        lambda part: np.moveaxis(np.asarray(part), 0, -2)[..., real], (past, future, batch)
    )
    return past, future, jax.tree.map(lambda part: part[None], batch)


@jit_small_matrices
def _sides(key: Array, model: Model, batch: Batch) -> tuple[Side, Side]:
    length, count = batch.weight.shape
    assert model.method.filter_particles is not None
    draws = recursion.draws_at(key, jnp.arange(length), model, model.method.filter_particles)
    traces = jax.lax.scan(
        lambda memory, now: smoothing.trace(model, memory, *now),
        recursion.blank_memory(model, count),
        (batch.rows, draws),
    )[1]
    future = smoothing.from_the_end(model, traces, lambda _trace, side, _informed: side)
    return Side(traces.estimate.prior, traces.hidden), future


def _with_join(model: Model, join: Params) -> Model:
    return model.with_params(model.params | {"smoother": model.params["smoother"] | {"join": join}})


def _loss(key: Array, model: Model, examples: Examples, join: Params) -> Array:
    past, future, batch = examples
    assert model.method.num_particles is not None
    draws = recursion.draws_at(key, jnp.arange(1), model, model.method.num_particles)
    prior = smoothing.joined(_with_join(model, join), past, future)
    batch = batch._replace(weight=batch.weight / batch.weight.sum())
    value = objective.prior_loss(model, batch, jax.tree.map(lambda part: part[None], prior), draws)
    return value + model.method.anchoring * _departure(prior, past.prior).mean()


def _departure(joined: Gaussian, past: Gaussian) -> Array:
    """The two terms of their Kullback-Leibler divergence, weighted, but for a constant.

    Along a direction that the sensor does not see, nothing else holds the join.
    """
    inverse = linalg.cholesky(full_cov(past))[1]
    moved = linalg.matvec(inverse, joined.mean - past.mean)
    spread = linalg.cholesky(linalg.sandwich(inverse, full_cov(joined)))[0]
    reshaped = jnp.sum(spread**2, 1) - 2 * jnp.log(linalg.diagonal(spread))
    return jnp.sum(_SHAPE_PULL * reshaped + _MEAN_PULL * moved**2, 0) / 2


@jit_small_matrices
def _trained_join(key: Array, model: Model, training: Examples, held_out: Examples) -> Params:
    """The weights that do best on `held_out`, of which the first are the forward filter's equal."""
    assert model.method.steps is not None
    each = min(-(-model.method.steps // _ROUNDS), _LONGEST_ROUND)
    optimizer = optax.apply_if_finite(
        optimizers.adamw(replace(model.method, steps=each * _ROUNDS)), each * _ROUNDS
    )
    count = training[2].weight.shape[-1]
    training = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), training)

    def step(
        state: tuple[Params, optax.OptState], key: Array
    ) -> tuple[tuple[Params, optax.OptState], None]:
        choice, noise = jax.random.split(key)
        index = jax.random.randint(choice, (_BATCH_SIZE,), 0, count)
        examples = jax.tree.map(lambda part: jnp.moveaxis(part[index], 0, -1), training)
        gradient = jax.grad(partial(_loss, noise, model, examples))(state[0])
        updates, inner = optimizer.update(gradient, state[1], state[0])
        return (optax.apply_updates(state[0], updates), inner), None

    def one_round(
        state: tuple[Params, optax.OptState], keys: Array
    ) -> tuple[tuple[Params, optax.OptState], Params]:
        return jax.lax.scan(step, state, keys)[0], state[0]

    join = model.params["smoother"]["join"]
    keys = jax.random.split(key, (_ROUNDS, each))
    (last, _), earlier = jax.lax.scan(one_round, (join, optimizer.init(join)), keys)
    candidates = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    best = jnp.nanargmin(jax.lax.map(partial(_loss, key, model, held_out), candidates))
    return jax.tree.map(lambda part: part[best], candidates)
