"""The bootstrap particle filter, and its fixed-lag smoother."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.arguments import check_count
from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.reals import Numbers
from .._core.row import Row
from .._update.likelihood import IMPOSSIBLE, observe
from ..systems import System
from .cloud import moments, systematic_resample
from .driver import run


def particle_filter(
    key: Array,
    system: System,
    sensor: Sensor,
    y: Numbers,
    *,
    num_particles: int = 1000,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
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
    given = Row(y, noise_var, inputs, context)
    return run(_update, None, num_particles, key, system, sensor, given)


def particle_smoother(
    key: Array,
    system: System,
    sensor: Sensor,
    y: Numbers,
    *,
    num_particles: int = 10_000,
    lag: int = 40,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
) -> Any:
    """The state at each step t, given the measurements up to t + `lag`.

    Each particle of `particle_filter` carries its last `lag` states along. This assumes nothing
    about the shape of the posterior, so it tends to the best possible smoother as the particles
    and the lag grow. Choose a lag past which measurements add little: a longer one leaves fewer
    distinct ancestors. Time and memory grow with `lag` times `num_particles`.

    Returns:
        An `Estimate`, or a list of them for a list. `ess` counts the distinct states behind each
        mean. `prior`, `log_likelihood` and `rejected` are the filter's.
    """
    check_count("num_particles", 0 if num_particles is None else num_particles)
    check_count("lag", 0 if lag is None else lag)
    given = Row(y, noise_var, inputs, context)
    return run(_update, None, int(num_particles), key, system, sensor, given, int(lag))


def _update(key: Array, sensor: Sensor, paths: Array, step: Row, _: None) -> tuple[Array, Estimate]:
    particles, oldest = paths[: sensor.state_dim], paths[-sensor.state_dim :]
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
    posterior = moments(oldest, weights, sensor.state_angles)
    shares = weights if len(paths) == len(particles) else _merged(oldest, weights)
    estimate = Estimate(
        # With no finite particle left there is no estimate, and the driver says so.
        mean=jnp.where(finite.any(), posterior.mean, jnp.nan),
        cov=posterior.cov,
        prior=prior,
        ess=jnp.where(informed, 1 / (shares**2).sum(), 0),
        log_likelihood=jnp.where(likelihood.seen.any(), peak + jnp.log(mass / count), 0),
        rejected=jnp.isinf(step.y).sum(),
    )
    survivors = systematic_resample(key, weights)
    return jnp.take(paths, survivors, axis=1, mode="clip"), estimate


def _merged(points: Array, weights: Array) -> Array:
    """The weight of each distinct point. Systematic resampling keeps copies side by side."""
    differs = (points[:, 1:] != points[:, :-1]).any(0)
    group = jnp.cumsum(jnp.pad(differs, (1, 0)))
    return jax.ops.segment_sum(weights, group, len(weights), indices_are_sorted=True)
