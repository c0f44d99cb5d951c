"""The training loss over a batch of windows. Arrays are (T, ..., B)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.method import Method
from .._core.model import Model
from .._core.reals import AnyArray
from .._core.row import Row
from .._grid import objective as grid_objective
from .._inference.engines import GridMemory, Memory, MotionMemory, engine
from .._motion import loss as motion_loss
from .._recurrent import recursion
from .._recurrent.networks import GAIN
from .._update import log_scores
from .._update.likelihood import IMPOSSIBLE, channel_variances, observe
from .._update.particles import prior_factor, to_states
from . import anchoring
from .anchoring import Openness
from .derivatives import differentiable
from .open_loop import unroll

_LOST = 20.0  # nats below the likelihood's peak, besides one for each channel


class Batch(NamedTuple):
    rows: Row
    states: Any  # (T, m, B) with NaN where unknown, or None
    weight: Any  # (T, B): each step's share of the loss; zero on padding
    hidden: AnyArray | None  # (T, B): the loss sees this measurement but the network does not
    track: AnyArray | None = None  # (T, 2m, B): as in `Recordings`
    spread: AnyArray | None = None  # (T, B): widens the particles, in standard units


def with_learned_noise(model: Model) -> Model:
    """The model with its sensor's noise set from the parameters, where that is being learned."""
    if "log_noise" not in model.params:
        return model
    params = dict(model.params)
    noise_var = channel_variances(model.sensor) * jnp.exp(GAIN * params.pop("log_noise"))
    sensor = jax.tree.map(lambda _: noise_var, model.sensor)
    return Model(params, model.scaling, sensor, model.design)


def is_open_loop(method: Method) -> bool:
    """Whether no step's prior or loss depends on an earlier step's update."""
    return not method.feedback and (method.bound == "jensen" or not method.recovery)


def start_memory(model: Model, batch: Batch) -> Memory:
    """The filter's memory where the windows begin."""
    if model.method.motion:
        assert batch.track is not None
        return motion_loss.start_memory(model, jnp.asarray(batch.track[0]))
    return engine(model).blank_memory(model, batch.weight.shape[-1])


def loss(model: Model, memory: Memory, batch: Batch, draws: Array) -> tuple[Array, Memory]:
    """The weighted sum of the steps' losses, and the memory after the last step."""
    if isinstance(memory, GridMemory):
        return grid_objective.loss(with_learned_noise(model), memory, *batch[:3], draws)[:2]
    if isinstance(memory, recursion.Memory):
        return _recurrent_loss(model, memory, batch, draws)
    return motion_objective(model, memory, batch, draws)[:2]


def motion_objective(
    model: Model, memory: Memory, batch: Batch, draws: Array
) -> tuple[Array, Memory, tuple[Array, ...]]:
    """As `loss`, and also each step's score, the mean and variances of z, and its correction."""
    assert isinstance(memory, MotionMemory)
    model, rows = motion_loss.trainable(model), batch.rows
    if batch.hidden is not None:
        rows = rows._replace(y=jnp.where(batch.hidden[:, None], jnp.nan, rows.y))
    memory, scores, memories = motion_loss.scores(model, memory, rows, batch.states, draws)
    mean, variance = memories.belief.mean, (memories.belief.factor**2).sum(2)
    size, scale = model.sensor.state_dim, model.scaling.state_scale[None, :, None]
    state = Gaussian(mean[:, :size], (variance[:, :size] + 1e-12) * scale**2)
    drifting = jax.vmap(partial(anchoring.penalty, model))(state, anchoring.nothing_open(state))
    losses = motion_loss.penalty(model) - scores + model.method.anchoring * drifting
    value = jnp.sum(jnp.where(batch.weight > 0, batch.weight * losses, 0))
    return value, memory, (scores, mean, variance, memories.correction)


def _recurrent_loss(
    model: Model, memory: recursion.Memory, batch: Batch, draws: Array
) -> tuple[Array, recursion.Memory]:
    model = with_learned_noise(model)
    if is_open_loop(model.method):
        memory, prior, unexplained = unroll(model, memory, batch.rows, batch.hidden)
        openness, evidence = anchoring.nothing_open(prior)._replace(unexplained=unexplained), None
        if model.method.bound == "weighted":
            measure = jax.vmap(partial(_measured, model), (0, 0, 0, None))
            evidence = measure(prior, batch.rows, draws, memory.surprised)[1]
    else:
        memory, (prior, openness, evidence) = jax.lax.scan(
            lambda memory, step: _filter_step(model, memory, *step),
            memory,
            (batch.rows, batch.hidden, draws),
        )
    value = weighted_loss(model, batch, prior, evidence, draws)
    return _anchored(model, batch, prior, openness, value), memory


def prior_loss(model: Model, batch: Batch, prior: Gaussian, draws: Array) -> Array:
    """The loss of a network alone, for priors that no step's update bears on."""
    calm = recursion.blank_memory(model, batch.weight.shape[-1]).surprised
    measure = jax.vmap(partial(_measured, model), (0, 0, 0, None))
    evidence = measure(prior, batch.rows, draws, calm)[1]
    value = weighted_loss(model, batch, prior, evidence, draws)
    return _anchored(model, batch, prior, anchoring.nothing_open(prior), value)


