"""One step of the filter in three parts: predict, measure, absorb. The batch axis is last.

`filter`, `step`, `forecast` and training all scan these.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import linalg, prior as priors
from .gaussian import Estimate, Gaussian
from .likelihood import Likelihood, observe
from .model import Model
from .recovery import is_surprising, recover
from .sensor import wrap
from .update import Update, draw, full_cov, is_diagonal, linear_update, particle_update


class Row(NamedTuple):
    """The data of one time step. Stacked along a first axis, rows make sequences."""

    y: Any  # (n, B)
    noise_var: Any  # broadcastable to (n, B), or None
    inputs: Any  # (k, B) or None
    context: Any  # (..., B) or None


class Memory(NamedTuple):
    """All that the filter keeps of the past."""

    hidden: tuple[Array, ...]
    features: Array  # what the network reads next
    posterior: Gaussian | None  # where it is fed back
    gap: Array  # (B,) steps since the last measurement
    surprised: Array  # (B,) or, by component, (m, B)


def blank_memory(model: Model, batch_size: int) -> Memory:
    dtype = model.scaling.state_scale.dtype
    problems = (model.sensor.state_dim,) if model.design.by_component else ()
    return Memory(
        priors.network(model).initial_hidden(batch_size, dtype),
        jnp.zeros((priors.feature_size(model), batch_size), dtype),
        priors.start(model, batch_size) if model.method.feedback else None,
        jnp.zeros(batch_size, dtype),
        jnp.zeros((*problems, batch_size), bool),
    )


def predict(model: Model, memory: Memory, inputs: Array | None) -> tuple[Memory, Gaussian]:
    features = priors.with_inputs(model, memory.features, inputs)
    hidden, outputs = priors.network(model).apply(
        {"params": model.params["network"]}, memory.hidden, features
    )
    prior = priors.to_prior(model, outputs, memory.posterior, memory.gap)
    return memory._replace(hidden=hidden), prior


def measure(
    model: Model, prior: Gaussian, likelihood: Likelihood, draws: Array, surprised: Array
) -> tuple[Update, Array]:
    """The posterior, and whether the measurement was a surprise. `draws` are (L, size)."""
    method, split = model.method, model.design.by_component
    usual = priors.usual(model, prior.mean.shape[-1])
    if split:
        likelihood = likelihood.by_component()
        prior, usual = jax.tree.map(lambda part: part[None], (prior, usual))
    draws = linalg.trailing(draws, prior.mean.ndim + 1)
    if method.update == "linear":
        update = linear_update(prior, likelihood)
    else:
        update = particle_update(prior, likelihood, draws, method.proposal_iterations)
    if method.recovery:
        now = is_surprising(update, likelihood)
        # Where outliers are expected, one surprise is an outlier and two in a row a lost track.
        lost = now if model.sensor.dof is None else now & surprised
        update, surprised = recover(update, lost, prior, usual, likelihood, draws), now
    if split:
        update = Update(
            update.mean[0],
            update.cov[0, 0],
            update.ess.mean(0),
            update.log_likelihood.sum(0),
            update.surprise.sum(0),
        )
    return update, surprised


def absorb(model: Model, memory: Memory, y: Array, prior: Gaussian, posterior: Gaussian) -> Memory:
    seen = jnp.isfinite(y)
    memory = memory._replace(gap=jnp.where(seen.any(0), 0, memory.gap + 1))
    if not model.method.feedback:
        return memory._replace(features=priors.measurement_features(model, y, memory.features))
    if is_diagonal(prior) and not is_diagonal(posterior):
        posterior = Gaussian(posterior.mean, linalg.diagonal(posterior.cov))
    features = priors.posterior_features(model, prior, posterior, seen)
    if priors.X("USEY", 0):
        features = jnp.concatenate([features, priors.measurement_features(model, y, memory.features[len(features):])])
    return memory._replace(features=features, posterior=posterior)


def advance(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate]:
    """One whole step of the filter."""
    scaling = model.scaling
    offset = wrap(row.y - scaling.y_centre[:, None], model.sensor.angles, axis=0)
    y = jnp.where(jnp.abs(offset) <= scaling.y_limit[:, None], row.y, jnp.nan)
    rejected = linalg.total((jnp.isnan(y) & ~jnp.isnan(row.y)).astype(jnp.int32))

    memory, prior = predict(model, memory, row.inputs)
    likelihood = observe(model.sensor, y, row.noise_var, row.context)
    update, surprised = measure(model, prior, likelihood, draws, memory.surprised)
    posterior = Gaussian(wrap(update.mean, model.sensor.state_angles, axis=0), update.cov)
    memory = absorb(model, memory._replace(surprised=surprised), y, prior, posterior)
    return memory, Estimate(*posterior, prior, update.ess, update.log_likelihood, rejected)


def draws_at(key: Array, times: Array, model: Model, count: int) -> Array:
    """Draws (T, count, size) for the given time steps.

    They depend on the key and the time alone, so a sequence gets the same estimates whatever it
    is batched with, however it is padded or sharded, and from `step` as from `filter`.
    """
    keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, times)
    size = 1 if model.design.by_component else model.sensor.state_dim
    dtype = model.scaling.state_scale.dtype
    balanced = model.method.proposal_iterations > 0
    return jnp.moveaxis(draw(keys, count, size, dtype, balanced=balanced), -1, 0)
