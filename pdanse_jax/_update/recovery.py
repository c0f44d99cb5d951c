"""An update that survives a wrong prior.

A Gaussian prior gives no weight to a state many deviations away, so a filter that has lost the
track would never find it again. Here the prior keeps a small probability for two wider Gaussians.
They matter only after a surprising measurement, so they are computed only then.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.measurement import wrap
from .draws import lattice
from .likelihood import Likelihood
from .particles import (
    Proposal,
    Update,
    is_diagonal,
    isotropic,
    particle_update,
    prior_factor,
    relinearise,
    to_states,
)

_LOG_PROBABILITY = math.log(1e-3)
_NEARBY = 0.1  # of the state's usual spread
_EXTRA_ITERATIONS = 2


def recovering_update(
    prior: Gaussian,
    usual: Gaussian,
    likelihood: Likelihood,
    draws: Array,
    iterations: int,
    may_recover: Array,
) -> tuple[Update, Array]:
    """`particle_update`, mixed where need be with the wider priors' by their evidence.

    `usual` is the state's long-run distribution, with a diagonal covariance. Also returns
    where the measurement was a surprise.
    """
    angles = likelihood.sensor.state_angles
    search_points = 16 if len(prior.mean) == 1 else int(np.clip(len(draws) ** 3 // 64, 64, 512))

    def attempt(index: Array, so_far: Update) -> Update:
        first = index == 0
        candidate, start = jax.lax.cond(
            first,
            lambda: (prior, isotropic(jnp.zeros_like(prior.mean))),
            lambda: _wider(prior, usual, likelihood, search_points, anywhere=index == 2),
        )
        factor = prior_factor(candidate)

        def refine(i: Array, current: Proposal) -> Proposal:
            return jax.lax.cond(
                first & (i >= iterations),
                lambda: current,
                lambda: relinearise(candidate.mean, factor, likelihood, current)[0],
            )

        proposal = jax.lax.fori_loop(0, iterations + _EXTRA_ITERATIONS, refine, start)
        update = particle_update(candidate, likelihood, draws, proposal)
        return jax.lax.cond(
            first, lambda: update, lambda: _mixed(so_far, update, lost(so_far), angles)
        )

    def lost(update: Update) -> Array:
        return may_recover & _is_surprising(update, likelihood)

    # One loop for all three priors, so that the update is compiled once.
    def next_attempt(index: Array, so_far: Update) -> Update:
        wanted = (index == 0) | lost(so_far).any()
        return jax.lax.cond(wanted, attempt, lambda _, same: same, index, so_far)

    zero = jnp.zeros_like(prior.mean[0])
    blank = Update(prior.mean, linalg.outer(prior.mean, prior.mean), zero, zero, zero)
    update = jax.lax.fori_loop(0, 3, next_attempt, blank)
    return update, _is_surprising(update, likelihood)


def _is_surprising(update: Update, likelihood: Likelihood) -> Array:
    """Whether the misfit is in the last 1e-4 or so of its chi-squared distribution."""
    degrees = likelihood.seen.sum(0).astype(update.surprise.dtype)
    return (degrees > 0) & (update.surprise > degrees + 4 * jnp.sqrt(2 * degrees) + 9)


def _wider(
    prior: Gaussian, usual: Gaussian, likelihood: Likelihood, search_points: int, anywhere: Array
) -> tuple[Gaussian, Proposal]:
    """A prior that reaches a little further, or covers the state's usual range.

    h is far from linear over it, so the proposal starts from the best of many points.
    """
    away = wrap(usual.mean - prior.mean, likelihood.sensor.state_angles, axis=-2)
    extra = jnp.where(anywhere, 2 * usual.cov, _NEARBY**2 * usual.cov)
    cov = extra if is_diagonal(prior) else linalg.from_diagonal(extra)
    wider = Gaussian(
        prior.mean + jnp.where(anywhere, away, 0), cov + jnp.where(anywhere, 0, prior.cov)
    )
    grid = jnp.asarray(_search_grid(search_points, len(away)), away.dtype)
    points = linalg.trailing(grid, away.ndim + 1)
    misfit = likelihood.misfit(to_states(wider.mean, prior_factor(wider), points))
    best = jnp.argmin(misfit + linalg.total(points**2, 1), axis=0)
    return wider, isotropic(jnp.moveaxis(grid[best], -1, 0), width=0.3)


def _search_grid(count: int, size: int) -> np.ndarray:
    """The origin, then points spread evenly over a cube of two deviations each way."""
    return 4 * ((lattice(count, size) + 0.5) % 1) - 2


def _mixed(first: Update, second: Update, where: Array, angles: Sequence[int]) -> Update:
    evidence = second.log_likelihood + _LOG_PROBABILITY
    share = jnp.where(where & (second.ess > 0), jax.nn.sigmoid(evidence - first.log_likelihood), 0)
    apart = wrap(second.mean - first.mean, angles, axis=-2)
    weight = share[None, None]
    return Update(
        first.mean + share[None] * apart,
        (1 - weight) * (first.cov + weight * linalg.outer(apart, apart)) + weight * second.cov,
        (1 - share) * first.ess + share * second.ess,
        jnp.where(where, jnp.logaddexp(first.log_likelihood, evidence), first.log_likelihood),
        first.surprise,
    )