def _anchored(
    model: Model, batch: Batch, prior: Gaussian, openness: Openness, value: Array
) -> Array:
    """`value`, with the penalties in its gradient alone."""
    if model.method.anchoring == 0:
        return value
    penalty = jnp.sum(batch.weight * jax.vmap(partial(anchoring.penalty, model))(prior, openness))
    return value + model.method.anchoring * (penalty - jax.lax.stop_gradient(penalty))


def weighted_loss(
    model: Model, batch: Batch, prior: Gaussian, evidence: Array | None, draws: Array
) -> Array:
    """Labelled steps score the prior at the label, the others the measurement."""
    method = model.method
    if method.bound == "jensen":
        evidence = jax.vmap(partial(_jensen, model))(prior, batch.rows, draws, batch.spread)
    else:
        assert evidence is not None
        evidence = jax.vmap(partial(_softened, model))(batch.rows, evidence)
    score = jnp.zeros_like(evidence) if method.supervised_only else evidence
    if batch.states is not None:
        at_label = partial(log_scores.log_density, angles=model.sensor.state_angles)
        density = jax.vmap(at_label)(prior, batch.states)
        score = (
            jnp.where(jnp.isfinite(batch.states).all(1), 0, score) + method.label_weight * density
        )
    return -jnp.sum(jnp.where(batch.weight > 0, batch.weight * score, 0))


def _softened(model: Model, row: Row, evidence: Array) -> Array:
    """log p(y), but falling only logarithmically once the track is lost. Its gradient is kept.

    Otherwise one such step would outweigh all the others when weights are compared.
    """
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    peak, value = jax.lax.stop_gradient((likelihood.log_peak.sum(0), evidence))
    limit = _LOST + likelihood.seen.sum(0).astype(value.dtype)
    softened = peak - limit * (1 + jnp.log(jnp.maximum((peak - value) / limit, 1)))
    return jnp.where(peak - value > limit, softened, value) + (evidence - value)


def _jensen(
    model: Model, prior: Gaussian, row: Row, draws: Array, spread: AnyArray | None
) -> Array:
    if spread is not None:
        extra = (model.scaling.state_scale[:, None] * spread[None]) ** 2
        extra = extra if prior.cov.ndim == 2 else linalg.from_diagonal(extra)
        prior = Gaussian(prior.mean, prior.cov + extra)
    likelihood = observe(model.sensor, row.y, row.noise_var, row.context)
    bound = log_scores.mean_log_likelihood(prior, likelihood, draws[..., None])
    return jnp.where(bound > IMPOSSIBLE / 2, bound, _softened(model, row, bound))


def _measured(
    model: Model, prior: Gaussian, row: Row, draws: Array, may_recover: Array
) -> tuple[Gaussian, Array, Array]:
    """The posterior and log p(y), with their derivatives, and whether y was a surprise."""
    fixed_model, fixed_prior = jax.lax.stop_gradient((model, prior))
    likelihood = observe(fixed_model.sensor, row.y, row.noise_var, row.context)
    update, surprised = recursion.measure(fixed_model, fixed_prior, likelihood, draws, may_recover)
    posterior, evidence = differentiable(prior, update)
    if model.design.learned_noise:
        evidence = evidence + _noise_derivative(model, row, Gaussian(update.mean, update.cov))
    return posterior, evidence, surprised


def _filter_step(
    model: Model, memory: recursion.Memory, row: Row, hidden: AnyArray | None, draws: Array
) -> tuple[recursion.Memory, tuple[Gaussian, Openness, Array]]:
    memory, prior, unexplained = recursion.predict(model, memory, row.inputs)
    # Recovery is slow, and one lost window makes the whole batch pay. So in training it waits
    # for two surprises in a row.
    posterior, evidence, surprised = _measured(model, prior, row, draws, memory.surprised)
    y, openness = row.y, Openness(unexplained, anchoring.darkness(prior, posterior, row.y))
    if hidden is not None:
        y = jnp.where(hidden[None], jnp.nan, y)
        posterior = jax.tree.map(
            lambda before, after: jnp.where(jnp.broadcast_to(hidden, after.shape), before, after),
            prior,
            posterior,
        )
    memory = recursion.absorb(model, memory._replace(surprised=surprised), y, (prior, posterior))
    return memory, (prior, openness, evidence)


def _noise_derivative(model: Model, row: Row, posterior: Gaussian) -> Array:
    """Zero, with log p(y)'s derivative in the noise: the posterior mean of log p(y | x)'s."""
    size = len(posterior.mean)
    axes = np.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])
    points = linalg.trailing(jnp.asarray(axes, posterior.mean.dtype), 3)
    states = to_states(posterior.mean, prior_factor(posterior), points)
    expected = observe(model.sensor, row.y, None, row.context).log_prob(states).mean(0)
    return expected - jax.lax.stop_gradient(expected)
