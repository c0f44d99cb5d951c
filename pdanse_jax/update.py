"""The measurement update: from a Gaussian prior and a likelihood to posterior moments.

Batch axes are last, as in `linalg`. A prior's `cov` is (m, m, B), or (m, B) where it is diagonal.
The work is done on u = L⁻¹(x - prior mean), with L the prior's Cholesky factor. There the prior is
a standard normal, so that neither units nor offsets cost any precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import linalg
from .gaussian import Gaussian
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
    usable = linalg.total(changes**2) + residual**2 < 1e30
    changes, residual = jnp.where(usable[None], changes, 0), jnp.where(usable, residual, 0)

    slope = (changes[:size] - changes[size:]) / (2 * _SIGMA_STEP)
    bend = (changes[:size] + changes[size:]) / (2 * _SIGMA_STEP**2)
    residual = residual - linalg.total(bend)
    noise = jnp.ones_like(residual)
    if (dof := likelihood.sensor.dof) is not None:
        noise = (dof + residual**2 / (1 + linalg.total(slope**2))) / (dof + 1)
    noise = noise + 2 * linalg.total(bend**2)

    jacobian = linalg.matmul(current.root, slope)
    residual = residual + linalg.total(jacobian * current.mean[:, None])
    weighted = jacobian / noise[None]
    information = linalg.matmul(weighted, linalg.transpose(jacobian))
    root, inverse = linalg.cholesky(information + linalg.identity(information))
    spread = linalg.transpose(inverse)
    centre = linalg.matvec(spread, linalg.matvec(inverse, linalg.matvec(weighted, residual)))

    left = residual - linalg.total(jacobian * centre[:, None])
    log_evidence = (
        linalg.total(likelihood.log_peak - (left**2 / noise + jnp.log(noise)) / 2)
        - linalg.total(centre**2 / 2 + jnp.log(linalg.diagonal(root)))
    )
    return Proposal(centre, spread, root), log_evidence


def linear_update(prior: Gaussian, likelihood: Likelihood) -> Update:
    """DANSE's closed form: the Kalman update, exact for a linear sensor."""
    factor = prior_factor(prior)
    posterior, log_evidence = relinearise(
        prior.mean, factor, likelihood, isotropic(jnp.zeros_like(prior.mean))
    )
    cov = linalg.matmul(posterior.factor, linalg.transpose(posterior.factor))
    mean, cov = _to_state_moments(prior.mean, factor, posterior.mean, cov)
    surprise = likelihood.misfit(mean[None])[0] + linalg.total(posterior.mean**2)
    return Update(mean, cov, jnp.full_like(log_evidence, jnp.inf), log_evidence, surprise)


def particle_update(
    prior: Gaussian,
    likelihood: Likelihood,
    draws: Array,
    iterations: int = 0,
    start: Proposal | None = None,
) -> Update:
    """Importance sampling with the standard normal `draws` (L, m, B or 1).

    With no `iterations` this is the paper's update: particles from the prior, weighted by the
    likelihood. Otherwise they come from a proposal, found by that many relinearisations from
    `start`, and the weights correct for it.
    """
    factor = prior_factor(prior)
    count = len(draws)
    if iterations == 0:
        misfit = likelihood.misfit(to_states(prior.mean, factor, draws))
        log_weights = -misfit / 2
    else:
        proposal = jax.lax.fori_loop(
            0,
            iterations,
            lambda _, current: relinearise(prior.mean, factor, likelihood, current)[0],
            isotropic(jnp.zeros_like(prior.mean)) if start is None else start,
        )
        points = to_states(proposal.mean, proposal.factor, draws)
        misfit = likelihood.misfit(to_states(prior.mean, factor, points))
        misfit = misfit + linalg.total(points**2, axis=1)
        log_volume = linalg.total(jnp.log(linalg.diagonal(proposal.root)))
        log_weights = (linalg.total(draws**2, axis=1) - misfit) / 2 - log_volume[None]

    peak = jax.lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - peak[None])
    mass = weights.sum(0)
    weights = weights / mass[None]
    log_likelihood = linalg.total(likelihood.log_peak) + peak + jnp.log(mass / count)
    concentration = (weights**2).sum(0)
    mean = (weights[:, None] * draws).sum(0)
    centred = draws - mean[None]
    cov = linalg.matmul(linalg.transpose(weights[:, None] * centred), centred)

    if iterations > 0:
        # Uneven weights understate the spread, down to none at all for a single survivor.
        # The proposal's covariance makes up the share that is lost.
        cov = cov + (concentration - 1 / count)[None, None] * linalg.identity(cov)
        mean, cov = _to_state_moments(proposal.mean, proposal.factor, mean, cov)
    mean, cov = _to_state_moments(prior.mean, factor, mean, cov)

    informed = likelihood.seen.any(0) & (peak > IMPOSSIBLE / 2)
    return Update(
        jnp.where(informed[None], mean, prior.mean),
        jnp.where(informed[None, None], cov, full_cov(prior)),
        jnp.where(peak > IMPOSSIBLE / 2, 1 / concentration, 0),
        jnp.where(likelihood.seen.any(0), log_likelihood, 0),
        misfit.min(0),
    )


def _to_state_moments(origin: Array, factor: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    if factor.ndim == origin.ndim:
        return origin + factor * mean, linalg.outer(factor, factor) * cov
    return origin + linalg.matvec(factor, mean), linalg.sandwich(factor, cov)


def draw(keys: Array, count: int, size: int, dtype: jnp.dtype, *, balanced: bool) -> Array:
    """Standard normal draws (count, size, K), one set for each of K keys.

    `balanced` draws come in mirrored pairs, evenly spread, with a covariance of exactly one.
    The update is then exact for a linear sensor, and a few dozen draws do the work of hundreds.
    """
    pairs = count // 2
    if not balanced or pairs <= size:
        return jax.vmap(lambda k: jax.random.normal(k, (count, size), dtype), out_axes=-1)(keys)
    if size <= linalg.UNROLL_LIMIT:
        shift = jax.vmap(lambda k: jax.random.uniform(k, (size,), dtype), out_axes=-1)(keys)
        uniform = (_lattice(pairs, size).astype(dtype)[..., None] + shift[None]) % 1
        # The mirror images fill the other half of the first axis.
        half_axis = np.where(np.arange(size) == 0, 0.5, 1).astype(dtype)[None, :, None]
        half = math.sqrt(2) * jax.lax.erf_inv(jnp.clip(2 * uniform * half_axis - 1, -0.9999, 0.9999))
    else:
        half = draw(keys, pairs, size, dtype, balanced=False)
    inverse = linalg.cholesky(linalg.matmul(linalg.transpose(half), half) * (2 / count))[1]
    half = linalg.matmul(half, linalg.transpose(inverse))
    return jnp.concatenate([half, -half, jnp.zeros_like(half[: count % 2])])


def _lattice(count: int, size: int) -> np.ndarray:
    """Points that cover the unit cube evenly: a regular first axis, irrational steps on the rest."""
    ratio = 2.0
    for _ in range(30):  # the root of x^size = x + 1 generalises the golden ratio
        ratio = (1 + ratio) ** (1 / max(size, 2))
    steps = np.concatenate([[1 / count], ratio ** -np.arange(1.0, size)])
    return np.arange(count)[:, None] * steps % 1
