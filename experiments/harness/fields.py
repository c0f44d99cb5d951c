"""Simulated fields on grids, and which of their components are measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pdanse_jax as pdanse
from pdanse_jax import systems

_BURN_IN = 500


class Field(NamedTuple):
    """Every `stride`-th component is measured. Data sets are (sequences, steps)."""

    grid: pdanse.Grid
    system: systems.System
    stride: int
    noise_var: float
    train: tuple[int, int]
    tuning: tuple[int, int]
    test: tuple[int, int]
    inflations: tuple[float, ...]  # that the EnKF's tuning tries
    radii: tuple[float, ...]

    def sensor(self) -> pdanse.Sensor:
        return pdanse.Sensor(lambda x: x[:: self.stride], self.system.state_dim, self.noise_var)


def _system(
    size: int, velocity: Callable[[Array], Array], step: float, noise_std: np.ndarray | float
) -> systems.System:
    """Runge-Kutta steps, each followed by independent noise, from a start on the attractor."""

    def transition(key: Array, state: Array) -> Array:
        k1 = velocity(state)
        k2 = velocity(state + step / 2 * k1)
        k3 = velocity(state + step / 2 * k2)
        k4 = velocity(state + step * k3)
        noise = noise_std * jax.random.normal(key, state.shape)
        return state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + noise

    def initial(key: Array) -> Array:
        keys = jax.random.split(key, _BURN_IN + 1)
        start = 0.5 * jax.random.normal(keys[0], (size,))
        return jax.lax.scan(lambda x, k: (transition(k, x), None), start, keys[1:])[0]

    return systems.System(size, initial, transition)


def _lorenz96(x: Array) -> Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _drifting_stripes(state: Array) -> Array:
    """Swift-Hohenberg on a torus with sites 1.5 apart, carried along by a steady wind."""

    def helmholtz(u: Array) -> Array:
        return u + (sum(jnp.roll(u, by, axis) for axis in (0, 1) for by in (1, -1)) - 4 * u) / 2.25

    u = state.reshape(16, 16)
    down, across = (jnp.roll(u, -1, axis) - jnp.roll(u, 1, axis) for axis in (0, 1))
    return (0.5 * u - u**3 - helmholtz(helmholtz(u)) - down / 2 - across / 4).ravel()


def _pendulums(state: Array) -> Array:
    """A damped sine-Gordon chain: each site has an angle and its rate."""
    angle, rate = state.reshape(-1, 2).T
    pull = jnp.roll(angle, 1) - 2 * angle + jnp.roll(angle, -1)
    return jnp.stack([rate, pull - jnp.sin(angle) - 0.1 * rate], axis=1).ravel()


_RING = Field(
    pdanse.Grid((40,), periodic=True),
    _system(40, _lorenz96, 0.05, 0.0),
    stride=1,
    noise_var=1.0,
    train=(300, 200),
    tuning=(2, 1000),
    test=(10, 2000),
    inflations=(1.005, 1.01, 1.02, 1.04),
    radii=(2.0, 4.0, 8.0, 16.0, 1000.0),
)
FIELDS = {
    "ring": _RING,
    "half-ring": _RING._replace(stride=2),
    "plane": Field(
        pdanse.Grid((16, 16), periodic=True),
        _system(256, _drifting_stripes, 0.2, 0.1),
        stride=1,
        noise_var=0.25,
        train=(100, 200),
        tuning=(1, 120),
        test=(3, 400),
        inflations=(1.0, 1.03, 1.06),
        radii=(0.5, 1.0, 2.0),
    ),
    "chain": Field(
        pdanse.Grid((16,), periodic=True, variables=2),
        _system(32, _pendulums, 0.2, np.tile([0.0, 0.1], 16)),
        stride=2,
        noise_var=0.04,
        train=(100, 200),
        tuning=(2, 500),
        test=(5, 1000),
        inflations=(1.0, 1.01, 1.02),
        radii=(0.5, 1.0, 2.0, 4.0),
    ),
}
