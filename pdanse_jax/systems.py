"""Dynamical systems with known equations, to simulate data and to drive the baselines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.measurement import Sensor
from ._core.retracing import retrace

__all__ = ["Simulation", "System", "lorenz63", "lorenz96", "simulate"]

_PROCESS_STD = 0.1**0.5
_LORENZ63_STEP = 0.02
_LORENZ96_STEP = 0.01
_LORENZ96_FORCING = 8.0
_LORENZ96_BURN_IN = 1000


@jax.tree_util.register_static
@dataclass(frozen=True)
class System:
    """A Markov process, given by two samplers.

    Args:
        state_dim: m.
        initial: `initial(key)` draws the state (m,) at the first measurement.
        transition: `transition(key, state)` draws the next state. Where `inputs=` is passed to a
            baseline, x_t is drawn by `transition(key, x_{t-1}, inputs[t])`.
    """

    state_dim: int
    initial: Callable[[Array], Array]
    transition: Callable[..., Array]


class Simulation(NamedTuple):
    """`states` (N, T, m), `measurements` (N, T, n) and each sequence's `noise_var` (N, 1, 1)."""

    states: Array
    measurements: Array
    noise_var: Array


def lorenz63() -> System:
    """The paper's Lorenz-63: from the origin, in steps of 0.02, with noise of variance 0.1."""
    return System(3, _lorenz63_initial, _lorenz63_transition)


def lorenz96(state_dim: int = 20) -> System:
    """Lorenz-96 in Runge-Kutta steps of 0.01, starting on the attractor.

    Each component's forcing is drawn once per step, with mean 8 and variance 0.1.
    """
    if state_dim < 4:
        raise ValueError(f"Lorenz-96 needs at least 4 states, not {state_dim}")
    return System(state_dim, _lorenz96_initial(state_dim), _lorenz96_transition)


def simulate(
    key: Array, system: System, sensor: Sensor, *, num_sequences: int, length: int, smnr_db: float
) -> Simulation:
    """Draw trajectories and measure them at a given signal-to-measurement-noise ratio.

    Each trajectory's noise is Gaussian, and its variance is that of h(x), pooled over time and
    channels, divided by 10^(smnr_db / 10). The sensor's own noise is not used.
    """
    if sensor.state_dim != system.state_dim:
        raise ValueError(
            f"the sensor measures {sensor.state_dim} states, but the system has {system.state_dim}"
        )
    if num_sequences < 1 or length < 2:
        raise ValueError(
            f"simulate needs at least 1 sequence of 2 steps, not {num_sequences} of {length}"
        )
    if not isinstance(smnr_db, jax.core.Tracer) and not np.isfinite(smnr_db):
        raise ValueError(f"smnr_db must be finite, not {smnr_db}")
    state = retrace(system.initial, key)
    retrace(system.transition, key, state)
    retrace(Sensor.measure, sensor, state)
    state_key, noise_key = jax.random.split(key)
    states = _trajectories(state_key, system, num_sequences, length)
    simulation = Simulation(states, *_measure(noise_key, sensor, states, smnr_db))
    noise_var = simulation.noise_var
    if not isinstance(noise_var, jax.core.Tracer) and not np.all(np.asarray(noise_var) > 0):
        raise ValueError(
            "h(x) is constant or not finite along a trajectory, so smnr_db sets no noise level. "
            "Simulate more steps, or check the sensor"
        )
    return simulation


@partial(jax.jit, static_argnums=(2, 3))
def _trajectories(key: Array, system: System, num_sequences: int, length: int) -> Array:
    def advance(state: Array, step_key: Array) -> tuple[Array, Array]:
        return system.transition(step_key, state), state

    def trajectory(sequence_key: Array) -> Array:
        keys = jax.random.split(sequence_key, length + 1)
        return jax.lax.scan(advance, system.initial(keys[0]), keys[1:])[1]

    return jax.vmap(trajectory)(jax.random.split(key, num_sequences))


@jax.jit
def _measure(key: Array, sensor: Sensor, states: Array, smnr_db: float) -> tuple[Array, Array]:
    clean = jax.vmap(jax.vmap(sensor.measure))(states)
    noise_var = clean.var(axis=(1, 2), keepdims=True) / 10.0 ** (smnr_db / 10.0)
    noise = jnp.sqrt(noise_var) * jax.random.normal(key, clean.shape, clean.dtype)
    return clean + noise, noise_var


def _lorenz63_initial(key: Array) -> Array:
    return jnp.zeros(3)


def _lorenz63_transition(key: Array, state: Array) -> Array:
    # exp(A Δ) x to fifth order by Horner's rule, with A frozen at the current x₁.
    x1, x2, x3 = a, b, c = state
    for order in range(5, 0, -1):
        step = _LORENZ63_STEP / order
        a, b, c = (
            x1 + step * 10.0 * (b - a),
            x2 + step * (28.0 * a - b - x1 * c),
            x3 + step * (x1 * b - 8.0 / 3.0 * c),
        )
    # Selecting vectorises over particles together with the noise; stacking is several times slower.
    index = np.arange(3)
    mean = jnp.where(index == 0, a, jnp.where(index == 1, b, c))
    return mean + _PROCESS_STD * jax.random.normal(key, (3,), state.dtype)


@cache
def _lorenz96_initial(state_dim: int) -> Callable[[Array], Array]:
    def initial(key: Array) -> Array:
        keys = jax.random.split(key, _LORENZ96_BURN_IN + 1)
        start = _LORENZ96_FORCING + 0.01 * jax.random.normal(keys[0], (state_dim,))
        return jax.lax.scan(lambda x, k: (_lorenz96_transition(k, x), None), start, keys[1:])[0]

    return initial


def _lorenz96_transition(key: Array, state: Array) -> Array:
    forcing = _LORENZ96_FORCING + _PROCESS_STD * jax.random.normal(key, state.shape, state.dtype)

    def velocity(x: Array) -> Array:
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing

    k1 = velocity(state)
    k2 = velocity(state + _LORENZ96_STEP / 2 * k1)
    k3 = velocity(state + _LORENZ96_STEP / 2 * k2)
    k4 = velocity(state + _LORENZ96_STEP * k3)
    return state + _LORENZ96_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
