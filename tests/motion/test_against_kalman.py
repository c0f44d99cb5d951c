"""With a linear sensor and no network, every estimate has an exact answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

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


@pytest.mark.parametrize(
    ("function", "share", "time_constant", "mean_error", "least_variance"),
    [
        (pdanse.filter, 0.5, 0.5, 0.01, 0.99),
        (pdanse.filter, 2, 2, 0.05, 0.95),
        (pdanse.filter, 4, 20, 0.2, 0.7),
        (pdanse.smooth, 0.5, 0.5, 0.08, 0.95),
        (pdanse.smooth, 2, 2, 0.2, 0.88),
        (pdanse.smooth, 4, 20, 0.35, 0.6),
    ],
)
def test_slow_errors_come_near_to_carrying_them_in_the_state(
    knowing, function, share, time_constant, mean_error, least_variance
):
    """The model leaves out how the channels' slow errors are correlated given the state.

    That costs more as they grow and slow down. `mean_error` is in the exact deviations.
    """
    world = WORLD._replace(slow_var=share * STATED, time_constant=time_constant)
    model, run = knowing(world, SENSOR, 3, recovery=False), recorded(0, world, 1000)
    assert_allclose(model.noise.slow_var, world.slow_var, rtol=1e-5)
    assert_allclose(model.noise.time_constant, time_constant, rtol=1e-5)
    found = function(KEY, model, run.y, dt=run.dt, noise_var=run.noise_var)
    filtered = run.kalman(world)
    best = filtered.posterior
    if function is pdanse.smooth:
        best = exact.rauch_tung_striebel(world, filtered, run.dt)
    best = best.first(2)
    assert np.sqrt(np.mean(exact.distances(found, best)[0] ** 2)) < mean_error
    assert least_variance < np.einsum("tii->ti", found.cov / best.cov).mean() < 1.05
    assert abs(np.mean(filtered.log_likelihood - found.log_likelihood)) < 0.01
