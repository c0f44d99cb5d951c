"""The grid filter's training loss. Arrays are (T, ..., B)."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Estimate, Gaussian
from .._core.model import Model
from .._core.row import Row
from . import passes, recursion, update
from .recursion import Memory

# A filter's errors persist from step to step, unlike its innovations, so labels are a noisy guide.
# They count for little, except on a variable that no channel sees.
_SEEN_SHARE, _UNSEEN_SHARE = 0.002, 0.2
# Beyond this many values in a step's passes, the backward pass recomputes them.
_MOST_KEPT = 2**20


def loss(
    model: Model, memory: Memory, rows: Row, states: Array | None, weight: Array, draws: Array
) -> tuple[Array, Memory, Estimate]:
    """The steps' losses, summed with `weight`, the memory after the last, and the estimates.

    Every step scores its measurements, and labels add the prior's density at them.
    """
    unseen = model.scaling.state_obscurity > 0
    label_weight = model.method.label_weight * jnp.where(unseen, _UNSEEN_SHARE, _SEEN_SHARE)

    def one_step(
        memory: Memory, now: tuple[Row, Array | None, Array]
    ) -> tuple[Memory, tuple[Array, Estimate]]:
        row, labels, draws = now
        memory, estimate, score = recursion.step(model, memory, row, draws)
        if labels is not None:
            score = jnp.zeros_like(score) if model.method.supervised_only else score
            score += jnp.sum(label_weight[:, None] * _log_density(estimate.prior, labels), 0)
        return memory, (score, estimate)

    start = recursion.opened(memory, draws.shape[-1])
    kept = start.members.size * len(passes.plan(recursion.layout_of(model)).slot)
    body = jax.checkpoint(one_step, prevent_cse=False) if kept > _MOST_KEPT else one_step
    end, by_step = jax.lax.scan(body, start, (rows, states, draws))
    scores, estimates = by_step
    # Batches are small, so playing down the labelled windows in them would waste a good part.
    real = weight > 0
    value = -jnp.where(real, scores, 0).sum() * weight.sum() / jnp.maximum(real.sum(), 1)
    return value, recursion.closed(end, memory.members.shape[2]), estimates


def _log_density(prior: Gaussian, labels: Array) -> Array:
    known = jnp.isfinite(labels)
    squares = jnp.where(known, labels - prior.mean, 0) ** 2 / prior.cov
    terms = math.log(2 * math.pi) + jnp.log(prior.cov) + update.softened(squares)
    return -jnp.where(known, terms, 0) / 2
