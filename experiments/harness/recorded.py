"""Compute a cell on a recording. No learned filter sees a true state."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import pdanse_jax as pdanse

from . import recordings, scoring
from .cells import LEARNED, Cell
from .recordings import Recording, Run, error

HORIZONS = (1, 5, 10, 20, 50)
_WRONG_NOISE_FACTORS = np.array([10.0, 0.1])
_OUTLIER_SHARE = 0.02
_OUTLIER_DEVIATIONS = (10, 50)


def compute(cell: Cell, data: Path) -> dict[str, Any]:
    recording = _prepared(cell, recordings.load(cell.data, data))
    sensor, test = recording.sensor, recording.test
    forecasting = cell.data == "pendulum" and cell.filter != "paper" and not cell.variant
    horizons = HORIZONS if forecasting and not cell.changes else ()
    if cell.filter in LEARNED:
        estimates, forecasts, record = _learned(cell, recording, horizons)
    else:
        from . import kalman  # filterpy is needed only here

        if cell.filter == "unicycle":
            forecasts, (estimates, record) = {}, kalman.unicycle(recording)
        else:
            estimates, forecasts, record = kalman.constant_velocity(recording, horizons)

    means = [estimate.mean for estimate in estimates]
    scores: dict[str, Any] = {"rmse": error(sensor, test, means)}
    if sensor.state_angles:
        scores["heading_rmse_degrees"] = np.degrees(error(sensor, test, means, components=(2,)))
    joined = pdanse.Gaussian(jnp.concatenate(means), jnp.concatenate([e.cov for e in estimates]))
    states = np.concatenate([run.states for run in test])
    scores |= scoring.calibration(states, joined, sensor.state_angles) | record
    if forecasts:
        scores["forecast_rmse"] = {str(k): error(sensor, test, forecasts[k], k) for k in horizons}
        scores["persistence_rmse"] = {str(k): error(sensor, test, means, k) for k in horizons}
    if cell.filter != "paper" and not (cell.variant or cell.changes or cell.seed):
        scores["excerpt"] = scoring.excerpt(test[0].states, means[0], estimates[0].cov)
    return scores


def _prepared(cell: Cell, recording: Recording) -> Recording:
    sensor, rng = recording.sensor, np.random.default_rng(cell.data_seed)

    def prepare(run: Run) -> Run:
        run = run.cut(None, cell.sizes.recorded_steps)
        if not cell.variant.startswith("outliers"):
            return run
        shape = run.y.shape
        deviations = rng.uniform(*_OUTLIER_DEVIATIONS, shape) * rng.choice([-1, 1], shape)
        hit = rng.random(shape) < _OUTLIER_SHARE
        return run._replace(y=run.y + hit * deviations * np.sqrt(sensor.noise_var))

    return recording._replace(
        sensor=replace(sensor, dof=4.0) if cell.variant == "outliers-student-t" else sensor,
        train=[prepare(run) for run in recording.train],
        test=[prepare(run) for run in recording.test],
    )


def _learned(
    cell: Cell, recording: Recording, horizons: tuple[int, ...]
) -> tuple[list[Any], dict[int, list[Any]], dict[str, Any]]:
    def inputs(runs: list[Run]) -> list[Any] | None:
        return None if runs[0].inputs is None else [run.inputs for run in runs]

    sensor, train, test, _ = recording
    true_noise_var = sensor.noise_var
    if learn_noise := cell.variant == "learned-noise":
        sensor = replace(sensor, noise_var=true_noise_var * _WRONG_NOISE_FACTORS)
    model, record = scoring.train(
        cell, sensor, [run.y for run in train], inputs=inputs(train), learn_noise=learn_noise
    )
    if learn_noise:
        record["starting_noise_ratio"] = _WRONG_NOISE_FACTORS
        record["learned_noise_ratio"] = np.asarray(model.sensor.noise_var) / true_noise_var
    key, y = scoring.keys(cell)[1], [run.y for run in test]
    forecasts = {k: [ahead.mean for ahead in pdanse.forecast(key, model, y, k)] for k in horizons}
    return pdanse.filter(key, model, y, inputs=inputs(test)), forecasts, record
