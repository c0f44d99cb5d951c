"""Compute a cell on a recording. A learned filter sees true states only in the variant "truth"."""

from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from pdanse_jax import Gaussian, Sensor

from . import learned, recordings, scoring
from .cells import STAGED, Cell
from .recordings import Recording, Run, error
from .scoring import END_STEPS, Outcome, Scores

HORIZONS = (1, 5, 10, 20, 50)
VARIANCE_FACTORS = {"variance-low": 0.3, "variance-high": 3.0}
_TRUTH_SECONDS = 60.0
_OUTLIER_SHARE = 0.02
_OUTLIER_DEVIATIONS = (10, 50)
_TUNING_EVALUATIONS = 40


def compute(cell: Cell, data: Path) -> Scores:
    recording = _prepared(cell, recordings.load(cell.data, data))
    sensor, test = recording.sensor, recording.test
    plain = cell.filter != "paper" and not (cell.variant or cell.changes or cell.seed)
    horizons = HORIZONS if plain and cell.data == "pendulum" else ()
    if cell.filter == "ekf":
        from . import tuned_ekf

        evaluations = 1 if cell.quick else _TUNING_EVALUATIONS
        calibrated = cell.variant != "uncalibrated"
        outcome = tuned_ekf.run(cell.data, recording, horizons, evaluations, calibrated)
    else:
        outcome = _learned(cell, recording, horizons)

    def scored(estimates: list[Gaussian]) -> Scores:
        scores = score(cell.data, sensor, test, estimates)
        if plain:
            scores["excerpt"] = scoring.excerpt(test[0].states, estimates[0].mean, estimates[0].cov)
        return scores

    scores = scored(outcome.filtered) | outcome.record
    if outcome.smoothed is not None:
        scores["smoother"] = scored(outcome.smoothed)
    if horizons:
        means, forecasts = [estimate.mean for estimate in outcome.filtered], outcome.forecasts
        scores["forecast_rmse"] = {str(k): error(sensor, test, forecasts[k], k) for k in horizons}
        scores["persistence_rmse"] = {str(k): error(sensor, test, means, k) for k in horizons}
    return scores


def score(name: str, sensor: Sensor, runs: list[Run], estimates: list[Gaussian]) -> Scores:
    """The scores over all runs, over their first and last known steps, and of each run."""
    scores = _pooled(name, sensor, runs, estimates)
    distances = [_distances(name, run, e) for run, e in zip(runs, estimates, strict=True)]
    known = [each[~np.isnan(run.states[:, 0])] for run, each in zip(runs, distances, strict=True)]
    scores["first_rmse"] = _rms(np.concatenate([each[:END_STEPS] for each in known]))
    scores["last_rmse"] = _rms(np.concatenate([each[-END_STEPS:] for each in known]))
    if len(runs) > 1:
        pairs = zip(runs, estimates, strict=True)
        scores["runs"] = {run.name: _pooled(name, sensor, [run], [e]) for run, e in pairs}
    return scores


def _pooled(name: str, sensor: Sensor, runs: list[Run], estimates: list[Gaussian]) -> Scores:
    states = np.concatenate([run.states for run in runs])
    means = [estimate.mean for estimate in estimates]
    joined = Gaussian(jnp.concatenate(means), jnp.concatenate([e.cov for e in estimates]))
    distances = np.concatenate([_distances(name, *p) for p in zip(runs, estimates, strict=True)])
    known = distances[~np.isnan(states[:, 0])]
    scores: Scores = {"rmse": _rms(known), "largest_error": known.max()}
    if sensor.state_angles:
        scores["heading_rmse_degrees"] = np.degrees(error(sensor, runs, means, components=(2,)))
    if name == "starry":
        seen = np.concatenate([recordings.well_seen(run) for run in runs])
        scores["well_seen_median"] = np.median(distances[seen])
        estimated, true = (Rotation.from_rotvec(np.array(a)[:, 3:]) for a in (joined.mean, states))
        scores["heading_rmse_degrees"] = np.degrees(_rms((true.inv() * estimated).magnitude()))
    return scores | scoring.calibration(states, joined, sensor.state_angles)


def _distances(name: str, run: Run, estimate: Gaussian) -> np.ndarray:
    position = slice(3 if name == "starry" else 2)
    return np.linalg.norm((np.asarray(estimate.mean) - run.states)[:, position], axis=1)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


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

    train, test = ([prepare(run) for run in runs] for runs in (recording.train, recording.test))
    if cell.variant == "outliers-student-t":
        sensor = replace(sensor, dof=4.0)
    if cell.variant in VARIANCE_FACTORS:
        sensor = replace(sensor, noise_var=VARIANCE_FACTORS[cell.variant] * sensor.noise_var)
    return recording._replace(sensor=sensor, train=train, test=test)


def first_minute(runs: list[Run]) -> list[np.ndarray]:
    """The true states of the first run's first minute, and NaN everywhere else."""
    states = [np.full_like(run.states, np.nan) for run in runs]
    shown = runs[0].time - runs[0].time[0] < _TRUTH_SECONDS
    states[0][shown] = runs[0].states[shown]
    return states


def _learned(cell: Cell, recording: Recording, horizons: tuple[int, ...]) -> Outcome:
    def given(runs: list[Run]) -> dict[str, list[np.ndarray]]:
        names = [name for name in ("dt", "inputs", "context") if getattr(runs[0], name) is not None]
        return {name: [getattr(run, name) for run in runs] for name in names}

    train, test = recording.train, recording.test
    states = first_minute(train) if cell.variant == "truth" else None
    model, record = learned.train(
        cell, recording.sensor, [run.y for run in train], states, **given(train)
    )
    y, extras = [run.y for run in test], given(test)
    filtered = learned.filter(cell, model, y, **extras)
    if cell.filter in STAGED:
        record["stated_noise_var"] = recording.sensor.noise_var
        record["test_warnings"] = learned.complaints(model, y, filtered, extras.get("context"))
    forecasts = {
        k: [ahead.mean for ahead in learned.forecast(cell, model, y, k, **extras)] for k in horizons
    }
    return Outcome(filtered, learned.smooth(cell, model, y, **extras), forecasts, record)
