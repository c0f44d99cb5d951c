"""Derivatives of the update with respect to the prior, from the posterior's moments alone.

For a prior N(μ, P) and a posterior with mean m and covariance C, write v = P⁻¹(m - μ), G = C P⁻¹.
Whatever the likelihood (Fisher's identity),

    d log p(y) = vᵀ dμ + ½ tr[(v vᵀ + P⁻¹ (C - P) P⁻¹) dP],

and, treating the likelihood as Gaussian in the state,

    dm = G (dμ + dP v),    dC = G dP Gᵀ.

So training differentiates neither h, nor the proposal, nor the particles.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._update.particles import Update, is_diagonal

# A posterior this many prior deviations away, or this much wider than the prior, comes from a lost
# track. It should widen the prior without swamping the batch's gradient.
_FARTHEST = 5.0


def differentiable(prior: Gaussian, update: Update) -> tuple[Gaussian, Array]:
    """The posterior and log p(y) of `update`, as differentiable functions of `prior`."""
    if not is_diagonal(prior):
        posterior, change = _linearised(prior, Gaussian(update.mean, update.cov))
        return posterior, update.log_likelihood + change
    variance = update.cov if update.cov.ndim == 2 else linalg.diagonal(update.cov)
    posterior, change = _linearised(
        Gaussian(prior.mean[None], prior.cov[None, None]),
        Gaussian(update.mean[None], variance[None, None]),
    )
    return Gaussian(posterior.mean[0], posterior.cov[0, 0]), update.log_likelihood + change.sum(0)


def _linearised(prior: Gaussian, posterior: Gaussian) -> tuple[Gaussian, Array]:
    fixed = jax.lax.stop_gradient(prior)
    d_mean, d_cov = prior.mean - fixed.mean, prior.cov - fixed.cov
    factor, inverse = linalg.cholesky(fixed.cov)
    back = linalg.transpose(inverse)

    shift = linalg.matvec(inverse, posterior.mean - fixed.mean)
    spread = linalg.sandwich(inverse, posterior.cov)
    distance = jnp.sum(shift**2 + linalg.diagonal(spread), 0)
    damping = jnp.minimum(1, (_FARTHEST**2 + len(shift)) / distance)
    pull = linalg.matvec(back, shift * jnp.sqrt(damping)[None])
    curvature = (linalg.outer(shift, shift) + spread) * damping[None, None] - linalg.identity(
        spread
    )
    change = (
        jnp.sum(pull * d_mean, 0)
        + jnp.sum(jnp.sum(linalg.sandwich(back, curvature) * d_cov, 0), 0) / 2
    )

    gain = jnp.where(
        (damping == 1)[None, None], linalg.matmul(linalg.matmul(factor, spread), inverse), 0
    )
    mean = posterior.mean + linalg.matvec(gain, d_mean + linalg.matvec(d_cov, pull))
    return Gaussian(mean, posterior.cov + linalg.sandwich(gain, d_cov)), change
