"""What is recorded of an estimate, whatever the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax import metrics

from .cells import Cell

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
EXCERPT_STEPS = 400
END_STEPS = 10

Scores = dict[str, Any]


class Outcome(NamedTuple):
    """A filter's estimates of each test run, its forecast means by horizon, and its settings."""

    filtered: list[pdanse.Gaussian]
    smoothed: list[pdanse.Gaussian] | None
    forecasts: dict[int, list[np.ndarray]]
    record: Scores


def keys(cell: Cell) -> tuple[jax.Array, jax.Array]:
    """For training and for filtering. Neither overlaps with the keys of the simulation."""
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(cell.seed), 1000))
    return first, second


def calibration(
    states: jax.Array | np.ndarray, estimate: pdanse.Gaussian, angles: Sequence[int] = ()
) -> Scores:
    """Each component's coverage at 95%, and the mean coverage at each of `LEVELS`."""
    shares = {
        level: np.asarray(metrics.coverage(states, estimate, level=level, angles=angles))
        for level in LEVELS
    }
    return {
        "coverage": shares[0.95],
        "calibration": {str(level): share.mean() for level, share in shares.items()},
    }


def excerpt(
    states: jax.Array | np.ndarray, mean: jax.Array | np.ndarray, cov: jax.Array | np.ndarray
) -> Scores:
    """A stretch of one sequence, past its start, in its first three components."""
    start = min(EXCERPT_STEPS, max(len(states) - EXCERPT_STEPS, 0))
    steps = slice(start, start + EXCERPT_STEPS)
    std = np.sqrt(np.diagonal(np.asarray(cov[steps]), axis1=1, axis2=2))
    columns = {"states": states[steps], "mean": mean[steps], "std": std}
    return {"start": start} | {k: np.asarray(v, float)[:, :3].round(3) for k, v in columns.items()}
