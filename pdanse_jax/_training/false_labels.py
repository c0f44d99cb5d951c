"""True states that the measurements contradict: a few glitches, or all of them."""

import warnings

import jax
import numpy as np

from .._core.measurement import Sensor
from .._core.model import Model
from .._core.readings import misses
from .._diagnostics.series import wrapped
from . import scaling
from .windows import Recordings

_FEWEST = 20  # values of a channel
_GLITCH = 10.0  # times the usual miss
_CLEARLY_BETTER = 3.0
_BEYOND_NOISE = 5.0
_MEDIAN_SIZE = 0.6745  # of a standard normal value


def without_glitches(sensor: Sensor, data: Recordings) -> tuple[Recordings, np.ndarray]:
    """The recordings, and the steps whose labels were made missing.

    A label that misses its measurement is at fault if the nearest sound label does far better.
    Were the measurement an outlier, both would miss it alike.
    """
    if data.states is None:
        return data, np.zeros(0, int)
    # Any value will do for a component that is never labelled: what depends on it always misses.
    states = np.where(np.isnan(data.states).all(0), 1, data.states)
    steps = data._replace(states=states).labelled_and_measured()
    if len(steps) < _FEWEST:
        return data, steps[:0]
    rows = jax.tree.map(lambda part: part[steps], data.rows)
    missed = np.asarray(misses(sensor, rows.y, rows.context, states[steps]))
    # An offset of half a turn would be split by the wrap.
    centre = scaling.centre_and_scale(missed, sensor.angles)[0]
    centre += np.nan_to_num(_median(wrapped(missed - centre, sensor.angles)))

    def away(missed: np.ndarray) -> np.ndarray:
        size = np.abs(wrapped(missed - centre, sensor.angles))
        return np.where(np.isfinite(rows.y), np.nan_to_num(size, nan=np.inf), np.nan)

    usual = np.fmax(_median(away(missed)) / _MEDIAN_SIZE, np.sqrt(rows.noise_var))
    usual = np.where(np.isfinite(usual), usual, np.nan)  # a channel that h never gives has no say
    own = np.fmax.reduce(away(missed) / usual, 1)
    sound = steps[own <= _GLITCH]
    if len(sound) in (0, len(steps)):
        return data, steps[:0]
    nearest = sound[np.searchsorted((sound[1:] + sound[:-1]) / 2, steps)]
    missed = np.asarray(misses(sensor, rows.y, rows.context, states[nearest]))
    rival = np.fmax.reduce(away(missed) / usual, 1)
    false = np.zeros(len(states), bool)
    false[steps] = (own > _GLITCH) & (own > _CLEARLY_BETTER * rival)
    # A number that stands for "unknown" does so too where nothing contradicts it.
    values, counts = np.unique(states[false], axis=0, return_counts=True)
    if counts.max(initial=0) > 1:
        false |= (states == values[counts.argmax()]).all(1)
    kept = np.where(false[:, None], np.nan, data.states)
    return data._replace(states=kept), np.flatnonzero(false)


def contradicted(model: Model, data: Recordings) -> np.ndarray:
    """(n,): how far each channel typically is from what the labels say, in its stated deviations.

    It is zero unless that is far beyond the noise and over half of the channel's whole spread.
    """
    steps = data.labelled_and_measured()
    if data.states is None or len(steps) < _FEWEST:
        return np.zeros(data.rows.y.shape[1])
    rows, noise = jax.tree.map(lambda part: part[steps], data.rows), jax.device_get(model.noise)
    y = rows.y if noise is None else (rows.y - noise.offset) / noise.gain
    missed = np.abs(np.asarray(misses(model.sensor, y, rows.context, data.states[steps])))
    in_deviations = _median(missed / np.sqrt(rows.noise_var)) / _MEDIAN_SIZE
    is_large = _median(missed) / _MEDIAN_SIZE > np.asarray(model.scaling.y_scale) / 2
    return np.where(is_large & (in_deviations > _BEYOND_NOISE), in_deviations, 0)


def _median(values: np.ndarray) -> np.ndarray:
    """Of each channel; NaN for one with too few values."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.where((~np.isnan(values)).sum(0) >= _FEWEST, np.nanmedian(values, 0), np.nan)
