"""With a linear sensor and no network, every estimate has an exact answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import Moments, World, assert_same

KEY, LENGTH = jax.random.key(0), 120
MATRIX, STATED = np.array([[1.0, 0.05], [-0.3, 0.1], [0.7, -0.08]]), np.array([0.04, 0.09, 0.02])
WORLD = World(
    walk=np.array([0.1, 2.0]),
    shove=np.array([1.0, 15.0]),
    damping=np.array([0.2, 1.5]),
    centre=np.array([3.0, -40.0]),
    spread=np.array([2.0, 30.0]),
    speed=np.array([1.5, 8.0]),
    time_step=0.1,
    white=np.array([1.5, 0.7, 1.0]),
    offset=np.array([0.2, -0.1, 0.0]),
)


def linear(state):
    return jnp.asarray(MATRIX, state.dtype) @ state


SENSOR = pdanse.Sensor(linear, 2, STATED)


class Run(NamedTuple):
    vectors: np.ndarray
    y: np.ndarray
    dt: np.ndarray
    noise_var: np.ndarray

    def kalman(self, world=WORLD, initial=None):
        noise = (world.white * self.noise_var)[..., None] * np.eye(3)
        return exact.kalman(world, MATRIX, self.y, self.dt, noise, initial)


def recorded(seed, world=WORLD, length=LENGTH):
    """Steps from nil to forty times the usual, with missing values and a gap."""
    rng = np.random.default_rng(seed)
    dt = rng.choice([0, 0.01, 0.06, 0.1, 0.1, 0.17, 0.4], length)
    dt[50::200] = 4
    vectors = exact.simulate(rng, world, dt)
    noise_var = STATED * rng.uniform(0.5, 2, (length, 3))
    y = vectors @ exact.sensing(world, MATRIX).T + world.offset
    y += np.sqrt(world.white * noise_var) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < 0.2] = y[20:30] = np.nan
    return Run(vectors, y, dt, noise_var)


@pytest.fixture(scope="module")
def model(knowing):
    return knowing(WORLD, SENSOR, 3, recovery=False)


def test_the_filter_is_kalmans_for_the_state_and_its_rate(model):
    run = recorded(0)
    found = pdanse.filter(KEY, model, run.y, dt=run.dt, noise_var=run.noise_var, velocity=True)
    expected = run.kalman()
    assert_same(found, expected.posterior)
    assert_same(found.prior, expected.prior)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=5e-3)
    assert not found.rejected.any()
    assert_allclose(model.noise.white_var, WORLD.white * STATED, rtol=1e-5)
    assert_allclose(model.noise.offset, WORLD.offset, rtol=1e-5)


def test_the_smoother_is_rauch_tung_striebels_from_each_initial_state_of_a_list(model):
    runs = [recorded(seed, length=length) for seed, length in enumerate([LENGTH, 1, 57])]
    states = [run.vectors[0] for run in runs]
    cov = np.array([[0.02, 0.1], [0.1, 3.0]])
    given = [(states[0][:2] + 0.1, cov), (states[1][:2], 0.5), (states[2], [0.01, 1, 0.2, 4])]
    meant = [given[0], (states[1][:2], 0.5 * np.eye(2)), (states[2], np.diag(given[2][1]))]
    _, y, dt, noise_var = map(list, zip(*runs, strict=True))
    initial = [pdanse.Gaussian(*one) for one in given]
    results = pdanse.smooth(
        KEY, model, y, dt=dt, noise_var=noise_var, initial=initial, velocity=True
    )
    for found, run, start in zip(results, runs, meant, strict=True):
        filtered = run.kalman(initial=start)
        assert_same(found, exact.rauch_tung_striebel(WORLD, filtered, run.dt))
        assert_same(found.prior, filtered.prior)


def test_a_forecast_follows_the_time_steps_and_then_takes_usual_ones(model):
    run, horizon = recorded(1), 3
    mean, cov = run.kalman().posterior
    for later in ([0.5, 0.0, 0.2], []):
        given = np.r_[run.dt, later]
        found = pdanse.forecast(KEY, model, run.y, horizon, dt=given, noise_var=run.noise_var)
        dt = np.r_[given, [WORLD.time_step] * horizon]
        spans = [dt[t + 1 : t + 1 + horizon].sum() for t in range(LENGTH)]
        move, noise = np.swapaxes([exact.transition(WORLD, span) for span in spans], 0, 1)
        ahead = Moments(np.einsum("tij,tj->ti", move, mean), move @ cov @ move.mT + noise)
        assert_same(found, ahead.first(2))


def test_float64_holds_map_coordinates_with_correlated_noise_and_no_dt(knowing):
    noise_cov = np.sqrt(np.outer(STATED, STATED)) * (0.6 + 0.4 * np.eye(3))
    world, rng = WORLD._replace(centre=np.array([6e3, 5e6]), white=1.0), np.random.default_rng(0)
    dt = np.full(LENGTH, world.time_step)
    y = exact.simulate(rng, world, dt)[:, :2] @ MATRIX.T + world.offset
    y += rng.multivariate_normal(np.zeros(3), noise_cov, LENGTH)
    y[rng.random(y.shape) < 0.2] = np.nan
    with jax.enable_x64():
        model = knowing(world, pdanse.Sensor(linear, 2, noise_cov=noise_cov), 3, recovery=False)
        found = jax.device_get(pdanse.filter(KEY, model, y))
    expected = exact.kalman(world, MATRIX, y, dt, noise_cov)
    assert_same(found, expected.posterior.first(2), 1e-6)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-5)


def test_a_state_of_many_components_is_smoothed_exactly(knowing):
    rng = np.random.default_rng(0)
    world = World(*(np.tile(part, 4) for part in WORLD[:6]), time_step=0.1)
    matrix, dt = rng.normal(size=(9, 8)) / world.spread, np.full(40, 0.1)
    y = exact.simulate(rng, world, dt)[:, :8] @ matrix.T + 0.1 * rng.normal(size=(40, 9))
    model = knowing(world, pdanse.sensors.linear(matrix, 0.01), 9, recovery=False)
    filtered = exact.kalman(world, matrix, y, dt, 0.01 * np.eye(9))
    expected = exact.rauch_tung_striebel(world, filtered, dt)
    assert_same(pdanse.smooth(KEY, model, y), expected.first(8))


def test_slow_errors_add_twice_the_covariance_that_they_give_a_white_filter(knowing):
    world = WORLD._replace(slow_var=2 * STATED, time_constant=2.0)
    model, run = knowing(world, SENSOR, 3, recovery=False), recorded(0, world)
    assert_allclose(model.noise.slow_var, world.slow_var, rtol=1e-5)
    assert_allclose(model.noise.white_var, world.white * STATED, rtol=1e-5)
    total, rows = world.white * STATED + world.slow_var, exact.sensing(WORLD, MATRIX)
    white = exact.kalman(WORLD, MATRIX, run.y, run.dt, np.diag(total))

    # The joint covariance of the slow errors, and of the error that they alone make.
    joint, added = block_diag(np.zeros((4, 4)), np.diag(world.slow_var)), []
    for t, cov in enumerate(white.posterior.cov):
        move, noise = exact.transition(world, run.dt[t] if t else 0)
        joint = move @ joint @ move.T + block_diag(np.zeros((4, 4)), noise[4:, 4:])
        gain = cov @ rows.T / total * np.isfinite(run.y[t])
        update = np.block([[np.eye(4) - gain @ rows, gain], [np.zeros((3, 4)), np.eye(3)]])
        joint = update @ joint @ update.T
        added.append(2 * joint[:4, :4])

    smoothed = exact.rauch_tung_striebel(WORLD, white, run.dt)
    for function, (mean, cov) in [(pdanse.filter, white.posterior), (pdanse.smooth, smoothed)]:
        found = function(KEY, model, run.y, dt=run.dt, velocity=True)
        assert_same(found, Moments(mean, cov + added))


def test_inputs_steer_a_unicycle_along_its_heading(knowing):
    world = World(*np.tile([[1e-3], [1e-6], [1], [0], [1], [1e-6]], 3), time_step=0.1)
    sensor = pdanse.Sensor(lambda state: state, 3, 1.0, state_angles=(2,))
    model = knowing(world, sensor, 3, inputs=2, recovery=False)
    scaling, law = model.scaling, np.zeros(model.params["steering"].shape, np.float32)
    speed, turn = np.c_[scaling.input_centre, np.diag(scaling.input_scale)]
    law[0, 5], law[1, 4], law[2, 0] = speed, speed, turn  # times the cosine, the sine and 1
    law[:3] *= (0.1 / scaling.state_scale / model.units.steering_speed)[:, None, None]
    model = model.with_params(model.params | {"steering": law}).with_units(input_jitter=[0.3, 0.1])

    start = pdanse.Gaussian(np.zeros(3), np.array([1e-8, 1e-8, 0.01]))
    y, inputs = np.full((31, 3), np.nan), np.tile([2.0, 0.5], (31, 1))
    found = pdanse.filter(KEY, model, y, inputs=inputs, initial=start, velocity=True)
    east, north = 4 * np.sin(1.5), 4 - 4 * np.cos(1.5)  # after 3 s on a circle of radius 4
    assert_allclose(found.mean[-1, :3], [east, north, 1.5], atol=2e-3)
    assert_allclose(found.mean[-1, 3:], [2 * np.cos(1.5), 2 * np.sin(1.5), 0.5], atol=2e-3)
    swing = np.array([-north, east, 1])  # how the end moves with the first heading
    assert_allclose(found.cov[-1, :3, :3], 0.01 * np.outer(swing, swing), atol=2e-4)
    # The speed's error lies along the heading, and the heading's across it.
    errors = Rotation.from_euler("z", 1.5).as_matrix() * [0.3, 2 * 0.1, 0.1]
    assert_allclose(found.cov[-1, 3:, 3:], errors @ errors.T, atol=2e-4)


def test_inputs_that_lead_move_the_state_that_much_later_at_any_time_step(knowing):
    world = World(*np.array([[1e-3], [1e-6], [1], [0], [1], [1e-6]]), time_step=0.1)
    model = knowing(world, pdanse.Sensor(lambda state: state, 1, 1.0), 1, inputs=1, recovery=False)
    law = np.zeros(model.params["steering"].shape, np.float32)
    law[0, 0, 1] = (0.1 / model.scaling.state_scale / model.units.steering_speed)[0]
    model = model.with_params(model.params | {"steering": law, "lead": np.float32(2.5)})

    dt = np.random.default_rng(0).choice([0, 0.05, 0.1, 0.4], 60)
    speed = np.where(np.arange(60) < 10, 1.0, 3.0)
    given = {"y": np.full((60, 1), np.nan), "inputs": speed[:, None], "dt": dt}
    found = pdanse.filter(KEY, model, **given, initial=pdanse.Gaussian(np.zeros(1), 1e-8))
    assert_allclose(found.mean[-1], speed[1:] @ dt[1:] - (3 - 1) * 0.25, rtol=1e-4)
    ahead = pdanse.forecast(KEY, model, horizon=5, **given | {"y": given["y"][:-5]})
    assert_allclose(ahead.mean, pdanse.filter(KEY, model, **given).mean[5:], atol=1e-4)
