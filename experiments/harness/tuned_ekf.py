"""Tune a recording's EKF on the training runs' truth, and run it on the test runs."""

from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from pdanse_jax import Gaussian, Sensor

from . import ekf
from .ekf_models import DESIGNS, Design, Settings
from .recordings import Recording, Run, well_seen
from .scoring import Outcome

_TUNING_STEPS = 14_000
_SEARCH_RANGE = 8.0
# A mild pull towards the first guess, for the settings that the error hardly depends on.
_PULL = 2e-4


def run(
    name: str, recording: Recording, horizons: tuple[int, ...], evaluations: int, calibrated: bool
) -> Outcome:
    """With `calibrated`, the sensor's offsets and delay against the truth are tuned as well."""
    design, sensor, size = DESIGNS[name], recording.sensor, recording.sensor.state_dim
    runs = _tuning_runs(name, recording)
    with jax.enable_x64(True):
        settings = _tuned(name, design, sensor, runs, evaluations, calibrated)
        both = jax.jit(partial(_filter_and_smooth, design, sensor, settings))
        trained, tested = (
            jax.tree.map(np.asarray, both(_steps(design, part))) for part in (runs, recording.test)
        )
    truth = np.concatenate([run.states for run in runs])
    edges = np.cumsum([len(run.y) for run in recording.test])[:-1]

    def estimates(stage: int) -> list[Gaussian]:
        # The error fixes only the ratios of the noise settings, so the intervals are sized apart.
        mean, cov = trained[stage]
        errors = np.abs(np.asarray(_errors(sensor, mean[:, :size], truth)))
        ratios = errors / np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        widening = np.nanquantile(ratios, 0.95, axis=0) / NormalDist().inv_cdf(0.975)
        mean, cov = tested[stage]
        parts = np.split(mean[:, :size], edges), np.split(cov * np.outer(widening, widening), edges)
        return [Gaussian(*map(jnp.asarray, run)) for run in zip(*parts, strict=True)]

    forecasts = {
        k: np.split(_regressed(trained[0].mean, runs, tested[0].mean, k), edges) for k in horizons
    }
    return Outcome(estimates(0), estimates(1), forecasts, {"settings": settings})


def _tuning_runs(name: str, recording: Recording) -> list[Run]:
    if name == "uwb":
        # Tuned on a slow run alone, the filter is too stiff for any brisker one.
        (slow,) = recording.train
        brisk = slow.take(slice(None, None, 3))
        return [slow.cut(-3000, None), brisk._replace(time=brisk.time / 3)]
    lengths = np.cumsum([len(run.y) for run in recording.train])
    return recording.train[: max(1, int(np.sum(lengths <= _TUNING_STEPS)))]


