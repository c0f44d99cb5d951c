"""Score a model on held-out windows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import axes
from .._core.compiling import jit_small_matrices
from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.row import Row
from .._grid import objective as grid_objective
from .._inference.engines import GridMemory, Memory, MotionMemory, engine
from .._motion import loss as motion_loss
from . import objective
from .objective import Batch

# Nats in all: odds of 20 to 1. A tiny gain can be steady by chance, and hide a large harm.
_LEAST_EVIDENCE = 3.0


class Validation(NamedTuple):
    loss: Array
    estimate: Estimate  # (T, ..., B)
    scores: Array | None  # (T, B), with a motion model


@jit_small_matrices
def validate(key: Array, model: Model, batch: Batch) -> Validation:
    model, run = objective.with_learned_noise(model), engine(model)
    assert model.method.filter_particles is not None
    draws = run.draws_at(key, jnp.arange(len(batch.weight)), model, model.method.filter_particles)

    def step(
        memory: Memory, data: tuple[Row, Array, Array | None]
    ) -> tuple[Memory, tuple[Estimate, Array | None]]:
        row, draw, state = data
        memory, estimate = run.advance(model, memory, row, draw)
        if not isinstance(memory, MotionMemory):
            return memory, (estimate, None)
        return memory, (estimate, motion_loss.score(model, memory, estimate.log_likelihood, state))

    start = objective.start_memory(model, batch)
    if isinstance(start, GridMemory):
        loss, _, estimate = grid_objective.loss(model, start, *batch[:3], draws)
        return Validation(loss, estimate, None)
    memory: Memory = start
    _, results = jax.lax.scan(step, memory, (batch.rows, draws, batch.states))
    estimate, scores = results
    if model.design.law:
        loss = -jnp.sum(jnp.where(batch.weight > 0, batch.weight * estimate.log_likelihood, 0))
    elif scores is None:
        loss = objective.weighted_loss(model, batch, estimate.prior, estimate.log_likelihood, draws)
    else:
        loss = -jnp.sum(jnp.where(batch.weight > 0, batch.weight * scores, 0))
    return Validation(loss, jax.vmap(axes.with_full_covariances)(estimate), scores)


def supported_gain(before: ArrayLike, after: ArrayLike, steps: np.ndarray) -> float:
    """How much better the scores `after` are on those steps, or zero if chance could explain it."""
    gains = (np.asarray(after, float) - np.asarray(before, float))[steps]
    is_sure = is_surely_positive(gains, standard_errors=2) and gains.sum() > _LEAST_EVIDENCE
    return float(gains.mean()) if is_sure else 0.0


def is_surely_positive(samples: np.ndarray, standard_errors: float) -> bool:
    """Whether the mean of independent `samples` lies so far above zero."""
    count = len(samples)
    return count > 1 and samples.mean() > standard_errors * samples.std(ddof=1) / np.sqrt(count)
