"""How the channels' white noise is correlated. A network would take that for motion, and follow it.

The likelihood cannot tell it from components that move together. But motion only adds to the
jitter, so where two channels' sum or difference is quieter than their noise allows, they share it.
"""

from itertools import combinations

import numpy as np

from .._core import linalg
from .._core.model import Model
from .._core.row import Row
from . import residuals

_OUTLYING = 4.0  # deviations
_CHANCE = 7.0  # over the root of the count: five deviations of an estimate where there is none
_LEAST_EIGENVALUE = 0.01


def find(model: Model, rows: Row, mean: np.ndarray) -> np.ndarray | None:
    """The correlations (n, n), if there are any, from windows (T, ..., B) and their track."""
    sensor, channels, learned = model.sensor, rows.y.shape[1], model.design.learned
    # With more channels, factorising at every step would be slow.
    if "white_each" not in learned or sensor.dof or not 1 < channels <= linalg.UNROLL_LIMIT:
        return None
    is_outlier = np.abs(residuals.in_deviations(model, rows, mean)).mT > _OUTLYING
    jitter = residuals.jitter(model, rows._replace(y=np.where(is_outlier, np.nan, rows.y)))
    found = np.eye(channels)
    for pair in map(list, combinations(range(channels), 2)):
        both = jitter[pair][:, np.isfinite(jitter[pair]).all(0)]
        found[pair, pair[::-1]] = _least_correlation(both)
    if np.count_nonzero(found) == channels:
        return None
    values, vectors = np.linalg.eigh(found)
    factor = vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def _least_correlation(both: np.ndarray) -> float:
    """From two channels' jitter (2, count), in deviations of their noise."""
    if not both.any(1).all():
        return 0.0
    first, second = both / np.sqrt(np.minimum(np.mean(both**2, 1, keepdims=True), 1))
    sign = np.sign(first @ second)
    size = 1 - np.mean((first - sign * second) ** 2) / 2
    return float(sign * size) if size > _CHANCE / np.sqrt(len(first)) else 0.0
