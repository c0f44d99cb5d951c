"""What the residuals of a track show of the sensor's errors.

Only channels that check one another can tell an error that lasts from the state. A filter leaves
white noise with no positive correlation, so what it does leave is a lower bound.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.model import Model
from .._core.readings import linearised, misses
from .._core.row import Row
from .._diagnostics.series import wrapped
from .._motion import noise
from .windows import Recordings

_MOST_VALUES, _SAMPLED_STEPS = 2**21, 2001
_LEAST_UNABSORBED = 0.3
# Of the signs' power, from an offset of half a deviation. Less is left to the slow errors.
_OFFSET_SHARE = 0.13
_CORRELATION = 0.07  # of the signs
_MOST_SLOW = 0.999
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_FEW_PAIRS = 20  # a channel with no more than this is taken to be half like the others


class Evidence(NamedTuple):
    """The variances are over the stated ones.

    With slow errors they are better found here than by the likelihood, which looks one step ahead
    and would rather let the state follow one channel's error than count it as noise.
    """

    shown: list[str]  # of "slow", "offset" and "gain"
    relative_var: np.ndarray  # (n,): each channel's, over the typical channel's
    least_var: float  # of the typical channel's slow error


def evidence(model: Model, data: Recordings, track: Estimate) -> Evidence:
    sensor, channels = model.sensor, data.rows.y.shape[1]
    if channels <= sensor.state_dim or sensor.noise_cov is not None:
        return Evidence([], np.ones(channels), 0.0)
    rows, residuals = standardised(sensor, data, track)
    series = [without_outliers(column[np.isfinite(column)]) for column in residuals.T]
    counts = np.array([len(one) for one in series])
    chance = 4 / np.sqrt(max(counts.sum(), 1))

    # Signs decide, so that a stretch where the track was poor does not.
    shown: list[str] = []
    leaning = np.array([np.sign(one).sum() for one in series]) / np.maximum(counts, 1)
    if counts @ leaning**2 > counts.sum() * (_OFFSET_SHARE + channels * chance**2 / 4):
        # A sensor that was not calibrated for the one was not for the other. But parameters of h
        # may already stand for its scale.
        shown += ["offset"] if sensor.parameters else noise.SYSTEMATIC
        series = [one - one.sum() / max(len(one), 1) for one in series]
    agreement = sum(np.sign(one[1:] * one[:-1]).sum() for one in series)
    if agreement > counts.sum() * max(_CORRELATION, chance):
        shown.append("slow")
    if "slow" in shown:
        left = np.sqrt(unabsorbed(sensor, rows, track))
        series = [one / share for one, share in zip(series, left, strict=True)]
    relative = _relative_variances(series)
    lagged = np.array([one[1:] @ one[:-1] for one in series]) / relative
    return Evidence(shown, relative, max(lagged.sum(), 0) / max(counts.sum(), 1))


def misfit(model: Model, data: Recordings, track: Estimate) -> float:
    """How far the track is from the measurements, by a measure that outliers barely sway."""
    residuals = standardised(model.sensor, data, track)[1]
    return float(np.nansum(np.log1p(np.minimum(residuals**2, 1e30))))


def standardised(sensor: Sensor, data: Recordings, track: Estimate) -> tuple[Row, np.ndarray]:
    """The first rows, and their residuals in stated deviations."""
    steps = _MOST_VALUES // data.rows.y.shape[1]
    rows = jax.tree.map(lambda part: part[:steps], data.rows)
    residuals = np.asarray(misses(sensor, rows.y, rows.context, track.mean[:steps]), float)
    return rows, residuals / np.sqrt(rows.noise_var)


def unabsorbed(sensor: Sensor, rows: Row, track: Estimate) -> np.ndarray:
    """The share (n,) of each channel's error variance that the track does not follow."""
    index = np.linspace(0, len(rows.y) - 1, min(len(rows.y), _SAMPLED_STEPS)).astype(int)
    rows, mean, cov = jax.tree.map(lambda part: np.asarray(part)[index], (rows, *track[:2]))
    slopes = np.asarray(linearised(sensor, mean, rows.context)[1])
    leverage = np.einsum("tni,tij,tnj->tn", slopes, cov, slopes) / rows.noise_var
    known = np.isfinite(rows.y) & np.isfinite(leverage)
    taken = np.where(known, np.minimum(leverage, 1), 0).sum(0) / np.maximum(known.sum(0), 1)
    return np.maximum(1 - taken, _LEAST_UNABSORBED)


