"""Each variable's long-run mean and deviation, from unlabelled measurements in unknown units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.grid import Grid
from .._core.measurement import Sensor, wrap
from .._core.row import Row

_VALUES = 2**13  # measurements to compare
_ROUNDS = 40
_JUMPS = np.logspace(-6, 7, 27)
_NUDGES = np.array([0.05, 0.2, 0.6])
_FACTORS = np.array([1.1, 1.4, 3, 10, 100, 1e4])


def match_climate(
    rng: np.random.Generator, sensor: Sensor, grid: Grid, rows: Row
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian for each variable under which the channels have the quantiles of `rows`.

    A pattern search with steps of every size. A variable that h ignores stays at 0 and 1.
    """
    count = max(_VALUES // rows.y.shape[1], 32)
    index = rng.choice(np.flatnonzero(np.isfinite(rows.y).any(1)), count)
    y, context = rows.y[index], None if rows.context is None else rows.context[index]
    noise = np.sqrt(rows.noise_var[index]) * rng.standard_normal(y.shape)
    draws = rng.standard_normal((count, grid.sites, grid.variables))
    seen, quantiles = np.isfinite(y), np.sort(y, axis=0)
    unit = np.sqrt(np.median(rows.noise_var[index], axis=0))

    @jax.jit
    def simulate(candidates: Array) -> Array:
        def one(candidate: Array) -> Array:
            centre, scale = candidate[:, None, None]
            states = (centre + scale * draws).reshape(count, -1)
            return wrap(jax.vmap(sensor.measure)(states, context) + noise, sensor.angles)

        return jax.lax.map(one, candidates)

    def mismatch(candidates: np.ndarray) -> np.ndarray:
        simulated = np.nan_to_num(np.asarray(simulate(jnp.asarray(candidates)), float), nan=1e30)
        ordered = np.sort(np.where(seen, simulated, np.nan), axis=1)
        return np.nanmean(np.log1p(np.abs(ordered - quantiles) / unit), axis=(1, 2))

    best = np.stack([np.zeros(grid.variables), np.ones(grid.variables)])
    for _ in range(_ROUNDS):
        before = best
        for variable in range(grid.variables):
            candidates = _neighbours(best, variable)
            costs = mismatch(candidates)
            best = candidates[costs.argmin()] if costs.min() < costs[0] - 1e-4 else best
        if best is before:
            break
    return best[0], best[1]


def _neighbours(current: np.ndarray, variable: int) -> np.ndarray:
    """`current` (2, variables), followed by copies with one variable's mean or deviation moved."""
    centre, scale = current[:, variable]
    shifts = np.concatenate([_JUMPS, scale * _NUDGES])
    moves = [(centre, scale)]
    moves += [(centre + shift, scale) for shift in (*shifts, *-shifts)]
    moves += [(centre, scale * factor) for factor in (*_FACTORS, *1 / _FACTORS)]
    candidates = np.repeat(current[None], len(moves), axis=0)
    candidates[:, :, variable] = moves
    return candidates
