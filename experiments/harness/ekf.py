"""An extended Kalman filter and its Rauch-Tung-Striebel pass, differentiable in their settings.

The state is the pose that the sensor measures, the motion model's other states, and a slow error
for each channel where the noise has one. Call these functions with 64-bit floats enabled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, cho_factor, cho_solve

from pdanse_jax import Gaussian, Sensor


class Motion(NamedTuple):
    """
    Attributes:
        move: (state, dt, inputs) -> the next state.
        noise: (state, dt, inputs) -> the covariance that the move adds.
        start_var: the variance of each state at the start of a run.
    """

    move: Callable[[Array, Array, Array], Array]
    noise: Callable[[Array, Array, Array], Array]
    start_var: np.ndarray


class Noise(NamedTuple):
    """
    Attributes:
        white_var, offset: (n,).
        slow_var, time_constant: of a Gauss-Markov error on each channel; None for no such error.
        delay: how old the pose is that a measurement describes.
        gate: the innovation, in deviations, at which a channel's weight has fallen to a half.
    """

    white_var: Array
    offset: Array
    slow_var: Array | None
    time_constant: Array
    delay: Array
    gate: Array


class Steps(NamedTuple):
    """Runs laid end to end. Where `first` is set, the filter starts afresh from `start`."""

    y: np.ndarray
    dt: np.ndarray
    inputs: np.ndarray
    context: np.ndarray | None
    first: np.ndarray
    start: np.ndarray


def filter(sensor: Sensor, motion: Motion, noise: Noise, steps: Steps) -> Gaussian:
    @jax.checkpoint
    def advance(belief: Gaussian, step: Steps) -> tuple[Gaussian, Gaussian]:
        prior, _ = _predict(motion, noise, belief, step)
        posterior = _update(sensor, motion, noise, prior, step)
        return posterior, posterior

    return jax.lax.scan(advance, _start(motion, noise, steps.start[0]), steps)[1]


def smooth(motion: Motion, noise: Noise, steps: Steps, filtered: Gaussian) -> Gaussian:
    def retreat(later: Gaussian, pair: tuple[Gaussian, Steps]) -> tuple[Gaussian, Gaussian]:
        now, next_step = pair
        prior, cross = _predict(motion, noise, now, next_step)
        gain = cho_solve(cho_factor(prior.cov), cross).T
        smoothed = Gaussian(
            now.mean + gain @ (later.mean - prior.mean),
            now.cov + gain @ (later.cov - prior.cov) @ gain.T,
        )
        return smoothed, smoothed

    # Rolling puts a first step after the last, and a first step says nothing of the one before.
    following = jax.tree.map(lambda part: jnp.roll(part, -1, axis=0), steps)
    last = Gaussian(filtered.mean[-1], filtered.cov[-1])
    return jax.lax.scan(retreat, last, (filtered, following), reverse=True)[1]


def _slow_var(noise: Noise) -> Array:
    return jnp.zeros(0) if noise.slow_var is None else noise.slow_var


def _start(motion: Motion, noise: Noise, state: np.ndarray) -> Gaussian:
    slow_var = _slow_var(noise)
    variances = jnp.concatenate([motion.start_var, slow_var])
    return Gaussian(jnp.concatenate([state, 0 * slow_var]), jnp.diag(variances))


def _predict(motion: Motion, noise: Noise, belief: Gaussian, step: Steps) -> tuple[Gaussian, Array]:
    """The prior, and the covariance of the new state with the old."""
    state, slow = jnp.split(belief.mean, [len(motion.start_var)])
    given = state, jnp.asarray(step.dt), jnp.asarray(step.inputs)
    kept = jnp.exp(-step.dt / noise.time_constant)
    jacobian = jax.jacfwd(motion.move)(*given)

    def carried(rows: Array) -> Array:
        return jnp.concatenate([jacobian @ rows[: len(state)], kept * rows[len(state) :]])

    cross = carried(belief.cov)
    added = block_diag(motion.noise(*given), jnp.diag((1 - kept**2) * _slow_var(noise)))
    prior = Gaussian(jnp.concatenate([motion.move(*given), kept * slow]), carried(cross.T) + added)
    fresh = _start(motion, noise, step.start), jnp.zeros_like(cross)
    return jax.tree.map(lambda a, b: jnp.where(step.first, a, b), fresh, (prior, cross))


def _update(sensor: Sensor, motion: Motion, noise: Noise, prior: Gaussian, step: Steps) -> Gaussian:
    def measure(state: Array) -> Array:
        move = motion.move(state, jnp.asarray(step.dt), jnp.asarray(step.inputs)) - state
        pose = (state - noise.delay / step.dt * move)[: sensor.state_dim]
        return sensor.measure(pose, None if step.context is None else jnp.asarray(step.context))

    state, slow = jnp.split(prior.mean, [len(motion.start_var)])
    seen = jnp.isfinite(step.y)
    jacobian = jax.jacfwd(measure)(state)

    def measured(rows: Array) -> Array:
        product = jacobian @ rows[: len(state)] + (rows[len(state) :] if len(slow) else 0)
        return jnp.where(seen[:, None], product, 0)

    expected = measure(state) + noise.offset + (slow if len(slow) else 0)
    residual = jnp.where(seen, jnp.nan_to_num(step.y) - expected, 0)
    is_angle = np.isin(np.arange(len(seen)), sensor.angles)
    residual -= is_angle * 2 * np.pi * jnp.round(residual / (2 * np.pi))
    cross = measured(prior.cov)
    spread = measured(cross.T) + jnp.diag(noise.white_var)
    # A smooth gate, so that the error has a derivative in it.
    doubt = residual**4 / (jnp.diag(spread) * noise.gate**4)
    gain = cho_solve(cho_factor(spread + jnp.diag(doubt)), cross).T
    cov = prior.cov - gain @ cross
    return Gaussian(prior.mean + gain @ residual, (cov + cov.T) / 2)
