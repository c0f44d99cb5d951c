"""A linear law must give the Kalman filter and smoother, and hold on where they would not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import pdanse_jax as pdanse
from pdanse_jax._law import dynamics

KEY, SIZE, LENGTH, NOISE = jax.random.key(0), 7, 120, 0.04
_rng = np.random.default_rng(0)
CHANGE = 0.1 * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1) - 0.3 * np.eye(SIZE))
MOVE = np.eye(SIZE) + CHANGE + CHANGE @ CHANGE / 2
SHOCKS = 0.01 * (np.eye(SIZE) + 0.3)
USUAL = np.diag(solve_discrete_lyapunov(MOVE, SHOCKS))
MATRIX = np.eye(SIZE) + 0.3 * _rng.normal(size=(SIZE, SIZE))
STATES = np.zeros((LENGTH, SIZE))
for t in range(1, LENGTH):
    STATES[t] = _rng.multivariate_normal(MOVE @ STATES[t - 1], SHOCKS, method="cholesky")
Y = STATES @ MATRIX.T + NOISE**0.5 * _rng.normal(size=STATES.shape)


@pytest.fixture(scope="module")
def model(untrained):
    """The law of `STATES`, in units of its own."""
    blank = untrained(pdanse.sensors.linear(MATRIX, noise_var=NOISE), SIZE)
    centre, scale = blank.scaling.state_centre, blank.scaling.state_scale
    params = dynamics.initial_params(SIZE, 0)
    linear = np.column_stack([CHANGE @ centre, CHANGE * scale]) / scale[:, None]
    params["rough"]["linear"] = params["change"]["linear"] = linear
    params |= {"noise": SHOCKS / np.outer(scale, scale), "usual_mean": -centre / scale}
    params["usual_var"] = USUAL / scale**2
    design = blank.design._replace(law=True)
    return pdanse.Model(jax.tree.map(jnp.asarray, params), blank.scaling, blank.sensor, design)


def kalman(y, mean=0 * USUAL, variance=USUAL):
    exact = KalmanFilter(SIZE, SIZE)
    exact.x, exact.P, exact.F, exact.Q = mean, np.diag(variance), MOVE, SHOCKS
    exact.H, exact.R = MATRIX, NOISE * np.eye(SIZE)
    steps = np.empty(len(y), object)
    steps[:] = [None if np.isnan(row).any() else row for row in y]
    filtered = exact.batch_filter(steps, update_first=True)[:2]
    return filtered, exact.rts_smoother(*filtered)[:2]


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], atol=2e-3)
    assert_allclose(found[1], expected[1], atol=2e-4)


def test_filter_and_smoother_are_exact_with_gaps_rates_and_a_known_start(model):
    y = np.where((np.arange(LENGTH) % 30 > 25)[:, None], np.nan, Y)
    filtered, smoothed = kalman(y)
    assert_same(pdanse.filter(KEY, model, y), filtered)
    both, (mean, cov) = np.vstack([np.eye(SIZE), CHANGE]), smoothed
    assert_same(pdanse.smooth(KEY, model, y, velocity=True), (mean @ both.T, both @ cov @ both.T))
    known = pdanse.Gaussian(STATES[0], np.zeros(SIZE))
    assert_same(pdanse.filter(KEY, model, y, initial=known), kalman(y, *known)[0])
    (mean, cov), twice = filtered, MOVE @ MOVE
    ahead = mean @ twice.T, twice @ cov @ twice.T + MOVE @ SHOCKS @ MOVE.T + SHOCKS
    assert_same(pdanse.forecast(KEY, model, y, 2), ahead)


def test_a_steered_rate_has_the_laws_noise_in_its_covariance(model):
    params = jax.tree.map(jnp.asarray, dynamics.initial_params(SIZE, 1))
    scaling = model.scaling._replace(input_centre=np.zeros(1), input_scale=np.ones(1))
    steered = pdanse.Model(
        params | {"noise": model.params["noise"]}, scaling, model.sensor, model.design
    )
    found = pdanse.smooth(KEY, steered, Y, inputs=np.zeros((LENGTH, 1)), velocity=True)
    assert_allclose(found.cov[LENGTH // 2, SIZE:, SIZE:], SHOCKS, atol=1e-6)


def test_a_stored_model_gives_the_same_online_and_exported(model, tmp_path):
    pdanse.save(tmp_path / "a.model", model)
    loaded = pdanse.load(tmp_path / "a.model", sensor=model.sensor)
    program = pdanse.export(tmp_path / "a.step", loaded)
    carry, state = pdanse.init(loaded), [np.zeros(a.shape, a.dtype) for a in program.in_avals[:2]]
    for y, expected in zip(Y[:3].astype(np.float32), kalman(Y)[0][0], strict=False):
        carry, estimate = pdanse.step(KEY, loaded, carry, y)
        state, exported = program.call(tuple(state), y)
        assert_allclose([estimate.mean, exported["mean"]], [expected] * 2, atol=2e-3)


def test_wild_values_are_rejected_and_a_jump_is_followed(model):
    y = Y.copy()
    y[[20, 30, 40], [0, 1, 2]] = 50, -np.inf, 1e30
    y[60:] += MATRIX @ np.full(SIZE, 40)
    estimate = pdanse.filter(KEY, model, y)
    assert np.flatnonzero(estimate.rejected[:60]).tolist() == [20, 30, 40]
    blanked = pdanse.filter(KEY, model, np.where(y == Y, Y, np.nan))
    assert_allclose(estimate.mean[:60], blanked.mean[:60], atol=0.1)
    assert np.abs(estimate.mean - STATES - 40)[80:].max() < 2


def test_a_law_that_is_not_finite_gets_the_worst_score(model):
    broken = model.with_params(model.params | {"usual_mean": jnp.full(SIZE, np.nan)})
    assert np.all(pdanse.filter(KEY, broken, Y).log_likelihood < -1e29)


def test_an_unstable_law_stays_finite_over_a_long_gap(model):
    unstable = model.params["change"] | {"linear": -3 * model.params["change"]["linear"]}
    y = np.vstack([np.full((2000, SIZE), np.nan), Y])
    model = model.with_params(model.params | {"change": unstable})
    estimate = pdanse.filter(KEY, model, y)
    assert np.isfinite(estimate.cov).all()
    assert_allclose(estimate.mean[-20:], pdanse.filter(KEY, model, Y).mean[-20:], atol=0.01)