def _tuned(
    name: str, design: Design, sensor: Sensor, runs: list[Run], evaluations: int, calibrated: bool
) -> Settings:
    """Minimise the logarithm of the position's RMSE, plus half that of the orientation's."""
    stated = np.broadcast_to(sensor.noise_var, runs[0].y.shape[1])
    kinds = len(np.unique(stated))
    scales = design.scales | {"white_share": [0.5] * kinds, "gate": [4.0]}
    if design.time_constant is not None:
        scales |= {"slow_share": [0.5] * kinds, "time_constant": [design.time_constant]}
    shifts = design.shifts | {"offset": list(np.sqrt(stated))}
    if not calibrated:
        shifts = {key: sizes for key, sizes in shifts.items() if key not in ("offset", "delay")}
    start, unravel = ravel_pytree({k: np.zeros(len(v)) for k, v in (scales | shifts).items()})

    def decoded(point: Array) -> Settings:
        free = unravel(point)
        # A gain is known far better than a noise level, so it takes smaller steps.
        pace = {key: 0.1 if key == "gain" else 2.0 for key in scales}
        settings = {k: jnp.array(v) * jnp.exp(pace[k] * free[k]) for k, v in scales.items()}
        return settings | {k: jnp.array(v) * free[k] for k, v in shifts.items()}

    steps, truth = _steps(design, runs), np.concatenate([run.states for run in runs])
    known = np.isfinite(truth).all(1)
    seen = np.concatenate([well_seen(run) for run in runs])[known] if name == "starry" else None

    @jax.jit
    @jax.value_and_grad
    def objective(point: Array) -> Array:
        settings = decoded(point)
        mean = ekf.filter(sensor, design.motion(settings), _noise(stated, settings), steps).mean
        squared = _errors(sensor, mean[known, : sensor.state_dim], truth[known]) ** 2
        position, orientation = jnp.split(squared, [2 if seen is None else 3], axis=1)
        loss = jnp.log(position.mean()) / 2 + _PULL * point @ point
        if seen is not None:  # the gaps make the RMSE, but the score is taken between them
            loss += jnp.log(jnp.sqrt(position.sum(1))[seen].mean())
        return loss + (jnp.log(orientation.mean()) / 4 if orientation.size else 0)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(point)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e3, np.zeros_like(point)  # the filter diverged: the line search steps back
        return float(value), np.asarray(slope)

    bounds = [(-_SEARCH_RANGE / 2, _SEARCH_RANGE / 2)] * len(start)
    options = {"maxfun": evaluations, "maxiter": evaluations, "maxcor": 30, "ftol": 1e-5}
    found = minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return decoded(jnp.asarray(found.x))


def _noise(stated: np.ndarray, settings: Settings) -> ekf.Noise:
    """Channels whose stated variances are equal share their settings, but for the offset."""
    kind = np.unique(stated, return_inverse=True)[1]
    return ekf.Noise(
        white_var=settings["white_share"][kind] * stated,
        offset=settings.get("offset", jnp.zeros(len(stated))),
        slow_var=settings["slow_share"][kind] * stated if "slow_share" in settings else None,
        time_constant=settings.get("time_constant", jnp.ones(1))[0],
        delay=settings.get("delay", jnp.zeros(1))[0],
        gate=settings["gate"][0],
    )


def _steps(design: Design, runs: list[Run]) -> ekf.Steps:
    """Each run starts at its first true state."""

    def one(run: Run) -> ekf.Steps:
        length = len(run.y)
        start = np.append(run.states[np.isfinite(run.states).all(1)][0], design.hidden(run))
        inputs = np.zeros((length, 0)) if run.inputs is None else run.inputs
        first = np.arange(length) == 0
        return ekf.Steps(run.y, run.dt, inputs, run.context, first, np.tile(start, (length, 1)))

    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(one, runs))


def _filter_and_smooth(
    design: Design, sensor: Sensor, settings: Settings, steps: ekf.Steps
) -> list[Gaussian]:
    """Means of the whole state, and covariances of the pose."""
    noise = _noise(np.broadcast_to(sensor.noise_var, steps.y.shape[1]), settings)
    motion, size = design.motion(settings), sensor.state_dim
    filtered = ekf.filter(sensor, motion, noise, steps)
    smoothed = ekf.smooth(motion, noise, steps, filtered)
    return [Gaussian(mean, cov[:, :size, :size]) for mean, cov in (filtered, smoothed)]


def _errors(sensor: Sensor, poses: Array, truth: np.ndarray) -> Array:
    errors = poses - truth
    is_angle = np.isin(np.arange(sensor.state_dim), sensor.state_angles)
    return errors - is_angle * 2 * np.pi * jnp.round(errors / (2 * np.pi))


def _regressed(
    trained: np.ndarray, runs: list[Run], tested: np.ndarray, horizon: int
) -> np.ndarray:
    """The best affine forecast from the filter's state, fitted to the training runs' truth."""
    means = np.split(trained, np.cumsum([len(run.y) for run in runs])[:-1])
    now = np.concatenate([mean[:-horizon] for mean in means])
    later = np.concatenate([run.states[horizon:] for run in runs])
    weights = np.linalg.lstsq(np.column_stack([now, np.ones(len(now))]), later)[0]
    return tested @ weights[:-1] + weights[-1]
