"""One step of the filter in three parts: predict, measure, absorb. The batch axis is last.

`filter`, `step`, `forecast` and training all scan these.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import wrap
from .._core.model import Model
from .._core.row import Row
from .._update.draws import draws_for_times
from .._update.likelihood import Likelihood, observe
from .._update.particles import Update, is_diagonal, linear_update, particle_update, propose
from .._update.recovery import recovering_update
from . import prediction as priors


class Memory(NamedTuple):
    """All that the filter keeps of the past."""

    hidden: tuple[Array, ...]
    features: Array  # what the network reads next
    posterior: Gaussian | None  # where it is fed back
    gap: Array  # (B,) steps since the last measurement; -1 while `posterior` is a given first prior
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


def starting_at(model: Model, blank: Memory, initial: Gaussian) -> Memory:
    """`blank` with the given first prior, which takes feedback."""
    # A state that is known exactly is known to the precision of its numbers.
    size = model.scaling.state_scale[:, None] + jnp.abs(initial.mean)
    cov = initial.cov + linalg.from_diagonal((16 * jnp.finfo(size.dtype).eps * size) ** 2)
    cov = priors.loosened(cov) if model.method.covariance == "full" else linalg.diagonal(cov)
    return blank._replace(posterior=Gaussian(initial.mean, cov), gap=blank.gap - 1)


def predict(model: Model, memory: Memory, inputs: Array | None) -> tuple[Memory, Gaussian, Array]:
    """The prior, and the part of its variance that the last posterior does not explain."""
    features = priors.with_inputs(model, memory.features, inputs)
    hidden, outputs = priors.network(model).run(model.params["network"], memory.hidden, features)
    prior, unexplained = priors.to_prior(model, outputs, memory.posterior, memory.gap)
    return memory._replace(hidden=hidden), prior, unexplained


def measure(
    model: Model, prior: Gaussian, likelihood: Likelihood, draws: Array, may_recover: Array
) -> tuple[Update, Array]:
    """The posterior, and whether the measurement was a surprise. `draws` are (L, size)."""
    method, split = model.method, model.design.by_component
    usual = priors.usual(model, prior.mean.shape[-1])
    if split:
        likelihood = likelihood.by_component()
        prior, usual = jax.tree.map(lambda part: part[None], (prior, usual))
    iterations, surprised = method.proposal_iterations, jnp.zeros_like(may_recover)
    if method.update == "linear":
        update = linear_update(prior, likelihood)
    elif method.recovery:
        update, surprised = recovering_update(
            prior, usual, likelihood, draws, iterations, may_recover
        )
    else:
        update = particle_update(prior, likelihood, draws, propose(prior, likelihood, iterations))
    if split:
        update = Update(
            update.mean[0],
            update.cov[0, 0],
            update.ess.mean(0),
            update.log_likelihood.sum(0),
            update.surprise.sum(0),
        )
    return update, surprised


def absorb(
    model: Model, memory: Memory, y: Array, beliefs: tuple[Gaussian, Gaussian] | None
) -> Memory:
    """Remember a step. `beliefs` are its prior and posterior, needed only with feedback."""
    seen = jnp.isfinite(y)
    memory = memory._replace(gap=jnp.where(seen.any(0), 0, memory.gap + 1))
    if beliefs is None or not model.method.feedback:
        return memory._replace(features=priors.measurement_features(model, y, memory.features))
    prior, posterior = beliefs
    if is_diagonal(prior) and not is_diagonal(posterior):
        posterior = Gaussian(posterior.mean, linalg.diagonal(posterior.cov))
    features = priors.posterior_features(model, prior, posterior, y)
    return memory._replace(features=features, posterior=posterior)


def usable(model: Model, row: Row) -> Row:
    """The row with NaN for each measurement that cannot be used."""
    scaling = model.scaling
    offset = wrap(row.y - scaling.y_centre[:, None], model.sensor.angles, axis=0)
    usable = jnp.abs(offset) <= scaling.y_limit[:, None]
    # Under jit these cannot be refused with an error, so they show up as rejected measurements.
    if row.noise_var is not None:
        usable &= (row.noise_var > 0) & (row.noise_var < jnp.inf)
    if row.inputs is not None:
        usable &= jnp.isfinite(row.inputs).all(0, keepdims=True)
        row = row._replace(
            inputs=jnp.where(jnp.isfinite(row.inputs), row.inputs, scaling.input_centre[:, None])
        )
    return row._replace(y=jnp.where(usable, row.y, jnp.nan))


def advance(model: Model, memory: Memory, row: Row, draws: Array) -> tuple[Memory, Estimate]:
    """One whole step of the filter."""
    given, row = row.y, usable(model, row)
    y = row.y
    rejected = jnp.sum((jnp.isnan(y) & ~jnp.isnan(given)).astype(jnp.int32), 0)

    memory, prior, _ = predict(model, memory, row.inputs)
    if memory.posterior is not None:
        prior = jax.tree.map(partial(linalg.choose, memory.gap < 0), memory.posterior, prior)
    likelihood = observe(model.sensor, y, row.noise_var, row.context)
    # Where outliers are expected, one surprise is an outlier and two in a row a lost track.
    may_recover = memory.surprised | (model.sensor.dof is None)
    update, surprised = measure(model, prior, likelihood, draws, may_recover)
    posterior = Gaussian(wrap(update.mean, model.sensor.state_angles, axis=0), update.cov)
    memory = absorb(model, memory._replace(surprised=surprised), y, (prior, posterior))
    return memory, Estimate(*posterior, prior, update.ess, update.log_likelihood, rejected)


def draws_at(key: Array, times: Array, model: Model, count: int) -> Array:
    size = 1 if model.design.by_component else model.sensor.state_dim
    dtype = model.scaling.state_scale.dtype
    balanced = model.method.proposal_iterations > 0
    return draws_for_times(key, times, count, size, dtype, balanced=balanced)
