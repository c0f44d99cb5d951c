import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pdanse_jax import Sensor, baselines, sensors
from pdanse_jax.baselines.cloud import systematic_resample
from pdanse_jax.systems import System

KEY = jax.random.key(0)
F = np.array([[0.9, 0.3], [-0.2, 0.8]])
H = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])
R = np.array([[1.0, 0.5, 0.2], [0.5, 0.8, 0.0], [0.2, 0.0, 1.5]])
DRIVEN = System(
    2,
    lambda key: jax.random.normal(key, (2,)),
    lambda key, x, push: jnp.asarray(F) @ x + push + 0.5 * jax.random.normal(key, (2,)),
)
STILL = System(1, lambda key: jax.random.normal(key, (1,)), lambda key, x: x)
FILTERS = {
    "particle": lambda *args, **options: baselines.particle_filter(
        *args, num_particles=20_000, **options
    ),
    "ensemble": lambda *args, **options: baselines.ensemble_kalman_filter(
        *args, num_members=20_000, **options
    ),
}


def kalman(y, pushes, offsets):
    mean, cov, rows = np.zeros(2), np.eye(2), []
    for t in range(len(y)):
        if t:
            mean, cov = F @ mean + pushes[t], F @ cov @ F.T + 0.25 * np.eye(2)
        prior, log_likelihood, seen = mean, 0.0, np.isfinite(y[t])
        if seen.any():
            s = (H @ cov @ H.T + R)[np.ix_(seen, seen)]
            innovation = (y[t] - H @ mean - offsets[t])[seen]
            gain = cov @ H[seen].T @ np.linalg.inv(s)
            mean, cov = mean + gain @ innovation, cov - gain @ s @ gain.T
            log_likelihood = stats.multivariate_normal(cov=s).logpdf(innovation)
        rows.append((mean, cov, prior, log_likelihood))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("name", FILTERS)
def test_converges_to_the_kalman_filter_with_gaps_inputs_and_context(name):
    rng = np.random.default_rng(0)
    pushes, offsets = 0.3 * rng.normal(size=(2, 12, 2)), rng.normal(size=(2, 12, 3))
    y = offsets + 0.8 * rng.normal(size=(2, 12, 3))
    y[0, 3], y[0, 6, 1], y[1, 0, 0] = np.nan, np.nan, np.inf
    sensor = Sensor(lambda x, offset: jnp.asarray(H) @ x + offset, 2, noise_cov=R)
    estimate = FILTERS[name](KEY, DRIVEN, sensor, y, inputs=pushes, context=offsets)
    found = map(np.asarray, (*estimate[:2], estimate.prior.mean, estimate.log_likelihood))
    expected = zip(*map(kalman, y, pushes, offsets), strict=True)
    for values, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(values, reference, atol=0.05)
    assert np.argwhere(estimate.rejected).tolist() == [[1, 0]]


def rauch_tung_striebel(y, pushes, offsets):
    means, covs, priors, _ = kalman(y, pushes, offsets)
    for t in reversed(range(len(y) - 1)):
        predicted = F @ covs[t] @ F.T + 0.25 * np.eye(2)
        gain = covs[t] @ F.T @ np.linalg.inv(predicted)
        means[t] += gain @ (means[t + 1] - priors[t + 1])
        covs[t] += gain @ (covs[t + 1] - predicted) @ gain.T
    return means, covs


@pytest.mark.parametrize("lag", [2, 100])
def test_the_smoother_converges_to_rauch_tung_striebel_on_the_data_within_its_lag(lag):
    rng = np.random.default_rng(0)
    pushes, offsets = 0.3 * rng.normal(size=(8, 2)), rng.normal(size=(8, 3))
    y = offsets + 0.8 * rng.normal(size=(8, 3))
    y[3], y[6, 1] = np.nan, np.nan
    sensor = Sensor(lambda x, offset: jnp.asarray(H) @ x + offset, 2, noise_cov=R)
    options = {"num_particles": 50_000, "lag": lag, "inputs": [pushes], "context": [offsets]}
    (estimate,) = baselines.particle_smoother(KEY, DRIVEN, sensor, [y], **options)
    for t in range(8):
        means, covs = rauch_tung_striebel(y[: t + lag + 1], pushes, offsets)
        np.testing.assert_allclose(estimate.mean[t], means[t], atol=0.025)
        np.testing.assert_allclose(estimate.cov[t], covs[t], atol=0.02)
    filtered, _, priors, log_likelihood = kalman(y, pushes, offsets)
    assert np.abs(estimate.mean - filtered).max() > 0.15
    np.testing.assert_allclose(estimate.prior.mean, priors, atol=0.025)
    np.testing.assert_allclose(estimate.log_likelihood, log_likelihood, atol=0.05)


