"""The bootstrap particle filter."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.row import Row
from .._update.likelihood import IMPOSSIBLE, observe
from ..systems import System
from .cloud import moments, systematic_resample
from .driver import run


def particle_filter(
    key: Array,
    system: System,
    sensor: Sensor,
    y: Any,
    *,
    num_particles: int = 1000,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
) -> Any:
    """Propagate particles through `system`, weight them by p(y_t | x) and resample at each step.

    A particle at which h is not finite has zero weight. If all have, the step returns the prior
    with an effective sample size of zero.

    Args:
        y: (T, n), (N, T, n) or a list of (T_i, n). Entries that are not finite are missing.
        noise_var: replaces the sensor's noise, and broadcasts against `y`.
        inputs: with `y`'s leading axes. x_t is drawn by `transition(key, x_{t-1}, inputs[t])`.
        context: with `y`'s leading axes. The measurement is `h(x_t, context[t])` plus noise.

    Returns:
        An `Estimate`, or a list of them for a list.
    """
    if num_particles < 1:
        raise ValueError(f"num_particles must be at least 1, not {num_particles}")
    extras = {"noise_var": noise_var, "inputs": inputs, "context": context}
    return run(_update, None, num_particles, key, system, sensor, y, **extras)


def _update(
    key: Array, sensor: Sensor, particles: Array, step: Row, _: None
) -> tuple[Array, Estimate]:
    count = particles.shape[1]
    likelihood = observe(
        sensor,
        step.y[:, None],
        None if step.noise_var is None else step.noise_var[:, None],
        None if step.context is None else step.context[..., None],
    )
    finite = jnp.isfinite(particles).all(0)
    log_weights = jnp.where(finite, likelihood.log_prob(particles.T[..., None])[:, 0], IMPOSSIBLE)
    peak = log_weights.max()
    informed = peak > IMPOSSIBLE / 2
    weights = jnp.where(informed, jnp.exp(log_weights - peak), finite)
    mass = weights.sum()
    weights = weights / mass

    prior = moments(particles, finite / finite.sum(dtype=particles.dtype), sensor.state_angles)
    posterior = moments(particles, weights, sensor.state_angles)
    estimate = Estimate(
        # With no finite particle left there is no estimate, and the driver says so.
        mean=jnp.where(finite.any(), posterior.mean, jnp.nan),
        cov=posterior.cov,
        prior=prior,
        ess=jnp.where(informed, 1 / (weights**2).sum(), 0),
        log_likelihood=jnp.where(likelihood.seen.any(), peak + jnp.log(mass / count), 0),
        rejected=jnp.isinf(step.y).sum(),
    )
    survivors = systematic_resample(key, weights)
    return jnp.take(particles, survivors, axis=1, mode="clip"), estimate
