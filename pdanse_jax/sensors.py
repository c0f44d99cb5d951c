"""The paper's sensors, and a linear one. Each has finite gradients everywhere."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.measurement import Sensor
from ._core.reals import Numbers, numbers

__all__ = ["camera", "cubic", "linear", "rectified", "spherical"]

_PIXEL_COLUMNS = np.linspace(-30.0, 30.0, 8)
_PIXEL_ROWS = np.linspace(-40.0, 40.0, 8)
_MIN_SPOT_WIDTH = 0.01
_MIN_SQUARED_LENGTH = 1e-18


def cubic(state_dim: int = 3, noise_var: Numbers | None = None) -> Sensor:
    """h(x) = x³, element by element."""
    return Sensor(_cube, state_dim, noise_var)


def rectified(state_dim: int = 3, noise_var: Numbers | None = None) -> Sensor:
    """h(x) = max(0, x), element by element."""
    return Sensor(_rectify, state_dim, noise_var)


def camera(noise_var: Numbers | None = None) -> Sensor:
    """An 8 × 8 image of a Gaussian spot at (x₁, x₂) with variance x₃, floored at 0.01.

    Channel 8i + j is the pixel at the i-th of eight points across [-30, 30] in x₁ and the j-th
    across [-40, 40] in x₂.
    """
    return Sensor(_photograph, 3, noise_var)


def spherical(noise_var: Numbers | None = None) -> Sensor:
    """Range, azimuth `atan2(x₂, x₁)` and elevation of a point in three dimensions.

    The paper's benchmark adds noise to the angles without wrapping, so residuals do not wrap
    here. For a real radar use `dataclasses.replace(spherical(...), angles=(1,))`.
    """
    return Sensor(_to_spherical, 3, noise_var)


def linear(matrix: Numbers, noise_var: Numbers | None = None) -> Sensor:
    """h(x) = matrix @ x, for a fixed (n, m) matrix."""
    values = np.asarray(numbers("matrix", matrix), dtype=float)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"matrix must have shape (channels, state_dim), not {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError("matrix must be finite")
    return Sensor(_LinearMap(tuple(map(tuple, values.tolist()))), values.shape[1], noise_var)


@dataclass(frozen=True)
class _LinearMap:
    """Compares by value, unlike a closure, so that equal matrices share compiled code."""

    rows: tuple[tuple[float, ...], ...]

    def __call__(self, state: Array) -> Array:
        return jnp.matmul(np.asarray(self.rows), state, precision="highest")


def _cube(state: Array) -> Array:
    return state**3


def _rectify(state: Array) -> Array:
    return jnp.maximum(state, 0.0)


def _photograph(state: Array) -> Array:
    rate = -0.5 / jnp.maximum(state[2], _MIN_SPOT_WIDTH)
    # The spot is separable: 16 exponentials in place of 64.
    across = 10.0 * jnp.exp(rate * (state[0] - _PIXEL_COLUMNS) ** 2)
    down = jnp.exp(rate * (state[1] - _PIXEL_ROWS) ** 2)
    return jnp.outer(across, down).ravel()


def _to_spherical(state: Array) -> Array:
    x, y, z = state
    ground_squared = x**2 + y**2
    range_squared = ground_squared + z**2
    # Square roots and arctangents have no derivative at zero, so they never see it.
    on_axis = ground_squared < _MIN_SQUARED_LENGTH
    at_origin = range_squared < _MIN_SQUARED_LENGTH
    ground = jnp.where(on_axis, 0.0, jnp.sqrt(jnp.where(on_axis, 1.0, ground_squared)))
    distance = jnp.where(at_origin, 0.0, jnp.sqrt(jnp.where(at_origin, 1.0, range_squared)))
    azimuth = jnp.arctan2(y, jnp.where(on_axis, 1.0, x))
    elevation = jnp.arctan2(z, jnp.where(at_origin, 1.0, ground))
    return jnp.stack([distance, azimuth, elevation])
