"""Extended Kalman filters from filterpy for the recordings, tuned on the training runs' truth."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from pdanse_jax import Gaussian, Sensor

from .recordings import Recording, Run, error

# Maps the state, the time step and the inputs to the next state, its Jacobian and its noise.
Motion = Callable[[np.ndarray, float, Any], tuple[np.ndarray, np.ndarray, np.ndarray]]

_TUNING_STEPS = 6000
_TUNING_PIECES = 6
_ACCELERATION_DENSITIES = 10.0 ** np.arange(-5, 4.6, 0.5)
_ODOMETRY_SCALES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0)
_SLIP_DENSITIES = (0.0, 1e-5, 1e-4, 1e-3)


def constant_velocity(
    recording: Recording, horizons: tuple[int, ...]
) -> tuple[list[Gaussian], dict[int, list[np.ndarray]], dict[str, Any]]:
    """Estimates of the test runs, their forecast means at each horizon, and the tuned settings.

    Position, heading and each horizon get the process noise that suits them best.
    """
    sensor, size = recording.sensor, recording.sensor.state_dim

    def track(runs: list[Run], densities: np.ndarray) -> list[Gaussian]:
        return [_filter(sensor, run, partial(_coast, densities), 2 * size) for run in runs]

    def ahead(runs: list[Run], tracks: list[Gaussian], horizon: int) -> list[np.ndarray]:
        return [
            np.asarray(mean[:, :size] + horizon * np.diff(run.time).mean() * mean[:, size:])
            for run, (mean, _) in zip(runs, tracks, strict=True)
        ]

    pieces = _tuning_pieces(recording)
    trials = {q: track(pieces, np.full(size, q)) for q in _ACCELERATION_DENSITIES}

    def best(components: tuple[int, ...], horizon: int = 0) -> float:
        return min(
            trials,
            key=lambda q: error(
                sensor, pieces, ahead(pieces, trials[q], horizon), horizon, components
            ),
        )

    densities = np.array([best((0, 1))] * 2 + [best((index,)) for index in range(2, size)])
    estimates = [
        Gaussian(m[:, :size], c[:, :size, :size]) for m, c in track(recording.test, densities)
    ]
    forecasts = {
        k: ahead(recording.test, track(recording.test, np.full(size, best((0, 1), k))), k)
        for k in horizons
    }
    return estimates, forecasts, {"acceleration_density": densities}


def unicycle(recording: Recording) -> tuple[list[Gaussian], dict[str, Any]]:
    """Estimates of the test runs by a filter that drives on the odometry, and its settings."""
    sensor, pieces = recording.sensor, _tuning_pieces(recording)

    def track(runs: list[Run], scale: float, slip: float) -> list[Gaussian]:
        assert recording.input_var is not None
        motion = partial(_drive, scale * recording.input_var, slip)
        return [_filter(sensor, run, motion, 3) for run in runs]

    scale, slip = min(
        product(_ODOMETRY_SCALES, _SLIP_DENSITIES),
        key=lambda setting: error(sensor, pieces, [e.mean for e in track(pieces, *setting)]),
    )
    return track(recording.test, scale, slip), {"odometry_scale": scale, "slip_density": slip}


def _tuning_pieces(recording: Recording) -> list[Run]:
    """Stretches spread over the training runs, since filterpy steps through them in Python."""
    length = min(_TUNING_STEPS // _TUNING_PIECES, *(len(run.y) for run in recording.train))
    pieces = [
        run.cut(start, start + length)
        for run in recording.train
        for start in range(0, len(run.y) - length + 1, length)
    ]
    chosen = np.unique(np.linspace(0, len(pieces) - 1, _TUNING_PIECES).astype(int))
    return [pieces[index] for index in chosen]


def _coast(
    densities: np.ndarray, state: np.ndarray, dt: float, _: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = len(densities)
    transition = np.eye(2 * size) + dt * np.eye(2 * size, k=size)
    integrated = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return transition @ state, transition, np.kron(integrated, np.diag(densities))


def _drive(
    input_var: np.ndarray, slip: float, state: np.ndarray, dt: float, inputs: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cos, sin = np.cos(state[2]), np.sin(state[2])
    steer = dt * np.array([[cos, 0], [sin, 0], [0, 1]])
    move = steer @ inputs
    jacobian = np.array([[1, 0, -move[1]], [0, 1, move[0]], [0, 0, 1]])
    return state + move, jacobian, steer * input_var @ steer.T + np.diag([slip * dt, slip * dt, 0])


@partial(jax.jit, static_argnums=0)
def _linearise(h: Callable[..., jax.Array], state: jax.Array) -> jax.Array:
    return jnp.column_stack([h(state), jax.jacfwd(h)(state)])


def _filter(sensor: Sensor, run: Run, motion: Motion, size: int) -> Gaussian:
    """The filter starts at the first true state, at rest. States after the first m are hidden."""
    measured, channels = sensor.state_dim, run.y.shape[1]
    variances = np.broadcast_to(sensor.noise_var, channels)
    is_angle = np.isin(np.arange(channels), sensor.angles)
    ekf = ExtendedKalmanFilter(size, channels)
    ekf.x = np.zeros(size)
    ekf.x[:measured] = run.states[np.isfinite(run.states).all(1)][0]
    ekf.P = np.diag([0.01] * measured + [10.0] * (size - measured))

    def update(y: np.ndarray, seen: np.ndarray) -> None:
        line = np.asarray(_linearise(sensor.h, ekf.x[:measured]), float)[seen]
        jacobian = np.hstack([line[:, 1:], np.zeros((len(line), size - measured))])
        ekf.update(
            y[seen],
            HJacobian=lambda _: jacobian,
            Hx=lambda _: line[:, 0],
            R=np.diag(variances[seen]),
            residual=lambda a, b: np.where(is_angle[seen], np.angle(np.exp(1j * (a - b))), a - b),
        )

    means, covs = [], []
    for t, y in enumerate(run.y):
        if t:
            inputs = None if run.inputs is None else run.inputs[t]
            state, ekf.F, ekf.Q = motion(ekf.x, run.time[t] - run.time[t - 1], inputs)
            ekf.predict()
            ekf.x = state  # filterpy's own prediction of the mean is linear
        if (seen := np.isfinite(y)).any():
            update(y, seen)
        means.append(ekf.x.copy())
        covs.append(ekf.P.copy())
    moments: Any = np.array(means), np.array(covs)  # NumPy arrays keep the double precision
    return Gaussian(*moments)
