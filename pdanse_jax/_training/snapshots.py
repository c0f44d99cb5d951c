"""Measurements that each fix the state, from a log whose channels come and go.

With too few channels h has solutions at any distance, and they say nothing of the state's range.
"""

import jax
import numpy as np
from jax import Array

from .._core.measurement import Sensor
from .._core.row import Row
from .windows import Recordings

_USUAL = 0.9  # quantile of a channel's intervals
_FEWEST = 16
_MOST_JOINED = 10_000


def snapshots(sensor: Sensor, data: Recordings) -> tuple[Sensor, Row]:
    """The measured steps, completed from their neighbours, and the sensor that they belong to."""
    measured = np.isfinite(data.rows.y).any(1)
    sequence = data.sequence[measured]
    rows = data.rows if measured.all() else jax.tree.map(lambda part: part[measured], data.rows)
    if np.isnan(rows.y).any():
        rows = _held(rows, sequence)
    seen = np.isfinite(rows.y).sum(1)
    enough = seen >= sensor.state_dim
    if enough.all():
        return sensor, rows
    if enough.sum() >= min(_FEWEST, len(seen) / 2):
        return sensor, jax.tree.map(lambda part: part[enough], rows)
    if rows.context is None:
        return sensor, rows
    return _joined(sensor, rows, sequence, sensor.state_dim // int(np.median(seen)) + 1)


def _held(rows: Row, sequence: np.ndarray) -> Row:
    """A channel keeps its value until the next is due, within one recording and one context."""
    steps, seen = np.arange(len(rows.y)), np.isfinite(rows.y)
    changed = np.diff(sequence, prepend=0) != 0
    if rows.context is not None:
        changed[1:] |= np.diff(rows.context.reshape(len(steps), -1), axis=0).any(1)
    stretch = np.cumsum(changed)
    y, noise_var = rows.y.copy(), np.array(np.broadcast_to(rows.noise_var, rows.y.shape))
    for channel in np.flatnonzero(seen.sum(0) > 1):
        due = np.quantile(np.diff(steps[seen[:, channel]]), _USUAL)
        last = np.maximum.accumulate(np.where(seen[:, channel], steps, 0))
        source = np.where((steps - last < due) & (stretch[last] == stretch), last, steps)
        y[:, channel], noise_var[:, channel] = y[source, channel], noise_var[source, channel]
    return rows._replace(y=y, noise_var=noise_var)


def _joined(sensor: Sensor, rows: Row, sequence: np.ndarray, count: int) -> tuple[Sensor, Row]:
    """`count` steps as one measurement, for a context that names a station or moves the sensor."""
    assert rows.context is not None
    lag = _new_view(rows.context, sequence, (np.bincount(sequence).max() - 1) // count)
    if lag is None:
        return sensor, rows
    span = lag * (count - 1)
    first = np.flatnonzero(sequence[span:] == sequence[:-span])
    steps = first[:: 1 + len(first) // _MOST_JOINED, None] + lag * np.arange(count)
    y, noise_var = (
        np.broadcast_to(part, rows.y.shape)[steps].reshape(len(steps), -1)
        for part in (rows.y, rows.noise_var)
    )

    def measure(state: Array, contexts: Array) -> Array:
        return jax.vmap(sensor.measure, (None, 0))(state, contexts).ravel()

    angles = [i + step * rows.y.shape[1] for step in range(count) for i in sensor.angles]
    joint = Sensor(
        measure, sensor.state_dim, angles=angles, state_angles=sensor.state_angles, dof=sensor.dof
    )
    return joint, Row(y, noise_var, None, rows.context[steps], None)


def _new_view(context: np.ndarray, sequence: np.ndarray, longest: int) -> int | None:
    """After how few steps the context has changed half as much as it does at best, if at all."""
    values = context.reshape(len(context), -1).astype(float)
    values = np.nan_to_num(values / (np.nanstd(values, 0) + 1e-30))
    lags = 2 ** np.arange(int(longest).bit_length())
    changes = np.array(
        [np.abs(values[k:] - values[:-k])[sequence[k:] == sequence[:-k]].mean() for k in lags]
    )
    return int(lags[np.argmax(changes > changes.max() / 2)]) if changes.any() else None
