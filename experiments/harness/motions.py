"""Small simulated motions that filters often get wrong, each with a reference estimate.

`CASES[name](np.random.default_rng(seed))` gives a `Problem`. The sensor is the identity on one
state unless a case says otherwise.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from filterpy.kalman import KalmanFilter
from numpy.random import Generator
from scipy.linalg import block_diag

from pdanse_jax import Sensor, sensors


class Tracks(NamedTuple):
    """`y` (N, T, n), `states` (N, T, m) and, where the steps are not of one unit, `dt` (N, T)."""

    y: np.ndarray
    states: np.ndarray
    dt: np.ndarray | None = None


class Problem(NamedTuple):
    """
    Attributes:
        reference: computes the estimate of `test.states` that a filter is compared with.
        reference_name: what that estimate is.
        velocity: `test.states` holds the state's rate, the second half of `filter(velocity=True)`.
    """

    sensor: Sensor
    train: Tracks
    test: Tracks
    reference: Callable[[], np.ndarray]
    reference_name: str
    velocity: bool = False

    def error(self, mean: np.ndarray) -> float:
        """The RMSE of an estimate of `test.states`, over steps and components."""
        return float(np.sqrt(np.mean((np.asarray(mean) - self.test.states) ** 2)))


class _Linear(NamedTuple):
    """A linear Gaussian system, whose hidden state starts with the sensor's m components."""

    step: Callable[[float], tuple[np.ndarray, np.ndarray]]  # dt -> transition, process noise
    start_mean: np.ndarray
    start_std: np.ndarray
    matrix: np.ndarray
    noise_std: float
    stationary: bool = False  # then the start's distribution is a part of the motion

    def simulate(
        self, rng: Generator, count: int, length: int, dt: np.ndarray | None = None
    ) -> Tracks:
        """Tracks of the whole hidden state."""
        size = len(self.start_mean)
        states = np.empty((count, length, size))
        states[:, 0] = rng.normal(self.start_mean, self.start_std, (count, size))
        transitions, noises = self._steps(np.ones((count, length)) if dt is None else dt)
        values, vectors = np.linalg.eigh(noises)
        shocks = np.sqrt(values.clip(0)) * rng.normal(size=states.shape)
        shocks = np.einsum("ntij,ntj->nti", vectors, shocks)
        for t in range(1, length):
            states[:, t] = np.einsum("nij,nj->ni", transitions[:, t], states[:, t - 1])
            states[:, t] += shocks[:, t]
        clean = states[..., : self.matrix.shape[1]] @ self.matrix.T
        return Tracks(rng.normal(clean, self.noise_std), states, dt)

    def kalman(self, tracks: Tracks, components: slice) -> np.ndarray:
        """The exact filter's means. It knows the motion, but not where a track starts."""
        (channels, measured), size = self.matrix.shape, len(self.start_mean)
        steps = self._steps(np.ones(tracks.y.shape[:2]) if tracks.dt is None else tracks.dt)
        means, unknown = [], (np.arange(size) < measured) & (not self.stationary)
        for y, transitions, noises in zip(tracks.y, *steps, strict=True):
            kalman = KalmanFilter(size, channels)
            kalman.x = self.start_mean.copy()
            kalman.P = np.diag(self.start_std**2 + 1e8 * unknown)
            kalman.H = np.pad(self.matrix, ((0, 0), (0, size - measured)))
            kalman.R = self.noise_std**2 * np.eye(channels)
            means.append(kalman.batch_filter(y, Fs=transitions, Qs=noises)[0])
        return np.array(means)[..., components]

    def problem(self, train: Tracks, test: Tracks, *, velocity: bool = False) -> Problem:
        size = self.matrix.shape[1]
        scored = slice(size, 2 * size) if velocity else slice(size)
        return Problem(
            sensors.linear(self.matrix, noise_var=self.noise_std**2),
            train._replace(states=train.states[..., :size]),
            test._replace(states=test.states[..., scored]),
            partial(self.kalman, test, scored),
            "Kalman filter with the true model",
            velocity,
        )

    def _steps(self, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths, index = np.unique(dt, return_inverse=True)
        transitions, noises = map(np.array, zip(*map(self.step, lengths), strict=True))
        return transitions[index], noises[index]


def drift(rng: Generator, *, start: float = 0.0, length: int = 6000) -> Problem:
    """Trained on tracks that reach about 100, at a speed that wanders around 0.5."""
    transition = np.array([[1, 1, 0], [0, 0.98, 0.02], [0, 0, 1]])  # position, speed, mean speed
    system = _Linear(
        lambda _: (transition, np.diag([0, 0.05**2, 0])),
        np.array([0, 0.5, 0.5]),
        np.array([0, 0.25, 0]),
        np.eye(1),
        1.0,
    )
    moved = system._replace(start_mean=np.array([start, 0.5, 0.5]))
    return system.problem(system.simulate(rng, 25, 200), moved.simulate(rng, 2, length))


def constant_speed(rng: Generator) -> Problem:
    """Each test track starts where the training stretch ends."""
    system = _coasting(density=0.0, noise_std=1.0, speed=0.5, speed_std=0.0)
    onward = system._replace(start_mean=np.array([500.0, 0.5]))
    train, test = system.simulate(rng, 1, 1000), onward.simulate(rng, 20, 500)
    return _coasting(density=0.0, noise_std=1.0, speed_std=1.0).problem(train, test)


def parked(rng: Generator) -> Problem:
    """Trained at rest. In use the target waits for 100 steps, then moves off."""
    still = _coasting(density=0.0, noise_std=1.0, speed_std=0.0)
    moving = _coasting(density=1e-3, noise_std=1.0, speed=0.5, speed_std=0.2)
    train, wait, go = (
        system.simulate(rng, count, length)
        for system, count, length in ((still, 5, 400), (still, 5, 100), (moving, 5, 400))
    )
    test = Tracks(np.hstack([wait.y, go.y]), np.hstack([wait.states, go.states]))
    return _beside_the_measurement(still.problem(train, test))


def short_recording(rng: Generator) -> Problem:
    system = _oscillators(np.array([0.3]), 0.1, np.eye(1), noise_std=0.3)
    return system.problem(system.simulate(rng, 1, 100), system.simulate(rng, 20, 100))


def longer_steps(rng: Generator) -> Problem:
    """Exponential time steps, which are four times as long in use as in training."""
    system = _coasting(density=0.5, noise_std=0.2, speed_std=1.0)
    train = system.simulate(rng, 25, 200, rng.exponential(0.1, (25, 200)))
    return system.problem(train, system.simulate(rng, 10, 200, rng.exponential(0.4, (10, 200))))


def velocity(rng: Generator) -> Problem:
    system = _coasting(density=1.0, noise_std=0.2, speed_std=1.0)
    train, test = (system.simulate(rng, n, 200, np.full((n, 200), 0.1)) for n in (25, 10))
    return system.problem(train, test, velocity=True)


def quieter_sensor(rng: Generator) -> Problem:
    """The noise's deviation falls tenfold after training, and the filter is not told."""
    system = _coasting(density=0.01, noise_std=1.0, speed_std=0.5)
    train, test = (
        system.simulate(rng, 25, 200),
        system._replace(noise_std=0.1).simulate(rng, 5, 400),
    )
    return _beside_the_measurement(system.problem(train, test))


def louder_sensor(rng: Generator) -> Problem:
    """It rises tenfold. The reference is told of that, and the filter is not."""
    system = _coasting(density=0.01, noise_std=1.0, speed_std=0.5)
    loud = system._replace(noise_std=10.0)
    problem = loud.problem(system.simulate(rng, 25, 200), loud.simulate(rng, 5, 1000))
    return problem._replace(sensor=sensors.linear(system.matrix, noise_var=system.noise_std**2))


def logarithm(rng: Generator) -> Problem:
    """A positive state that swings between about 0.03 and 30, measured by its logarithm."""

    def tracks(count: int) -> Tracks:
        phase = rng.uniform(0, 2 * np.pi, (count, 1, 1))
        phase = phase + rng.normal(0.05, 0.02, (count, 200, 1)).cumsum(1)
        logs = 1.5 * np.log(10) * np.sin(phase)
        return Tracks(rng.normal(logs, 0.3), np.exp(logs))

    train, test = tracks(25), tracks(10)
    sensor = Sensor(jnp.log, state_dim=1, noise_var=0.3**2)
    return Problem(sensor, train, test, lambda: np.exp(test.y), "The inverted measurement")


def mixed_oscillators(rng: Generator) -> Problem:
    """Four oscillators, eight states, seen through a random matrix of condition 89."""
    left, _, right = np.linalg.svd(rng.normal(size=(8, 8)))
    matrix = left * np.geomspace(5, 5 / 89, 8) @ right
    system = _oscillators(np.array([0.1, 0.17, 0.26, 0.4]), 0.1, matrix, noise_std=0.3)
    return system.problem(system.simulate(rng, 50, 200), system.simulate(rng, 10, 200))


def sharp_turns(rng: Generator) -> Problem:
    """A steady speed, which is drawn anew at one step in fifty."""

    def tracks(count: int) -> Tracks:
        turns = np.where(rng.random((count, 400, 1)) < 0.02, np.arange(400)[:, None], 0)
        speeds = np.take_along_axis(
            rng.normal(size=turns.shape), np.maximum.accumulate(turns, 1), 1
        )
        states = speeds.cumsum(1)
        return Tracks(rng.normal(states, 0.1), states)

    # With the motion's own second moments, no linear filter does better.
    step = np.array([[1, 0.98], [0, 0.98]]), np.full((2, 2), 1 - 0.98**2)
    system = _Linear(lambda _: step, np.zeros(2), np.ones(2), np.eye(1), 0.1)
    problem = system.problem(tracks(10), tracks(10))
    return problem._replace(reference_name="The best linear filter")


def livelier(rng: Generator) -> Problem:
    """A precise sensor, and accelerations that are five times as large in use as in training."""
    calm, lively = (_coasting(density, noise_std=0.02, speed_std=0.5) for density in (0.01, 0.25))
    return lively.problem(calm.simulate(rng, 25, 200), lively.simulate(rng, 5, 400))


def _coasting(density: float, noise_std: float, speed_std: float, speed: float = 0.0) -> _Linear:
    """Position and speed under white acceleration."""

    def step(dt: float) -> tuple[np.ndarray, np.ndarray]:
        integrated = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        return np.array([[1, dt], [0, 1]]), density * integrated

    return _Linear(step, np.array([0, speed]), np.array([0, speed_std]), np.eye(1), noise_std)


def _oscillators(turns: np.ndarray, shock: float, matrix: np.ndarray, noise_std: float) -> _Linear:
    """Pairs of states that turn by `turns` a step, damped so that each has unit variance."""
    rotations = [[[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] for turn in turns]
    size = 2 * len(turns)
    step = np.sqrt(1 - shock**2) * block_diag(*rotations), shock**2 * np.eye(size)
    return _Linear(lambda _: step, np.zeros(size), np.ones(size), matrix, noise_std, True)


def _beside_the_measurement(problem: Problem) -> Problem:
    return problem._replace(reference=lambda: problem.test.y, reference_name="The measurement")


CASES: dict[str, Callable[[Generator], Problem]] = {
    "drift": drift,
    "far-start": partial(drift, start=3000.0, length=1000),
    "constant-speed": constant_speed,
    "parked": parked,
    "short-recording": short_recording,
    "longer-steps": longer_steps,
    "velocity": velocity,
    "quieter-sensor": quieter_sensor,
    "louder-sensor": louder_sensor,
    "logarithm": logarithm,
    "mixed-oscillators": mixed_oscillators,
    "sharp-turns": sharp_turns,
    "livelier": livelier,
}
