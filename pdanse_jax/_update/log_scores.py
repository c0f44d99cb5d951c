"""The terms of the losses, with the batch axis last. `losses` offers them in the usual layout."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.measurement import wrap
from .likelihood import IMPOSSIBLE, Likelihood
from .particles import is_diagonal, prior_factor, propose, to_states, weigh


def mean_log_likelihood(prior: Gaussian, likelihood: Likelihood, draws: Array) -> Array:
    """Jensen's bound on log p(y): the mean log-likelihood of the particles where h is finite."""
    log_prob = likelihood.log_prob(to_states(prior.mean, prior_factor(prior), draws))
    possible = log_prob > IMPOSSIBLE / 2
    mean = jnp.where(possible, log_prob, 0).sum(0) / jnp.maximum(possible.sum(0), 1)
    return jnp.where(possible.any(0), mean, IMPOSSIBLE)


def log_mean_weight(prior: Gaussian, likelihood: Likelihood, draws: Array) -> Array:
    """The importance-weighted bound on log p(y), with particles from the proposal."""
    log_weights = weigh(prior, likelihood, draws, propose(prior, likelihood, iterations=2))[0]
    bound = jax.nn.logsumexp(log_weights, axis=0) - math.log(len(draws))
    return jnp.where(likelihood.seen.any(0), bound + likelihood.log_peak.sum(0), 0)


def log_density(prior: Gaussian, states: Array, angles: Sequence[int]) -> Array:
    """The prior's log-density at `states` (m, B), marginalised over their NaN components."""
    known = jnp.isfinite(states)
    error = jnp.where(known, wrap(jnp.where(known, states, 0) - prior.mean, angles, axis=0), 0)
    if is_diagonal(prior):
        squares, log_variance = error**2 / prior.cov, jnp.log(prior.cov)
    else:
        cov = jnp.where(linalg.outer(known, known), prior.cov, linalg.identity(prior.cov))
        factor, inverse = linalg.cholesky(cov)
        squares = linalg.matvec(inverse, error) ** 2
        log_variance = 2 * jnp.log(linalg.diagonal(factor))
    return -jnp.sum(jnp.where(known, squares + log_variance + math.log(2 * math.pi), 0), 0) / 2
