"""Bring the arguments of `fit` into one checked set of host arrays."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import arguments
from .._core.measurement import Sensor
from .._core.reals import Numbers
from .._core.row import Row
from . import scaling
from .windows import Recordings


def collect(sensor: Sensor, given: Row, states: Numbers | None, *, needs_noise: bool) -> Recordings:
    if arguments.is_ragged(given.y):
        labels = arguments.per_sequence("states", states, len(given.y))
        parts = list(zip(arguments.split_rows(*given), labels, strict=True))
    else:
        parts = [(given, states)]
    flat = [_flattened(sensor, rows, labels, needs_noise) for rows, labels in parts]
    layouts = {str(jax.tree.map(lambda part: part.shape[1:], one.rows)) for one in flat}
    if len(layouts) > 1:
        raise ValueError("the sequences differ in their channels, noise_var, inputs or context")
    rows, labels, lengths, *_ = jax.tree.map(lambda *parts: np.concatenate(parts), *flat)
    if not np.isfinite(rows.y).any():
        raise ValueError("y holds no measurement: every entry is missing")
    if np.isinf(labels).any():
        raise ValueError("states holds an infinite value; use NaN where the state is unknown")
    return Recordings(rows, labels if np.isfinite(labels).any() else None, lengths)


def _flattened(sensor: Sensor, rows: Row, states: Numbers | None, needs_noise: bool) -> Recordings:
    rows = jax.device_get(arguments.checked_rows(sensor, rows, min_ndim=2, needs_noise=needs_noise))
    leading, dtype = rows.y.shape[:-1], jnp.result_type(float)
    shape = (*leading, sensor.state_dim)
    known = (
        np.full(shape, np.nan)
        if states is None
        else np.asarray(arguments.numbers("states", states))
    )
    if known.shape != shape:
        raise ValueError(f"states has shape {known.shape}, but y and the sensor call for {shape}")
    if rows.noise_var is not None:
        # One column serves while the channels share a variance.
        rows = rows._replace(
            noise_var=np.broadcast_to(rows.noise_var, (*leading, rows.noise_var.shape[-1]))
        )
    if rows.inputs is not None:
        rows = rows._replace(inputs=rows.inputs.astype(float))

    def flatten(part: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # what overflows is then rejected as infinite
            return part.reshape(-1, *part.shape[len(leading) :]).astype(jnp.result_type(part))

    rows, known = jax.tree.map(
        flatten, (rows._replace(y=rows.y.astype(float)), known.astype(dtype))
    )
    return Recordings(rows, known, np.full(int(np.prod(leading[:-1])), leading[-1]))


def with_noise_guess(sensor: Sensor, y: np.ndarray) -> Sensor:
    """A sensor with one variance per channel to start learning from: its own, or the data's."""
    if sensor.noise_var is not None:
        return replace(sensor, noise_var=np.broadcast_to(sensor.noise_var, y.shape[1:]))
    guesses = []
    for index, channel in enumerate(y.T.astype(float)):
        # Second differences cancel smooth motion and hold six times the noise variance.
        rough = np.diff(channel[np.isfinite(channel)], 2)
        rough = np.abs(np.angle(np.exp(1j * rough)) if index in sensor.angles else rough)
        if not rough.any():
            raise ValueError(f"channel {index} never varies, so its noise cannot be learned")
        guesses.append((np.median(rough[rough > 0]) / 0.6745) ** 2 / 6)
    return replace(sensor, noise_var=np.array(guesses))


def with_variances(sensor: Sensor, data: Recordings) -> Recordings:
    """The recordings with a noise variance at every step, taken from the sensor if need be."""
    rows = data.rows
    if rows.noise_var is None:
        variances = sensor.noise_var if sensor.noise_cov is None else np.diag(sensor.noise_cov)
        variances = np.atleast_1d(variances)
        noise_var = np.broadcast_to(variances.astype(rows.y.dtype), (len(rows.y), len(variances)))
    else:
        valid = np.isfinite(rows.noise_var) & (rows.noise_var > 0)
        noise_var = np.where(valid, rows.noise_var, np.median(rows.noise_var[valid]))
    return data._replace(rows=rows._replace(noise_var=noise_var.astype(rows.y.dtype)))


def without_absurd_values(data: Recordings) -> tuple[Recordings, np.ndarray, int]:
    """The recordings, each channel's limit, and how many values beyond it were made missing."""
    y = data.rows.y
    centre, limit = scaling.plausible_range(y, np.sqrt(np.median(data.rows.noise_var, axis=0)))
    absurd = np.abs(y - centre) > limit
    rows = data.rows._replace(y=np.where(absurd, np.nan, y))
    return data._replace(rows=rows), limit, int(absurd.sum())