def _relative_variances(series: list[np.ndarray]) -> np.ndarray:
    """Channels are taken to differ only as far as the two halves of the data agree that they do."""
    known = np.array([len(one) > 2 * _FEW_PAIRS for one in series])
    logs = np.zeros(len(series))
    if known.any():
        halves = [np.array_split(one, 2) for one in series if len(one) > 2 * _FEW_PAIRS]
        sizes = np.log([[np.mean(half**2) + 1e-12 for half in both] for both in halves])
        first, second = (sizes - sizes.mean(0)).T
        agreement = 2 * max(first @ second, 0) / (first @ first + second @ second + 1e-12)
        logs[known] = agreement * (first + second) / 2
    return np.exp(logs)


def of_windows(model: Model, rows: Row, track: np.ndarray) -> np.ndarray:
    """(T, B, n), from windows (T, ..., B)."""
    (length, channels, count), size = rows.y.shape, model.sensor.state_dim
    learned = jax.device_get(model.learned_noise())
    y, context, states = jax.tree.map(
        lambda part: np.moveaxis(part, -1, 1).reshape(length * count, *part.shape[1:-1]),
        ((rows.y - learned.offset[:, None]) / learned.gain[:, None], rows.context, track[:, :size]),
    )
    residuals = np.asarray(misses(noise.sensor(model), y, context, states), float)
    return residuals.reshape(length, count, channels)


def in_deviations(model: Model, rows: Row, track: np.ndarray) -> np.ndarray:
    """`of_windows`, over the deviation of the noise as learned."""
    stated = model.units.noise_std**2 if rows.noise_var is None else rows.noise_var.swapaxes(1, 2)
    return of_windows(model, rows, track) / np.sqrt(stated * np.asarray(model.variance_factor()))


def with_slow_errors(model: Model, rows: Row, track: np.ndarray) -> Model:
    """With each channel's slow share and their time constant, from windows (T, ..., B)."""
    residuals, length = of_windows(model, rows, track), len(rows.y)
    seen, signs = np.isfinite(residuals), np.sign(np.nan_to_num(residuals))

    def lagged_sums(values: np.ndarray) -> np.ndarray:  # (lags from 1, n)
        power = np.abs(np.fft.rfft(values, 2 * length, axis=0)) ** 2
        return np.fft.irfft(power.sum(1), axis=0)[1:length].round()

    def correlation(agreeing: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """That of Gaussian values, from how often their signs agree. Outliers cannot sway it."""
        return np.sin(np.pi / 2 * agreeing / np.maximum(pairs, 1))

    agreeing, pairs = lagged_sums(signs), lagged_sums(seen)
    # Channels that take turns have pairs at few lags.
    (lags,) = np.nonzero(pairs.sum(1) > pairs.sum(1).max(initial=0) / 4)
    pooled = correlation(agreeing.sum(1), pairs.sum(1))[lags]
    if len(lags) == 0 or pooled[0] < _CORRELATION:
        return model
    faded = np.argmax(np.append(pooled[:-1] < pooled[0] / np.e, True))
    ratio = np.clip(pooled[faded] / pooled[0], 1e-3, 1 / np.e)
    time = max(lags[faded] - lags[0], 1) / -np.log(ratio)

    first = lags[0]
    typical = _FEW_PAIRS * agreeing[first].sum() / pairs[first].sum()
    share = correlation(agreeing[first] + typical, pairs[first] + _FEW_PAIRS)
    share = np.maximum(share * np.exp(min((first + 1) / time, 1)), 1 - _most_white(model, rows))
    share = np.clip(share, 0, _MOST_SLOW)
    return model.with_units(slow_share=share, slow_time=time * model.units.time_step)


def jitter(model: Model, rows: Row) -> np.ndarray:
    """(n, values): second differences of y, of unit variance if they are the learned noise's."""
    steps = wrapped(np.diff(rows.y, axis=0).mT, model.sensor.angles).mT
    stated = model.units.noise_std[:, None] ** 2 if rows.noise_var is None else rows.noise_var[2:]
    variance = stated * np.asarray(model.variance_factor())[:, None]
    sizes = np.diff(steps, axis=0) / np.sqrt(6 * variance)
    return np.moveaxis(sizes, 1, 0).reshape(rows.y.shape[1], -1)


def _most_white(model: Model, rows: Row) -> np.ndarray:
    """The share (n,) that the measurements' own jitter allows. Residuals add the track's."""
    series = [np.abs(one[np.isfinite(one)]) for one in jitter(model, rows)]
    sizes = np.array([np.median(one) if len(one) > _FEW_PAIRS else np.inf for one in series])
    return (sizes / _MEDIAN_SIZE) ** 2


def without_outliers(values: np.ndarray) -> np.ndarray:
    limit = 3 * np.quantile(np.abs(values), 0.9) if len(values) else 0
    return np.clip(values, -limit, limit)
