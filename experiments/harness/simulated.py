"""Compute a cell on a simulated system."""

from functools import partial
from itertools import product

import jax
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax import baselines, metrics, sensors, systems

from . import learned, scoring
from .cells import LEARNED, Cell
from .scoring import END_STEPS, Scores

# These cells and their baselines keep an excerpt for the figures.
SHOWN = (
    Cell("lorenz63", "default", "cubic", 20),
    Cell("lorenz63", "default", "camera", 0),
    Cell("lorenz63", "default", "rectified", 10, 2),
    Cell("lorenz63", "default", "spherical", 20, 2),
    Cell("lorenz96", "default", "rectified", 10, 8),
)
SMOOTHED = (
    Cell("lorenz63", "default", "linear", 10, variant="short"),
    Cell("lorenz63", "default", "cubic", 10, variant="smoothed"),
)
_STATE_DIMS = {"lorenz63": 3, "lorenz96": 20}
_CONVERGED_DB = 0.2
_SMOOTHER_LAG = 40
_ENSEMBLE_SIZE = 100
_INFLATIONS = (1.0, 1.002, 1.005, 1.01, 1.02)
_RADII = (4.0, 8.0, 16.0, 1000.0)
_FRAME_STEPS = (0, 80, 160, 240, 320)


def compute(cell: Cell) -> Scores:
    system, sensor = _problem(cell)
    test = _simulate(cell, "test")
    key = scoring.keys(cell)[1]
    smoothed = None
    if cell.filter in LEARNED:
        model, record = _train(cell, sensor)
        estimate = learned.filter(cell, model, test.measurements, noise_var=test.noise_var)
        smoothed = learned.smooth(cell, model, test.measurements, noise_var=test.noise_var)
    elif cell.filter == "reference":
        test = systems.Simulation(*(part[: cell.sizes.reference_sequences] for part in test))
        estimate, record = _converged_particle_filter(cell, key, test)
    elif cell.filter == "smoother":
        test = systems.Simulation(*(part[: cell.sizes.reference_sequences] for part in test))
        record = {"num_particles": cell.sizes.reference_particles[-1] // 2, "lag": _SMOOTHER_LAG}
        estimate = baselines.particle_smoother(
            key, system, sensor, test.measurements, noise_var=test.noise_var, **record
        )
    elif cell.filter == "enkf":
        estimate, record = _tuned_ensemble_filter(cell, key, test)
    else:
        record = {"num_particles": 300 if cell.sensor == "cubic" else 100}
        estimate = baselines.particle_filter(
            key, system, sensor, test.measurements, noise_var=test.noise_var, **record
        )

    scores = _scores(cell, test, estimate) | record
    scores["prior_nmse_db"] = metrics.nmse_db(test.states, estimate.prior.mean)
    if smoothed is not None:
        scores["smoother"] = _scores(cell, test, smoothed)
    return scores


def _scores(cell: Cell, test: systems.Simulation, estimate: pdanse.Estimate) -> Scores:
    def rmse(steps: slice) -> jax.Array:
        return metrics.rmse(test.states[:, steps], estimate.mean[:, steps])

    each = np.asarray(jax.vmap(metrics.nmse_db)(test.states, estimate.mean))
    settled = test.states.shape[1] // 10
    scores = {
        "nmse_db": each.mean(),
        "nmse_db_std": each.std(ddof=1),
        "settled_nmse_db": metrics.nmse_db(test.states[:, settled:], estimate.mean[:, settled:]),
        "nmse_db_by_sequence": each.astype(float).round(2),
        "first_rmse": rmse(slice(END_STEPS)),
        "last_rmse": rmse(slice(-END_STEPS, None)),
        **scoring.calibration(test.states, pdanse.Gaussian(estimate.mean, estimate.cov)),
    }
    if _is_shown(cell):
        shown = scoring.excerpt(test.states[0], estimate.mean[0], estimate.cov[0])
        if cell.sensor == "camera":
            steps = [step for step in _FRAME_STEPS if step < len(shown["states"])]
            frames = np.asarray(test.measurements[0], float)[shown["start"] :][steps]
            shown |= {"frame_steps": steps, "frames": frames.round(2)}
        scores["excerpt"] = shown
    return scores


def _problem(cell: Cell) -> tuple[systems.System, pdanse.Sensor]:
    size = _STATE_DIMS[cell.data]
    system = systems.lorenz63() if cell.data == "lorenz63" else systems.lorenz96(size)
    return system, {
        "cubic": sensors.cubic(size),
        "rectified": sensors.rectified(size),
        "camera": sensors.camera(),
        "spherical": sensors.spherical(),
        "linear": sensors.linear(np.eye(size)),
    }[cell.sensor]


def _simulate(cell: Cell, part: str) -> systems.Simulation:
    """Every sensor and noise level sees the same trajectories; each part has its own."""
    assert cell.smnr_db is not None
    key = jax.random.fold_in(
        jax.random.key(cell.data_seed), ("train", "test", "tuning").index(part)
    )
    count, length = getattr(cell.sizes, part)
    return systems.simulate(
        key, *_problem(cell), num_sequences=count, length=length, smnr_db=float(cell.smnr_db)
    )


def _train(cell: Cell, sensor: pdanse.Sensor) -> tuple[pdanse.Model, Scores]:
    states, y, noise_var = (np.array(part) for part in _simulate(cell, "train"))
    labelled = -(-len(states) * cell.labelled_percent // 100)
    states[labelled:] = np.nan
    grid = pdanse.Grid((sensor.state_dim,), periodic=True) if cell.filter == "grid" else None
    labels = states if labelled else None
    smoother = cell.variant == "smoothed"
    return learned.train(cell, sensor, y, labels, noise_var=noise_var, grid=grid, smoother=smoother)


def _converged_particle_filter(
    cell: Cell, key: jax.Array, test: systems.Simulation
) -> tuple[pdanse.Estimate, Scores]:
    """Double the particles until the NMSE stops moving, or the largest size is reached."""
    scores: list[float] = []
    for count in cell.sizes.reference_particles:
        estimate = baselines.particle_filter(
            key, *_problem(cell), test.measurements, num_particles=count, noise_var=test.noise_var
        )
        scores.append(float(metrics.nmse_db(test.states, estimate.mean)))
        if converged := len(scores) > 1 and abs(scores[-1] - scores[-2]) < _CONVERGED_DB:
            break
    doubling = dict(zip(map(str, cell.sizes.reference_particles), scores, strict=False))
    return estimate, {"num_particles": count, "converged": converged, "doubling": doubling}


def _tuned_ensemble_filter(
    cell: Cell, key: jax.Array, test: systems.Simulation
) -> tuple[pdanse.Estimate, Scores]:
    system, sensor = _problem(cell)
    enkf = partial(
        baselines.ensemble_kalman_filter, key, system, sensor, num_members=_ENSEMBLE_SIZE
    )

    def run(data: systems.Simulation, inflation: float, radius: float) -> pdanse.Estimate:
        taper = baselines.ring_taper(system.state_dim, radius)
        return enkf(
            data.measurements, noise_var=data.noise_var, inflation=inflation, localisation=taper
        )

    tuning = _simulate(cell, "tuning")
    trials = {
        setting: float(metrics.nmse_db(tuning.states, run(tuning, *setting).mean))
        for setting in product(_INFLATIONS, _RADII)
    }
    inflation, radius = min(trials, key=trials.__getitem__)
    record = {"num_members": _ENSEMBLE_SIZE, "inflation": inflation, "localisation_radius": radius}
    return run(test, inflation, radius), record


def _is_shown(cell: Cell) -> bool:
    beside = [shown.baseline(name) for shown in SHOWN for name in ("particle", "enkf")]
    beside += [shown.baseline("smoother") for shown in SMOOTHED]
    return cell.name in [shown.name for shown in (*SHOWN, *SMOOTHED, *beside)]
