"""The measurement update: from a Gaussian prior and a likelihood to posterior moments.

Batch axes are last, as in `linalg`. A prior's `cov` is (m, m, B), or (m, B) where it is diagonal.
The work is done on u = L⁻¹(x - prior mean), with L the prior's Cholesky factor. There the prior is
a standard normal, so that neither units nor offsets cost any precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .likelihood import IMPOSSIBLE, Likelihood

# Three points at 0 and ±√3 match a Gaussian's first five moments.
_SIGMA_STEP = math.sqrt(3)


class Update(NamedTuple):
    mean: Array  # (m, B)
    cov: Array  # (m, m, B)
    ess: Array  # (B,)
    log_likelihood: Array  # (B,)
    surprise: Array  # (B,): about chi-squared, one degree per seen channel, if the prior is right


class Proposal(NamedTuple):
    """A Gaussian over u, with covariance factor factorᵀ and precision root rootᵀ."""

    mean: Array
    factor: Array
    root: Array


def is_diagonal(gaussian: Gaussian) -> bool:
    return gaussian.cov.ndim == gaussian.mean.ndim


def full_cov(gaussian: Gaussian) -> Array:
    return linalg.from_diagonal(gaussian.cov) if is_diagonal(gaussian) else gaussian.cov


def variances(gaussian: Gaussian) -> Array:
    return gaussian.cov if is_diagonal(gaussian) else linalg.diagonal(gaussian.cov)


def prior_factor(prior: Gaussian) -> Array:
    """L: a Cholesky factor, or the standard deviations of a diagonal prior."""
    return jnp.sqrt(prior.cov) if is_diagonal(prior) else linalg.cholesky(prior.cov)[0]


def to_states(mean: Array, factor: Array, points: Array) -> Array:
    """mean + factor · point for each of `points` (P, m, B)."""
    if factor.ndim == mean.ndim:
        return mean[None] + factor[None] * points
    return mean[None] + linalg.matmul(points, linalg.transpose(factor))


def isotropic(mean: Array, width: float = 1.0) -> Proposal:
    eye = linalg.from_diagonal(jnp.ones_like(mean))
    return Proposal(mean, eye * width, eye / width)


def relinearise(
    mean: Array, factor: Array, likelihood: Likelihood, current: Proposal
) -> tuple[Proposal, Array]:
    """One Kalman update of the prior, with h replaced by its best line over `current`.

    What the line leaves unexplained counts as extra noise, which damps the step where h bends.
    Also returns log p(y) under that line, which is exact for a linear sensor.
    """
    size = len(mean)
    offsets = _SIGMA_STEP * linalg.transpose(current.factor)
    points = current.mean[None] + jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets, -offsets])
    predicted = likelihood.predict(to_states(mean, factor, points))
    changes = likelihood.whiten(predicted[1:] - predicted[:1])
    residual = likelihood.whiten(likelihood.y[None] - predicted[:1])[0]
    # A channel for which h is not finite at a sigma point is left to the particle weights.
    usable = linalg.total(changes**2, 0) + residual**2 < 1e30
    # It still counts against log p(y), or a prior that is NaN would get the best score of all.
    unexplained = jnp.where(usable, 0, jnp.fmin(residual**2, -2 * IMPOSSIBLE))
    changes, residual = jnp.where(usable[None], changes, 0), jnp.where(usable, residual, 0)

    slope = (changes[:size] - changes[size:]) / (2 * _SIGMA_STEP)
    bend = (changes[:size] + changes[size:]) / (2 * _SIGMA_STEP**2)
    residual = residual - linalg.total(bend, 0)
    noise = jnp.ones_like(residual)
    if (dof := likelihood.sensor.dof) is not None:
        noise = (dof + residual**2 / (1 + linalg.total(slope**2, 0))) / (dof + 1)
    noise = noise + 2 * linalg.total(bend**2, 0)

    jacobian = linalg.matmul(current.root, slope)
    residual = residual + linalg.total(jacobian * current.mean[:, None], 0)
    weighted = jacobian / noise[None]
    information = linalg.matmul(weighted, linalg.transpose(jacobian))
    root, inverse = linalg.cholesky(information + linalg.identity(information))
    spread = linalg.transpose(inverse)
    centre = linalg.matvec(spread, linalg.matvec(inverse, linalg.matvec(weighted, residual)))

    left = residual - linalg.total(jacobian * centre[:, None], 0)
    log_evidence = linalg.total(
        likelihood.log_peak - (left**2 / noise + jnp.log(noise) + unexplained) / 2, 0
    ) - linalg.total(centre**2 / 2 + jnp.log(linalg.diagonal(root)), 0)
    return Proposal(centre, spread, root), log_evidence


def linear_update(prior: Gaussian, likelihood: Likelihood) -> Update:
    """DANSE's closed form: the Kalman update, exact for a linear sensor."""
    factor = prior_factor(prior)
    posterior, log_evidence = relinearise(
        prior.mean, factor, likelihood, isotropic(jnp.zeros_like(prior.mean))
    )
    cov = linalg.matmul(posterior.factor, linalg.transpose(posterior.factor))
    mean, cov = _to_state_moments(prior.mean, factor, posterior.mean, cov)
    surprise = likelihood.misfit(mean[None])[0] + linalg.total(posterior.mean**2, 0)
    return Update(mean, cov, jnp.full_like(log_evidence, jnp.inf), log_evidence, surprise)


