"""Recognise a sensor function by its values at a few states, since files hold no code."""

import jax
import jax.numpy as jnp
import numpy as np

from .._core.measurement import Sensor
from .._core.model import Scaling

_COUNT = 16


def record(sensor: Sensor, scaling: Scaling) -> dict[str, np.ndarray]:
    """States across the usual range, and h at each."""
    scaling = jax.device_get(scaling)
    offsets = np.random.default_rng(0).standard_normal((_COUNT, sensor.state_dim))
    states = np.asarray(scaling.state_centre + scaling.state_scale * offsets, scaling.y_scale.dtype)
    return {"probe_states": states, "probe_measurements": _measure(sensor, scaling, states)}


def match(sensor: Sensor, scaling: Scaling, recorded: dict[str, np.ndarray]) -> bool:
    """Whether `sensor` gives the recorded values, to within 1% of each channel's spread."""
    expected = recorded["probe_measurements"]
    measured = _measure(sensor, scaling, recorded["probe_states"])
    return measured.shape == expected.shape and np.allclose(
        measured, expected, rtol=1e-5, atol=1e-2 * np.asarray(scaling.y_scale), equal_nan=True
    )


def is_linear(sensor: Sensor, scaling: Scaling) -> bool:
    """Whether h halfway between two states is halfway between its values at them."""
    states, ends = record(sensor, scaling).values()
    middle = _measure(sensor, scaling, (states[1:] + states[:-1]) / 2)
    tolerance = 1e-2 * np.asarray(scaling.y_scale)
    return np.allclose(middle, (ends[1:] + ends[:-1]) / 2, rtol=1e-5, atol=tolerance)


def _measure(sensor: Sensor, scaling: Scaling, states: np.ndarray) -> np.ndarray:
    context = None if scaling.context is None else jnp.asarray(scaling.context)
    return np.asarray(jax.vmap(sensor.measure, (0, None))(jnp.asarray(states), context))
