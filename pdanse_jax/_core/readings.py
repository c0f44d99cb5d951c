"""What the sensor would read at given states, one row for each step."""

import jax
import jax.numpy as jnp
from jax import Array

from .compiling import jit_small_matrices
from .measurement import Sensor, wrap
from .reals import AnyArray


@jit_small_matrices
def readings(sensor: Sensor, states: AnyArray, context: AnyArray | None) -> Array:
    """h (T, n) at `states` (T, m)."""
    return jax.vmap(sensor.measure)(jnp.asarray(states), context)


@jit_small_matrices
def misses(sensor: Sensor, y: AnyArray, context: AnyArray | None, states: AnyArray) -> Array:
    """y - h, (T, n)."""
    return wrap(jnp.subtract(y, readings(sensor, states, context)), sensor.angles)


@jit_small_matrices
def linearised(sensor: Sensor, states: AnyArray, context: AnyArray | None) -> tuple[Array, Array]:
    """h (T, n) at `states`, and its slopes (T, n, m)."""
    slopes = jax.vmap(jax.jacfwd(sensor.measure))(jnp.asarray(states), context)
    return readings(sensor, states, context), slopes
