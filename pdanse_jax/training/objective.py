"""The training loss over a batch of windows. Arrays are (T, ..., B)."""

from dataclasses import replace
from functools import partial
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
from ..update import prior_factor, to_states, variances
from ..sensor import wrap
from .derivatives import differentiable
from .open_loop import unroll

# Recovery is slow, and one lost window makes the whole batch pay. In training it is tried only on
# every so many steps, and after two surprises in a row.
_RECOVERY_PERIOD = int(priors.X('RP',5))
_LOST = 20.0  # nats below the likelihood's peak, besides one for each channel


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
            (batch.rows, batch.hidden, draws, np.arange(len(draws)) % _RECOVERY_PERIOD == 0),
        )
    else:
        memory, prior = unroll(model, memory, batch.rows, batch.hidden)
        evidence = None
    value = weighted_loss(model, batch, prior, evidence, draws)
    if model.method.anchoring > 0:
        penalty = jnp.sum(batch.weight * jax.vmap(partial(_divergence, model))(prior))
        value = value + model.method.anchoring * (penalty - jax.lax.stop_gradient(penalty))
    return value, memory


def weighted_loss(
    model: Model, batch: Batch, prior: Gaussian, evidence: Array | None, draws: Array
) -> Array:
    """Labelled steps score the prior at the label, the others the measurement."""
    method = model.method
    if method.bound == "jensen":
        evidence = jax.vmap(lambda *step: _jensen(model, *step))(prior, batch.rows, draws)
    else:
        assert evidence is not None
        evidence = jax.vmap(partial(_softened, model))(batch.rows, evidence)
    score = jnp.zeros_like(evidence) if method.supervised_only else evidence
    if batch.states is not None:
        angles = model.sensor.state_angles
        density = jax.vmap(lambda *step: bounds.log_density(*step, angles))(prior, batch.states)
        score = (
            jnp.where(jnp.isfinite(batch.states).all(1), 0, score) + method.label_weight * density
        )
    return -jnp.sum(jnp.where(batch.weight > 0, batch.weight * score, 0))


def _divergence(model: Model, prior: Gaussian) -> Array:
    """How far each component's prior is from the state's long-run distribution, in nats.

    A little of this decides what the measurements leave open: there the prior stays wide and in
    the usual range, instead of drifting off with false confidence.
    """
    centre, scale = model.scaling.state_centre[:, None], model.scaling.state_scale[:, None]
    away = wrap(prior.mean - centre, model.sensor.state_angles, axis=0) / scale
    ratio = variances(prior) / scale**2
    X = priors.X
    beyond = jnp.maximum(jnp.abs(away) - X("WALL", 1.5), 0)
    ratio = ratio
    return jnp.sum(X("WW", 100) * beyond**2 + X("KL", 3) * model.scaling.state_obscurity[:, None] * (away**2 + ratio - jnp.log(ratio)), 0) / 2


def _softened(model: Model, row: Row, evidence: Array) -> Array:
    """log p(y), but falling only logarithmically once the track is lost. Its gradient is kept.

    Otherwise one such step would outweigh all the others when weights are compared.
    """
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    peak, value = jax.lax.stop_gradient((likelihood.log_peak.sum(0), evidence))
    limit = _LOST + likelihood.seen.sum(0).astype(value.dtype)
    softened = peak - limit * (1 + jnp.log(jnp.maximum((peak - value) / limit, 1)))
    return jnp.where(peak - value > limit, softened, value) + (evidence - value)


def _jensen(model: Model, prior: Gaussian, row: Row, draws: Array) -> Array:
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    return bounds.mean_log_likelihood(prior, likelihood, draws[..., None])


def _filter_step(
    model: Model, memory: Memory, row: Row, hidden: Array | None, draws: Array, may_recover: Array
) -> tuple[Memory, tuple[Gaussian, Array]]:
    memory, prior, unexplained = recursion.predict(model, memory, row.inputs)
    fixed_model, fixed_prior = jax.lax.stop_gradient((model, prior))
    likelihood = observe(fixed_model.sensor, row.y, row.noise_var, row.context)
    update, surprised = recursion.measure(
        fixed_model, fixed_prior, likelihood, draws, memory.surprised & may_recover
    )
    posterior, evidence = differentiable(prior, update)
    fixed = jax.lax.stop_gradient(evidence)
    lost = surprised.reshape(-1, len(fixed)).any(0)
    evidence = fixed + jnp.where(lost, priors.X("LW", 0.1), 1) * (evidence - fixed)
    pen = priors.X("VQ", 10) * model.method.anchoring * unexplained.sum(0)
    evidence = evidence - pen + jax.lax.stop_gradient(pen)
    if model.design.learned_noise:
        evidence = evidence + _noise_derivative(model, row, Gaussian(update.mean, update.cov))

    y = row.y
    if hidden is not None:
        y = jnp.where(hidden[None], jnp.nan, y)
        posterior = jax.tree.map(
            lambda before, after: jnp.where(jnp.broadcast_to(hidden, after.shape), before, after),
            prior,
            posterior,
        )
    memory = recursion.absorb(model, memory._replace(surprised=surprised), y, (prior, posterior))
    return memory, (prior, evidence)


def _noise_derivative(model: Model, row: Row, posterior: Gaussian) -> Array:
    """Zero, with log p(y)'s derivative in the noise: the posterior mean of log p(y | x)'s."""
    size = len(posterior.mean)
    axes = np.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])
    points = linalg.trailing(jnp.asarray(axes, posterior.mean.dtype), 3)
    states = to_states(posterior.mean, prior_factor(posterior), points)
    expected = observe(model.sensor, row.y, None, row.context).log_prob(states).mean(0)
    return expected - jax.lax.stop_gradient(expected)
