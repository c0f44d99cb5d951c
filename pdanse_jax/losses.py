"""Losses for any model that gives a Gaussian prior for the state at each step.

Each is a function of arrays, and returns one value per step in nats; lower is better.

- `prior` is a `Gaussian`: `mean` (..., m), and `cov` (..., m, m) or the variances (..., m).
  The prior at a step must not depend on that step's measurement.
- `y` is (..., n). NaN means missing and adds nothing, so pad with NaN.
- `states` is (..., m), with NaN where unknown.
- `noise_var` broadcasts against `y` and replaces the sensor's; `context` goes to `h`.
"""

import math
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from ._arrays import axes
from ._arrays.arguments import check_count
from ._core.gaussian import Gaussian
from ._core.measurement import Sensor
from ._core.reals import Numbers, numbers
from ._core.row import Row
from ._update import log_scores
from ._update.draws import draw
from ._update.likelihood import observe
from ._update.particles import linear_update

__all__ = ["danse", "semi_supervised", "supervised", "unsupervised"]


def unsupervised(
    key: Array,
    prior: Gaussian,
    y: Numbers,
    sensor: Sensor,
    *,
    bound: Literal["weighted", "jensen"] = "weighted",
    num_particles: int | None = None,
    noise_var: Numbers | None = None,
    context: Numbers | None = None,
) -> Array:
    """A bound on -log p(y_t | earlier measurements), from reparameterised particles.

    "weighted" is -log of the mean importance weight, with the particles moved towards the
    measurement; it tends to the true value as they grow in number. "jensen" is the paper's
    loss, -mean log p(y | x) over ten draws from the prior; it drives the prior's variance to zero.
    """
    if bound not in ("weighted", "jensen"):
        raise ValueError(f"bound must be 'weighted' or 'jensen', not {bound!r}")
    check_count("num_particles", num_particles)
    rows, leading = axes.checked_measurements(sensor, y, noise_var, context)
    prior = axes.checked_prior(prior, sensor, leading)
    weighted = bound == "weighted"
    count = num_particles or (max(16, 4 * sensor.state_dim) if weighted else 10)

    def draws_at(times: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, times)
        return draw(keys, count, sensor.state_dim, prior.mean.dtype, balanced=weighted)

    def score(prior: Gaussian, row: Row, draws: Array) -> Array:
        likelihood = observe(sensor, row.y, row.noise_var, row.context)
        estimator = log_scores.log_mean_weight if weighted else log_scores.mean_log_likelihood
        return estimator(prior, likelihood, draws)

    # Draws go by position along the last leading axis, so padding changes none of them.
    draws = axes.in_blocks(draws_at, jnp.arange(leading[-1] if leading else 1))
    draws = jnp.tile(draws, (1, 1, math.prod(leading[:-1])))
    return -axes.in_blocks(score, prior, rows, draws).reshape(leading)


def supervised(prior: Gaussian, states: Numbers, sensor: Sensor) -> Array:
    """-log of the prior's density at the known components of `states`.

    The paper adds -log p(y | states), which no parameter changes.
    """
    states = jnp.asarray(numbers("states", states), float)
    if states.shape[-1:] != (sensor.state_dim,):
        raise ValueError(f"states has shape {states.shape}, but state_dim is {sensor.state_dim}")
    leading = states.shape[:-1]
    prior = axes.checked_prior(prior, sensor, leading)
    states = axes.batch_last(states, leading)
    density = partial(log_scores.log_density, angles=sensor.state_angles)
    return -axes.in_blocks(density, prior, states).reshape(leading)


def semi_supervised(
    key: Array,
    prior: Gaussian,
    y: Numbers,
    states: Numbers,
    sensor: Sensor,
    *,
    label_weight: float = 1.0,
    bound: Literal["weighted", "jensen"] = "weighted",
    num_particles: int | None = None,
    noise_var: Numbers | None = None,
    context: Numbers | None = None,
) -> Array:
    """`supervised` where the state is known, `unsupervised` where not, and both where partly."""
    unlabelled = unsupervised(
        key,
        prior,
        y,
        sensor,
        bound=bound,
        num_particles=num_particles,
        noise_var=noise_var,
        context=context,
    )
    labelled = supervised(prior, states, sensor)
    complete = jnp.isfinite(jnp.asarray(numbers("states", states), float)).all(-1)
    return jnp.where(complete, 0, unlabelled) + label_weight * labelled


def danse(
    prior: Gaussian,
    y: Numbers,
    sensor: Sensor,
    *,
    noise_var: Numbers | None = None,
    context: Numbers | None = None,
) -> Array:
    """-log N(y; H mean, H cov Hᵀ + R), the exact loss for a linear sensor with Gaussian noise."""
    rows, leading = axes.checked_measurements(sensor, y, noise_var, context)
    prior = axes.checked_prior(prior, sensor, leading)

    def score(prior: Gaussian, row: Row) -> Array:
        likelihood = observe(sensor, row.y, row.noise_var, row.context)
        return linear_update(prior, likelihood).log_likelihood

    return -axes.in_blocks(score, prior, rows).reshape(leading)
