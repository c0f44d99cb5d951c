"""The error of a sensor whose levels lie far apart beside its noise.

Most of its readings equal the last, so the likelihood would take it for exact, and each change of
level for an outlier. Its error also lasts, for as long as the state stays near one level.
"""

from typing import NamedTuple

import numpy as np

from .._core.model import Model
from .windows import Recordings

_FEWEST_CHANGES = 5
_WAVES = 2 * np.pi * np.arange(1, 21)  # the harmonics of a sawtooth


class _Rounding(NamedTuple):
    variance: float = 0.0
    lasting_variance: float = 0.0  # the part that the noise does not dither away
    duration: float = 0.0  # of that part, in steps


def with_least_variance(model: Model, data: Recordings) -> Model:
    """No channel's variance can then fall below that of its rounding."""
    least = _of_channels(model, data)[0] / model.units.noise_std**2
    return model.with_units(least_var=np.maximum(model.units.least_var, least))


def with_lasting_share(model: Model, data: Recordings) -> Model:
    """With the part that lasts counted as a slow error."""
    units, (_, lasting, durations) = model.units, _of_channels(model, data)
    if not lasting.any():
        return model
    share = lasting / np.asarray(model.variance_factor() * units.noise_std**2)
    time = np.maximum(units.slow_time, np.average(durations, weights=share) * units.time_step)
    return model.with_units(slow_share=np.maximum(units.slow_share, share), slow_time=time)


def _of_channels(model: Model, data: Recordings) -> np.ndarray:
    """`_Rounding` as (3, n). Noise that is held, or tied between channels, stays as it is."""
    is_free = "white" in model.design.learned and model.sensor.noise_cov is None
    sequence = data.sequence
    return np.array([_found(y, sequence) if is_free else _Rounding() for y in data.rows.y.T]).T


def _found(channel: np.ndarray, sequence: np.ndarray) -> _Rounding:
    (rows,) = np.nonzero(np.isfinite(channel))
    values, sequence = channel[rows], sequence[rows]

    def changed(lag: int) -> np.ndarray:
        return (values[lag:] != values[:-lag])[sequence[lag:] == sequence[:-lag]]

    # Where most readings differ from the last, the likelihood sees the error for itself.
    if not _FEWEST_CHANGES <= (changes := changed(1)).sum() < len(changes) / 2:
        return _Rounding()
    # A fine sensor that merely holds its value at rest has small gaps too.
    spacing = np.quantile(np.diff(np.unique(values).astype(float)), 0.1, method="lower")
    # In levels, if it made all the changes. That overstates it, which `slow_errors.MARGIN` offsets.
    noise = changes.mean() * np.sqrt(np.pi) / 2
    lasting = 2 * np.sum(np.exp(-((_WAVES * noise) ** 2)) / _WAVES**2)
    lag = 1
    while (later := changed(2 * lag)).sum() < len(later) / 2:
        lag *= 2
    return _Rounding(spacing**2 / 12, spacing**2 * lasting, lag * float(np.median(np.diff(rows))))
