"""Statistics of series (steps, n) in which NaN means missing."""

from collections.abc import Sequence

import numpy as np

_LEAST_EVIDENCE = 50


def mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the entries that are not NaN; NaN, without complaint, if there are none."""
    count = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def channel_means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and four of its standard errors; NaN where the evidence is too thin."""
    count = np.sum(~np.isnan(values), axis=0)
    centre = np.where(count >= _LEAST_EVIDENCE, mean(values, axis=0), np.nan)
    return centre, 4 * np.sqrt(mean((values - centre) ** 2, axis=0) / np.maximum(count, 1))


def wrapped(differences: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    turns = np.zeros_like(differences)
    turns[..., list(angles)] = np.round(differences[..., list(angles)] / (2 * np.pi))
    return differences - 2 * np.pi * turns


def lagged(values: np.ndarray, stretch: np.ndarray, lag: int) -> np.ndarray:
    """Each row's value `lag` steps earlier in its stretch, or NaN."""
    earlier = np.full_like(values, np.nan)
    earlier[lag:] = np.where((stretch[lag:] == stretch[:-lag])[:, None], values[:-lag], np.nan)
    return earlier


def previous(values: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's last value before a row in its stretch, or NaN, and its age in steps."""
    rows = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis=0)
    source = np.concatenate([latest[:1], latest[:-1]])
    found = (source < rows) & (stretch[source] == stretch[:, None])
    return np.where(found, np.take_along_axis(values, source, 0), np.nan), rows - source


def autocorrelation(values: np.ndarray, stretch: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`, averaged over the channels."""
    power = np.maximum(mean(values**2, axis=0), 1e-200)
    return np.array([mean(values * lagged(values, stretch, k + 1) / power) for k in range(lags)])


def independent_samples(values: np.ndarray) -> float:
    """Their number over the autocorrelation's integral, up to where it first reaches zero."""
    spectrum = np.abs(np.fft.rfft(np.clip(values / np.abs(values).mean(), -4, 4), 2 * len(values)))
    correlation = np.fft.irfft(spectrum**2)[: len(values)]
    end = np.argmax(np.append(correlation, 0) <= 0)
    return len(values) / (2 * correlation[:end].sum() / correlation[0] - 1)
