"""What is recorded of a training run and of an estimate, whatever the data."""

import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax import metrics

from .cells import Cell

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
EXCERPT_STEPS = 400


def keys(cell: Cell) -> tuple[jax.Array, jax.Array]:
    """For training and for filtering. Neither overlaps with the keys of the simulation."""
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(cell.seed), 1000))
    return first, second


def train(
    cell: Cell, sensor: pdanse.Sensor, y: Any, states: Any = None, **options: Any
) -> tuple[pdanse.Model, dict[str, Any]]:
    """The model, and a record of its training. The time includes any compilation."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdanse.FilterWarning)
        result = pdanse.fit(
            keys(cell)[0], sensor, y, states, method=cell.method, progress=False, **options
        )
    if result.interrupted:
        raise KeyboardInterrupt
    model = jax.block_until_ready(result.model)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return model, {
        "resolved_method": asdict(model.method),
        "training_seconds": time.perf_counter() - start,
        "cores": cores,
        "backend": jax.default_backend(),
        "warnings": [str(w.message) for w in caught if w.category is pdanse.FilterWarning],
    }


def calibration(
    states: Any, estimate: pdanse.Gaussian, angles: Sequence[int] = ()
) -> dict[str, Any]:
    """Each component's coverage at 95%, and the mean coverage at each of `LEVELS`."""
    shares = {
        level: np.asarray(metrics.coverage(states, estimate, level=level, angles=angles))
        for level in LEVELS
    }
    return {
        "coverage": shares[0.95],
        "calibration": {str(level): share.mean() for level, share in shares.items()},
    }


def excerpt(states: Any, mean: Any, cov: Any) -> dict[str, Any]:
    """A stretch of one sequence, past its start, in its first three components."""
    start = min(EXCERPT_STEPS, max(len(states) - EXCERPT_STEPS, 0))
    steps = slice(start, start + EXCERPT_STEPS)
    std = np.sqrt(np.diagonal(np.asarray(cov[steps]), axis1=1, axis2=2))
    columns = {"states": states[steps], "mean": mean[steps], "std": std}
    return {"start": start} | {k: np.asarray(v, float)[:, :3].round(3) for k, v in columns.items()}