def test_the_smoother_counts_distinct_ancestors():
    # Only the first step's draws differ, and a sharp measurement leaves one of them.
    y, sensor = np.zeros((2, 4, 1)), Sensor(jnp.tanh, 1, 1e-8)
    estimate = baselines.particle_smoother(KEY, STILL, sensor, y, num_particles=20, lag=2)
    np.testing.assert_allclose(estimate.ess, np.ones((2, 4)), rtol=1e-5)
    with pytest.raises(ValueError, match="lag must be a positive integer"):
        baselines.particle_smoother(KEY, STILL, sensor, y, lag=-1)


@pytest.mark.parametrize("name", FILTERS)
def test_angles_average_across_the_cut(name):
    heading = System(1, lambda key: 3.1 + 0.2 * jax.random.normal(key, (1,)), STILL.transition)
    compass = Sensor(lambda x: x, 1, angles=(0,), state_angles=(0,))
    y = [np.array([[-3.0], [np.nan]])]
    (estimate,) = FILTERS[name](KEY, heading, compass, y, noise_var=[0.04])
    np.testing.assert_allclose(estimate.mean, (3.1 - 2 * np.pi - 3.0) / 2, atol=0.01)
    np.testing.assert_allclose(estimate.cov, 0.02, rtol=0.05)


def test_heavy_tails_and_a_non_finite_sensor_match_quadrature():
    estimate = FILTERS["particle"](KEY, STILL, Sensor(jnp.log, 1, 0.25, dof=3), np.array([[-2.0]]))
    grid = np.linspace(1e-6, 8, 20_000)
    density = stats.norm.pdf(grid) * stats.t.pdf(-2.0, 3, np.log(grid), 0.15**0.5)
    assert estimate.mean.item() == pytest.approx(np.average(grid, weights=density), abs=0.01)
    evidence = np.log(np.trapezoid(density, grid))
    assert estimate.log_likelihood.item() == pytest.approx(evidence, abs=0.05)


def test_inflation_localisation_and_rejection_in_the_ensemble_filter():
    twins = System(2, lambda key: jnp.ones(2) * jax.random.normal(key), STILL.transition)
    y = np.array([[1.0, 1e30]])
    estimate = FILTERS["ensemble"](
        KEY, twins, sensors.linear(np.eye(2), 1.0), y, inflation=2.0, localisation=np.eye(2)
    )
    np.testing.assert_allclose(estimate.mean, [[0.8, 0.0]], atol=0.04)
    assert estimate.rejected.item() == 1
    assert np.linalg.eigvalsh(baselines.ring_taper(20, 8.0)).min() > -1e-12


def test_systematic_resampling_gives_each_point_its_share():
    weights = np.random.default_rng(0).dirichlet(np.ones(1000))
    weights[::3] = weights[-1] = 0
    weights /= weights.sum()
    counts = np.bincount(jax.jit(systematic_resample)(KEY, weights), minlength=1000)
    assert counts.sum() == 1000 and not counts[weights == 0].any()
    assert np.abs(counts - 1000 * weights).max() < 1


def test_a_diverging_system_is_reported():
    exploding = System(1, STILL.initial, lambda key, x: x / 0)
    with pytest.raises(FloatingPointError, match="step 1"):
        baselines.particle_filter(KEY, exploding, Sensor(jnp.tanh, 1, 1.0), np.zeros((3, 1)))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.zeros((3, 2)), {}, "y has 2 channels"),
        (np.zeros(3), {}, "y has shape"),
        (np.zeros((3, 1)), {"noise_var": -1.0}, "positive"),
        (np.zeros((3, 1)), {"noise_var": np.ones(4)}, "broadcast"),
        (np.zeros((3, 1)), {"inputs": np.ones((2, 1))}, "inputs has shape"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        baselines.particle_filter(KEY, STILL, Sensor(jnp.tanh, 1, 1.0), y, **options)
