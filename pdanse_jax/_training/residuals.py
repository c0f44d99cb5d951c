"""What the residuals of a rough track show of the sensor's errors."""

from collections.abc import Collection

import jax
import numpy as np
from jax import Array

from .._core.measurement import wrap
from .._core.model import Model
from .windows import Recordings

_MOST_VALUES = 2**21
_OFFSET_SHARE = (
    0.13  # of the signs' power, from an offset of half a deviation; less is left to the slow errors
)
_CORRELATION = 0.07  # of the signs


def evidence(
    model: Model, data: Recordings, track: Array, parts: Collection[str] | None
) -> tuple[list[str], np.ndarray]:
    """Which of "slow" and "offset" the data shows, and each channel's least slow variance.

    Only channels that check one another can tell such errors from the state. A filter leaves
    white noise with no positive correlation, so what it does leave is a lower bound. That bound
    matters: the likelihood looks one step ahead, and all but ignores the slowest errors.
    """
    sensor, channels = model.sensor, data.rows.y.shape[1]
    if channels <= sensor.state_dim or sensor.noise_cov is not None:
        return [], np.zeros(channels)
    steps = _MOST_VALUES // channels
    rows = jax.tree.map(lambda part: part[:steps], data.rows)
    fitted = jax.jit(jax.vmap(sensor.measure))(track[:steps], rows.context)
    residuals = np.asarray(wrap(rows.y - fitted, sensor.angles), float) / np.sqrt(rows.noise_var)
    series = [_without_outliers(column[np.isfinite(column)]) for column in residuals.T]
    counts = np.array([len(one) for one in series])
    means = np.array([one.sum() for one in series]) / np.maximum(counts, 1)
    chance = 4 / np.sqrt(max(counts.sum(), 1))

    # Signs decide, so that a stretch where the track was poor does not.
    shown, leaning = [], np.array([np.sign(one).sum() for one in series]) / np.maximum(counts, 1)
    if counts @ leaning**2 > counts.sum() * (_OFFSET_SHARE + channels * chance**2 / 4):
        shown.append("offset")
    if "offset" in (shown if parts is None else parts):
        series = [one - mean for one, mean in zip(series, means, strict=True)]
    lagged = np.array([one[1:] @ one[:-1] for one in series])
    if sum(np.sign(one[1:] * one[:-1]).sum() for one in series) > counts.sum() * max(
        _CORRELATION, chance
    ):
        shown.append("slow")
    # The track itself takes up m of each step's channels.
    seen = counts.sum() / max(np.isfinite(residuals).any(1).sum(), 1)
    unabsorbed = max(1 - sensor.state_dim / max(seen, 1), 0.5)
    variance = np.maximum(lagged, 0) / np.maximum(counts, 1) / unabsorbed
    return shown, variance * np.asarray(model.units.noise_std) ** 2


def state_error(model: Model, data: Recordings, track: Array) -> np.ndarray:
    """The variance (m,) that the slow errors give each component, were the others known."""
    measured = np.flatnonzero(np.isfinite(data.rows.y).any(1))
    index = measured[np.linspace(0, len(measured) - 1, 512).astype(int)]
    context = None if data.rows.context is None else data.rows.context[index]
    slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(model.sensor.measure)))(track[index], context))
    usable = np.isfinite(data.rows.y[index])[..., None] & np.isfinite(slopes)
    variance, stated = (
        np.asarray(model.units.least_slow_var),
        np.asarray(model.units.noise_std) ** 2,
    )
    variance = np.maximum(variance, np.mean(variance / stated) * stated / 2)
    information = (np.where(usable, slopes, 0) ** 2 / variance[:, None]).sum(1).mean(0)
    return np.where(information > 0, 1 / np.maximum(information, 1e-30), 0)


def _without_outliers(values: np.ndarray) -> np.ndarray:
    limit = 3 * np.quantile(np.abs(values), 0.9) if len(values) else 0
    return np.clip(values, -limit, limit)
