import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation

from experiments.harness import motions, recorded, recordings
from experiments.harness.recordings import Run
from pdanse_jax import Gaussian, sensors


@pytest.mark.parametrize(
    ("name", "deviation", "steps"),
    [("labyrinth", 0.15, 1500), ("outdoor", 0.22, 2596), ("starry", 6.0, 700)],
)
def test_each_sensor_explains_its_recording(data, name, deviation, steps):
    recording = recordings.load(name, data)
    run = recording.test[0]
    residual = run.y - jax.jit(jax.vmap(recording.sensor.measure))(run.states, run.context)
    assert 1.48 * np.nanmedian(np.abs(residual)) == pytest.approx(deviation, rel=0.15)
    assert run.dt.shape == (steps,) and (run.dt > 0).all()


def test_the_woods_sensor_explains_the_recorded_measurements(data):
    recording = recordings.load("woods", data)
    (run,) = recording.test
    predicted = jax.jit(jax.vmap(recording.sensor.h))(run.states[::50])
    residual = np.angle(np.exp(1j * (run.y[::50] - predicted)))
    assert np.nanmean(residual**2 / recording.sensor.noise_var) == pytest.approx(1, abs=0.4)


def test_rotation_agrees_with_scipy():
    rotation, points = np.array([2.0, -1.0, 0.5]), np.arange(12.0).reshape(4, 3)
    expected = Rotation.from_rotvec(rotation).apply(points)
    np.testing.assert_allclose(jax.jit(recordings.rotate)(rotation, points), expected, atol=1e-4)


def test_runs_are_scored_together_apart_and_at_their_known_ends():
    def run(name):
        states = np.zeros((31, 2))
        states[0] = np.nan
        return Run(10.0 * np.arange(31), np.zeros((31, 2)), states, name=name)

    runs, cov = [run("a"), run("b")], np.tile(np.eye(2), (31, 1, 1))
    early = np.where(np.arange(31)[:, None] <= 10, [3.0, 4.0], 0.0)
    estimates = [Gaussian(early, cov), Gaussian(0 * early, cov)]
    scores = recorded.score("outdoor", sensors.linear(np.eye(2)), runs, estimates)
    assert scores["rmse"] == pytest.approx(5 / np.sqrt(6)) and scores["largest_error"] == 5
    assert scores["runs"]["a"]["rmse"] == pytest.approx(5 / np.sqrt(3))
    assert (scores["first_rmse"], scores["last_rmse"]) == pytest.approx((5 / np.sqrt(2), 0))
    np.testing.assert_allclose(scores["coverage"], 5 / 6, rtol=1e-6)
    shown = [np.isfinite(states[:, 0]).sum() for states in recorded.first_minute(runs)]
    assert shown == [5, 0]


def test_the_velocity_reference_reaches_the_steady_state_of_the_riccati_equation():
    transition, h = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])
    prior = solve_discrete_are(transition.T, h.T, [[1e-3 / 3, 5e-3], [5e-3, 0.1]], 0.04)
    variance = prior[1, 1] - prior[0, 1] ** 2 / (prior[0, 0] + 0.04)
    problem = motions.velocity(np.random.default_rng(0))
    assert problem.error(problem.reference()) == pytest.approx(np.sqrt(variance), rel=0.08)
