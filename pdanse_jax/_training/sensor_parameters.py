"""A start for the named parameters of h, and the units in which they are then learned."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.compiling import jit_small_matrices
from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.model import Model
from .._core.readings import misses, readings
from .._core.reals import AnyArray
from .._motion import noise
from . import residuals, sensor_regression, truth
from .windows import Recordings

_MOST_LABELS = 2000
_IMPOSSIBLE = 1e6  # deviations: the miss where h is not finite


def from_labels(sensor: Sensor, data: Recordings) -> Sensor:
    """With the parameters at which h of the true states best gives their measurements."""
    steps = data.labelled_and_measured()
    if not sensor.parameters or data.states is None or len(steps) < truth.FEWEST_LABELS:
        return sensor
    from scipy import optimize  # slow to import, and seldom needed

    steps = steps[:: 1 + len(steps) // _MOST_LABELS]
    rows, states = jax.tree.map(lambda part: part[steps], (data.rows, data.states))
    deviation, seen = np.broadcast_to(np.sqrt(rows.noise_var), rows.y.shape), np.isfinite(rows.y)
    unit = _units(_slopes(sensor, states, rows.context), np.median(deviation, 0))

    def moved(values: np.ndarray) -> Sensor:
        return noise.with_moved_parameters(sensor, values * unit)

    def errors(values: np.ndarray) -> np.ndarray:
        missed = np.asarray(misses(moved(values), rows.y, rows.context, states)) / deviation
        missed = np.nan_to_num(
            missed[seen], nan=_IMPOSSIBLE, posinf=_IMPOSSIBLE, neginf=_IMPOSSIBLE
        )
        return np.concatenate([missed, values / noise.PARAMETER_SPREAD])

    def slopes(values: np.ndarray) -> np.ndarray:
        found = np.asarray(_slopes(moved(values), states, rows.context)) / deviation[..., None]
        return np.vstack([-found[seen] * unit, np.eye(len(unit)) / noise.PARAMETER_SPREAD])

    return moved(optimize.least_squares(errors, np.zeros(len(unit)), slopes, loss="soft_l1").x)


def from_residuals(
    model: Model, data: Recordings, track: Estimate, track_with: Callable[[Model], Estimate]
) -> tuple[Model, Estimate]:
    """With the parameters that fit the `track`'s residuals, and the track that they give.

    The likelihood alone moves them slowly, and meanwhile offsets would take up their error.
    """
    unit, values = units(model, data, track), 0.0
    for _ in range(sensor_regression.MOST_ROUNDS):
        step = _step(model, data, track, unit, values)
        if np.abs(step).max() < sensor_regression.SETTLED:
            break
        moved = replace(model, sensor=noise.with_moved_parameters(model.sensor, step * unit))
        new_track = track_with(moved)
        if not residuals.misfit(moved, data, new_track) < residuals.misfit(model, data, track):
            break
        model, track, values = moved, new_track, values + step
    return model, track


def units(model: Model, data: Recordings, track: Estimate) -> np.ndarray:
    """The change in each that moves some channel by one deviation of its noise."""
    index = np.linspace(0, len(data.rows.y) - 1, 256).astype(int)
    context = None if data.rows.context is None else data.rows.context[index]
    slopes = _slopes(model.sensor, np.asarray(track.mean)[index], context)
    return _units(slopes, model.units.noise_std)


def _units(slopes: Array, noise_std: AnyArray) -> np.ndarray:
    effect = np.max(np.sqrt(np.mean(np.square(slopes), 0)) / noise_std[:, None], 0)
    return np.where(effect > 0, 1 / np.maximum(effect, 1e-30), 0)


def slope_and_curvature(
    model: Model, data: Recordings, track: Estimate, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def effects(states: np.ndarray, context: AnyArray | None, _: np.ndarray) -> np.ndarray:
        return np.asarray(_slopes(model.sensor, states, context)) * unit

    return sensor_regression.slope_and_curvature(model, data, track, effects)


def _step(
    model: Model, data: Recordings, track: Estimate, unit: np.ndarray, values: np.ndarray | float
) -> np.ndarray:
    slope, curvature = slope_and_curvature(model, data, track, unit)
    prior = noise.PARAMETER_SPREAD**-2
    return np.linalg.solve(curvature + prior * np.eye(len(unit)), slope - prior * values)


@jit_small_matrices
def _slopes(sensor: Sensor, states: AnyArray, context: AnyArray | None) -> Array:
    """(T, n, p): of h by its parameters, and zero where that is not finite."""

    def measure(change: Array) -> Array:
        return readings(noise.with_moved_parameters(sensor, change), states, context)

    slopes = jax.jacfwd(measure)(jnp.zeros_like(ravel_pytree(sensor.parameters)[0]))
    return jnp.nan_to_num(slopes, posinf=0, neginf=0)
