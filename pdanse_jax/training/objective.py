"""The training loss over a batch of windows. Arrays are (T, ..., B)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import bounds, linalg, recursion
from .. import prior as priors
from ..gaussian import Gaussian
from ..likelihood import channel_variances, observe
from ..model import Model
from ..networks import GAIN
from ..recursion import Memory, Row
from ..update import prior_factor, to_states
from .derivatives import differentiable
from .open_loop import unroll


class Batch(NamedTuple):
    rows: Row
    states: Any  # (T, m, B) with NaN where unknown, or None
    weight: Any  # (T, B): each step's share of the loss; zero on padding
    hidden: Any  # (T, B): the loss sees this step's measurement but the network does not; or None


def with_learned_noise(model: Model) -> Model:
    """The model with its sensor's noise set from the parameters, where that is being learned."""
    if "log_noise" not in model.params:
        return model
    params = dict(model.params)
    noise_var = channel_variances(model.sensor) * jnp.exp(GAIN * params.pop("log_noise"))
    sensor = jax.tree.map(lambda _: noise_var, model.sensor)
    return Model(params, model.scaling, sensor, model.design)


def loss(model: Model, memory: Memory, batch: Batch, draws: Array) -> tuple[Array, Memory]:
    """The weighted sum of the steps' losses, and the memory after the last step."""
    model = with_learned_noise(model)
    if model.method.feedback or model.method.bound == "weighted":
        memory, (prior, evidence) = jax.lax.scan(
            lambda memory, step: _filter_step(model, memory, *step),
            memory,
            (batch.rows, batch.hidden, draws),
        )
    else:
        memory, prior = unroll(model, memory, batch.rows, batch.hidden)
        evidence = None
    return weighted_loss(model, batch, prior, evidence, draws), memory


def weighted_loss(
    model: Model, batch: Batch, prior: Gaussian, evidence: Array | None, draws: Array
) -> Array:
    """Labelled steps score the prior at the label, the others the measurement."""
    method = model.method
    if method.bound == "jensen":
        evidence = jax.vmap(lambda *step: _jensen(model, *step))(prior, batch.rows, draws)
    assert evidence is not None
    score = jnp.zeros_like(evidence) if method.supervised_only else evidence
    if batch.states is not None:
        angles = model.sensor.state_angles
        density = jax.vmap(lambda *step: bounds.log_density(*step, angles))(prior, batch.states)
        score = jnp.where(jnp.isfinite(batch.states).all(1), 0, score) + method.label_weight * density
    return -jnp.sum(jnp.where(batch.weight > 0, batch.weight * score, 0))


def _jensen(model: Model, prior: Gaussian, row: Row, draws: Array) -> Array:
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    return bounds.mean_log_likelihood(prior, likelihood, draws[..., None])


def _filter_step(
    model: Model, memory: Memory, row: Row, hidden: Array | None, draws: Array
) -> tuple[Memory, tuple[Gaussian, Array]]:
    memory, prior = recursion.predict(model, memory, row.inputs)
    fixed_model, fixed_prior = jax.lax.stop_gradient((model, prior))
    likelihood = observe(fixed_model.sensor, row.y, row.noise_var, row.context)
    update, surprised = recursion.measure(fixed_model, fixed_prior, likelihood, draws, memory.surprised)
    posterior, evidence = differentiable(prior, update)
    if model.design.learned_noise:
        evidence = evidence + _noise_derivative(model, row, Gaussian(update.mean, update.cov))
    if priors.X("ENT", 0):
        v = priors._variances(prior)
        e = priors.X("ENT", 0) * jnp.log(v).sum(0) / 2
        evidence = evidence + e - jax.lax.stop_gradient(e)

    y = row.y
    if hidden is not None:
        y = jnp.where(hidden[None], jnp.nan, y)
        posterior = jax.tree.map(
            lambda before, after: jnp.where(jnp.broadcast_to(hidden, after.shape), before, after),
            prior,
            posterior,
        )
    memory = recursion.absorb(model, memory._replace(surprised=surprised), y, prior, posterior)
    return memory, (prior, evidence)


def _noise_derivative(model: Model, row: Row, posterior: Gaussian) -> Array:
    """Zero, with log p(y)'s derivative in the noise: the posterior mean of log p(y | x)'s."""
    size = len(posterior.mean)
    axes = np.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])
    points = linalg.trailing(jnp.asarray(axes, posterior.mean.dtype), 3)
    states = to_states(posterior.mean, prior_factor(posterior), points)
    expected = observe(model.sensor, row.y, None, row.context).log_prob(states).mean(0)
    return expected - jax.lax.stop_gradient(expected)
