"""What the update does when the measurement shows that the prior is wrong.

A Gaussian prior gives no weight to a state many deviations away, so a filter that has lost the
track would never find it again. Here the prior keeps a small probability for two wider Gaussians.
They matter only after a surprising measurement, so they are computed only then.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from . import linalg
from .gaussian import Gaussian
from .likelihood import Likelihood
from .sensor import wrap
from .update import Update, draw, full_cov, isotropic, particle_update, prior_factor, to_states

_LOG_PROBABILITY = math.log(1e-3)
_NEARBY = 0.1  # of the state's usual spread
_SEARCH_POINTS = 64
_ITERATIONS = 4


def is_surprising(update: Update, likelihood: Likelihood) -> Array:
    """Whether the misfit is in the last 1e-4 or so of its chi-squared distribution."""
    degrees = likelihood.seen.sum(0).astype(update.surprise.dtype)
    return update.surprise > degrees + 4 * jnp.sqrt(2 * degrees) + 9


def recover(
    update: Update, lost: Array, prior: Gaussian, usual: Gaussian, likelihood: Likelihood, draws: Array
) -> Update:
    """Where `lost`, mix `update` with updates of the wider priors, each by its evidence.

    `usual` is the state's long-run distribution, with a diagonal covariance.
    """
    angles = likelihood.sensor.state_angles

    def widened() -> Update:
        away = wrap(usual.mean - prior.mean, angles, axis=-2)
        spread = linalg.from_diagonal(usual.cov)
        nearby = Gaussian(prior.mean, full_cov(prior) + _NEARBY**2 * spread)
        anywhere = Gaussian(prior.mean + away, 2 * spread + linalg.outer(away, away))
        wide = jax.lax.map(
            lambda wider: _searching_update(wider, likelihood, draws),
            jax.tree.map(lambda *parts: jnp.stack(parts), nearby, anywhere),
        )
        wide = wide._replace(log_likelihood=wide.log_likelihood + _LOG_PROBABILITY)
        parts = jax.tree.map(lambda one, more: jnp.concatenate([one[None], more]), update, wide)

        share = jax.nn.softmax(parts.log_likelihood, axis=0)
        shifts = wrap(parts.mean - prior.mean[None], angles, axis=-2)
        shift = linalg.total(share[:, None] * shifts)
        apart = shifts - shift[None]
        mixed = Update(
            prior.mean + shift,
            linalg.total(share[:, None, None] * (parts.cov + jax.vmap(linalg.outer)(apart, apart))),
            linalg.total(share * parts.ess),
            jax.nn.logsumexp(parts.log_likelihood, axis=0),
            update.surprise,
        )
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(lost, new.shape), new, old), mixed, update
        )

    return jax.lax.cond(lost.any(), widened, lambda: update)


def _searching_update(prior: Gaussian, likelihood: Likelihood, draws: Array) -> Update:
    """An update that starts from the best of many points: h is far from linear over this prior."""
    size, dtype = len(prior.mean), prior.mean.dtype
    with jax.ensure_compile_time_eval():
        grid = draw(jax.random.key(0)[None], _SEARCH_POINTS, size, dtype, balanced=True)
    grid = linalg.trailing(grid, prior.mean.ndim + 1)
    misfit = likelihood.misfit(to_states(prior.mean, prior_factor(prior), grid))
    best = jnp.argmin(misfit + linalg.total(grid**2, axis=1), axis=0)
    start = jnp.moveaxis(grid.reshape(_SEARCH_POINTS, size)[best], -1, 0)
    return particle_update(prior, likelihood, draws, _ITERATIONS, isotropic(start, width=0.3))
