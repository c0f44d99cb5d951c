"""Compute a cell on a field."""

from functools import partial, reduce
from itertools import product

import jax
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax import baselines, systems

from . import learned, scoring
from .cells import Cell
from .fields import FIELDS, Field
from .scoring import Scores

_ENSEMBLE_SIZE = 100


def compute(cell: Cell) -> Scores:
    field = FIELDS[cell.variant]
    sensor = field.sensor()
    states, y = _simulate(cell, field, "test")
    if cell.filter == "enkf":
        estimate, record = _tuned_ensemble_filter(cell, field, sensor, y)
    else:
        labels, measurements = _simulate(cell, field, "train")
        labels[-(-len(labels) * cell.labelled_percent // 100) :] = np.nan
        model, record = learned.train(cell, sensor, measurements, labels, grid=field.grid)
        estimate = learned.filter(cell, model, y)
    errors = np.asarray(estimate.mean) - states
    scores: Scores = {"rmse": _rmse(errors)}
    if field.stride > 1:
        scores["unmeasured_rmse"] = _rmse(np.delete(errors, np.s_[:: field.stride], axis=-1))
    belief = pdanse.Gaussian(estimate.mean, estimate.cov)
    return scores | scoring.calibration(states, belief) | record


def _rmse(errors: np.ndarray | jax.Array) -> float:
    """Over the components at each step, then averaged over all but the first tenth of the steps."""
    return float(np.sqrt(np.mean(errors[:, errors.shape[1] // 10 :] ** 2, axis=-1)).mean())


def _simulate(cell: Cell, field: Field, part: str) -> tuple[np.ndarray, np.ndarray]:
    index = ("train", "test", "tuning").index(part)
    count, length = getattr(cell.sizes if cell.quick else field, part)
    key = jax.random.fold_in(jax.random.key(cell.data_seed), index)
    run = systems.simulate(
        key, field.system, field.sensor(), num_sequences=count, length=length, smnr_db=0.0
    )
    # The noise is the same in every sequence here, so it is drawn anew.
    states, rng = np.array(run.states), np.random.default_rng([cell.data_seed, index])
    return states, rng.normal(states[..., :: field.stride], field.noise_var**0.5).astype(np.float32)


def _tuned_ensemble_filter(
    cell: Cell, field: Field, sensor: pdanse.Sensor, y: np.ndarray
) -> tuple[pdanse.Estimate, Scores]:
    key = scoring.keys(cell)[1]
    enkf = partial(
        baselines.ensemble_kalman_filter, key, field.system, sensor, num_members=_ENSEMBLE_SIZE
    )
    sites = np.arange(field.system.state_dim) // field.grid.variables
    sites = np.concatenate([sites, sites[:: field.stride]])

    def run(y: np.ndarray, inflation: float, radius: float) -> pdanse.Estimate:
        taper = reduce(np.kron, (baselines.ring_taper(n, radius) for n in field.grid.shape))
        return enkf(y, inflation=inflation, localisation=taper[np.ix_(sites, sites)])

    states, measurements = _simulate(cell, field, "tuning")
    trials = {
        setting: np.nan_to_num(_rmse(run(measurements, *setting).mean - states), nan=np.inf)
        for setting in product(field.inflations, field.radii)
    }
    inflation, radius = min(trials, key=trials.__getitem__)
    record = {"num_members": _ENSEMBLE_SIZE, "inflation": inflation, "localisation_radius": radius}
    return run(y, inflation, radius), record