def propose(prior: Gaussian, likelihood: Likelihood, iterations: int) -> Proposal | None:
    """Where to put the particles, after so many relinearisations. None means the prior."""
    if iterations == 0:
        return None
    factor = prior_factor(prior)
    return jax.lax.fori_loop(
        0,
        iterations,
        lambda _, current: relinearise(prior.mean, factor, likelihood, current)[0],
        isotropic(jnp.zeros_like(prior.mean)),
    )


def weigh(
    prior: Gaussian, likelihood: Likelihood, draws: Array, proposal: Proposal | None
) -> tuple[Array, Array]:
    """The particles' log importance weights less the likelihood's peak, and misfits: (L, B).

    `draws` are standard normal, (L, m, B or 1).
    """
    factor = prior_factor(prior)
    if proposal is None:
        misfit = likelihood.misfit(to_states(prior.mean, factor, draws))
        return -misfit / 2, misfit
    points = to_states(proposal.mean, proposal.factor, draws)
    misfit = likelihood.misfit(to_states(prior.mean, factor, points)) + linalg.total(points**2, 1)
    log_volume = linalg.total(jnp.log(linalg.diagonal(proposal.root)), 0)
    return (linalg.total(draws**2, 1) - misfit) / 2 - log_volume[None], misfit


def particle_update(
    prior: Gaussian, likelihood: Likelihood, draws: Array, proposal: Proposal | None = None
) -> Update:
    """Importance sampling with the standard normal `draws` (L, m), shared by the whole batch.

    With no proposal this is the paper's update: particles from the prior, weighted by the
    likelihood.
    """
    count = len(draws)
    spread_out = linalg.trailing(draws, prior.mean.ndim + 1)
    log_weights, misfit = weigh(prior, likelihood, spread_out, proposal)
    peak = jax.lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - peak[None])

    mean, cov, mass, concentration = weighted_moments(draws, weights, make_up=proposal is not None)
    if proposal is not None:
        mean, cov = _to_state_moments(proposal.mean, proposal.factor, mean, cov)
    mean, cov = _to_state_moments(prior.mean, prior_factor(prior), mean, cov)

    measured, possible = likelihood.seen.any(0), peak > IMPOSSIBLE / 2
    informed = measured & possible
    return Update(
        jnp.where(informed[None], mean, prior.mean),
        jnp.where(informed[None, None], cov, full_cov(prior)),
        jnp.where(possible, 1 / concentration, 0),
        jnp.where(measured, linalg.total(likelihood.log_peak, 0) + peak + jnp.log(mass / count), 0),
        misfit.min(0),
    )


def weighted_moments(
    draws: Array, weights: Array, *, make_up: bool
) -> tuple[Array, Array, Array, Array]:
    """The mean and covariance of `draws` (L, m), the weights' sum, and 1 / the sample size.

    Uneven weights understate the spread, down to none at all for a single survivor. With
    `make_up`, the draws' own covariance makes up the share that is lost.
    """
    count, size = draws.shape
    # As the draws are shared, one matrix product gives every weighted sum.
    products = (draws[:, :, None] * draws[:, None]).reshape(count, -1)
    terms = jnp.concatenate([jnp.ones_like(draws[:, :1]), draws, products], axis=1)
    sums = jnp.tensordot(terms.T, weights, 1, precision="highest")
    mass, moments = sums[0], sums[1:] / sums[:1]
    mean = moments[:size]
    cov = moments[size:].reshape(size, *mean.shape) - linalg.outer(mean, mean)
    concentration = linalg.total(weights**2, 0) / mass**2

    # Rounding in the subtraction above must not make a variance negative.
    floor = 32 * size * float(jnp.finfo(cov.dtype).eps)
    if not make_up:
        return mean, cov + floor * linalg.identity(cov), mass, concentration
    # Balanced draws lose next to nothing while the weights are nearly even, hence the square.
    even = 1 / count if count > 1 else 0
    missing = (concentration - even) ** 2 / concentration
    return mean, cov + (missing + floor)[None, None] * linalg.identity(cov), mass, concentration


def _to_state_moments(origin: Array, factor: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    if factor.ndim == origin.ndim:
        return origin + factor * mean, linalg.outer(factor, factor) * cov
    return origin + linalg.matvec(factor, mean), linalg.sandwich(factor, cov)
