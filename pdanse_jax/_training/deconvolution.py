"""Fit one diagonal Gaussian over the state that generates the measurements through the sensor."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._update.likelihood import Likelihood

ALL_ROUND = 1.8  # the deviation of an angle that may be anywhere
_POINTS = 256
_FEWEST_POINTS = 5
_EM_STEPS = 20
_WEAK = 0.5  # the share of a component's variance that one measurement explains
_TIE = 1.0  # a difference in log-likelihood that noise alone could make
_FACTORS = 1.1 ** np.arange(-10, 11)


def deconvolve(
    rng: np.random.Generator,
    likelihood: Likelihood,
    centre: np.ndarray,
    scale: np.ndarray,
    is_angle: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its mean and deviation, and the share of each variance that one measurement explains."""
    half = rng.standard_normal((_POINTS // 2, len(centre)))
    draws = np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0))
    nothing = np.zeros((len(centre), likelihood.y.shape[-1]))

    def weights_at(centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.asarray(_weights(likelihood, centre + scale * draws, nothing))

    weights, widest = weights_at(centre, scale), 2 * scale
    limit = np.where(is_angle, ALL_ROUND, np.inf)
    if np.median(1 / np.sum(weights**2, axis=0)) < _FEWEST_POINTS:
        # The noise is too small to have mattered, and the points too few to resolve it.
        return centre, scale, np.ones_like(scale)
    for _ in range(_EM_STEPS):
        pooled = weights.mean(1)
        mean = pooled @ draws
        centre, scale = centre + scale * mean, scale * np.sqrt(pooled @ (draws - mean) ** 2)
        scale = np.clip(scale, widest / 20, np.minimum(widest, limit))
        weights = weights_at(centre, scale)

    # Values of an angle that lie whole turns apart are one state, and leave nothing in doubt.
    turns = is_angle * np.round(scale * draws / (2 * np.pi))
    explained = ((draws - turns * 2 * np.pi / scale).T @ weights).var(1)
    # Expectation-maximisation crawls on a component that the noise all but hides, and with so few
    # points it also narrows it. So each such component is refitted alone.
    chosen = (np.cumsum(weights[:-1], axis=0) < rng.random(weights.shape[1])).sum(0)
    states = (centre + scale * draws[chosen]).T
    for i in np.flatnonzero(explained < _WEAK).tolist():
        scale[i], explained[i] = _refitted(likelihood, states, i, centre[i], scale[i], is_angle[i])
    return centre, scale, explained


def _refitted(
    likelihood: Likelihood,
    states: np.ndarray,
    index: int,
    centre: float,
    scale: float,
    is_angle: bool,
) -> tuple[float, float]:
    """One component's deviation and explained share, on a grid, with the others at `states`."""
    reach = min(8, np.pi / scale) if is_angle else 8
    axis, offsets = np.eye(len(states))[index], scale * np.linspace(-reach, reach, _POINTS)
    others = states * (1 - axis)[:, None]
    weights = np.asarray(_weights(likelihood, np.outer(centre + offsets, axis), others))
    priors = np.exp(-((offsets / (scale * _FACTORS[:, None])) ** 2) / 2)
    priors /= priors.sum(1, keepdims=True)
    evidence = priors @ weights + 1e-8  # an outlier must not decide the comparison by itself
    scores = np.log(evidence).sum(1)
    # The widest that the data allow, since too narrow a guess would become false confidence.
    best = np.flatnonzero(scores > scores.max() - _TIE)[-1]
    means = (priors[best] * offsets) @ weights / evidence[best]
    scale = min(scale * _FACTORS[best], ALL_ROUND if is_angle else np.inf)
    return scale, means.var() / scale**2


@jax.jit
def _weights(likelihood: Likelihood, points: Array, offsets: Array) -> Array:
    """Each measurement's weights (P, B) over `points` (P, m) plus its own `offsets` (m, B)."""
    misfit = jax.lax.map(lambda x: likelihood.misfit((x[:, None] + offsets)[None])[0], points)
    weights = jnp.exp((misfit.min(0, keepdims=True) - misfit) / 2)
    return weights / weights.sum(0, keepdims=True)
