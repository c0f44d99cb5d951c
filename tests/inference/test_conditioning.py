"""The measurement update against closed forms and quadrature."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pdanse_jax as pdanse

KEY = jax.random.key(0)
MATRIX = np.array([[1.0, 0.5], [-0.3, 1.0], [0.8, 0.8]])
NOISE = np.array([[1.0, 0.3, 0.2], [0.3, 2.0, -0.4], [0.2, -0.4, 1.5]])
LINEAR = pdanse.Sensor(pdanse.sensors.linear(MATRIX).h, 2, noise_cov=NOISE)
condition = jax.jit(
    pdanse.condition, static_argnames=("num_particles", "proposal_iterations", "closed_form")
)


def kalman(prior, y, matrix=MATRIX, noise=NOISE):
    seen = np.isfinite(y)
    if not seen.any():
        return *prior, 0.0
    matrix, y = matrix[seen], y[seen]
    spread = matrix @ prior.cov @ matrix.T + noise[np.ix_(seen, seen)]
    gain = prior.cov @ matrix.T @ np.linalg.inv(spread)
    return (
        prior.mean + gain @ (y - matrix @ prior.mean),
        prior.cov - gain @ matrix @ prior.cov,
        stats.multivariate_normal.logpdf(y, matrix @ prior.mean, spread),
    )


def random_prior(rng, size=2):
    root = rng.normal(size=(size, size))
    return pdanse.Gaussian(rng.normal(size=size), root @ root.T + 0.1 * np.eye(size))


@settings(max_examples=40)
@given(st.integers(0, 1000), st.lists(st.booleans(), min_size=3, max_size=3), st.booleans())
def test_any_channels_may_be_missing(seed, missing, closed_form):
    rng = np.random.default_rng(seed)
    prior, y = random_prior(rng), np.where(missing, np.nan, rng.normal(size=3))
    estimate = condition(KEY, prior, y, LINEAR, closed_form=closed_form)
    found = estimate.mean, estimate.cov, estimate.log_likelihood
    for ours, expected in zip(found, kalman(prior, y), strict=True):
        assert_allclose(ours, expected, atol=1e-3)


@settings(max_examples=60)
@given(st.integers(0, 1000), st.floats(-6, 3), st.floats(-8, 4), st.floats(-3, 8))
def test_the_posterior_is_always_a_distribution(seed, log_width, log_noise, log_size):
    rng = np.random.default_rng(seed)
    mean, cov = random_prior(rng)
    prior, y = pdanse.Gaussian(mean, cov * 10**log_width), rng.normal(size=2) * 10**log_size
    estimate = condition(KEY, prior, y, pdanse.sensors.cubic(2), noise_var=10**log_noise)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(estimate))
    eigenvalues = np.linalg.eigvalsh(np.asarray(estimate.cov, float))
    assert eigenvalues[0] >= -1e-6 * eigenvalues[1] and 1 - 1e-3 <= estimate.ess <= 32.001


def test_particles_from_the_prior_converge_to_danse():
    prior, y = random_prior(np.random.default_rng(0)), np.array([1.0, -1.0, 0.5])
    exact = condition(KEY, prior, y, LINEAR, closed_form=True)
    errors = []
    for count in (100, 100_000):
        run = partial(condition, num_particles=count, proposal_iterations=0)
        found = [run(key, prior, y, LINEAR) for key in jax.random.split(KEY, 8)]
        errors.append(
            np.mean([np.abs(np.c_[e.mean - exact.mean, e.cov - exact.cov]) for e in found])
        )
    assert errors[1] < min(errors[0] / 10, 3e-3)


def test_a_large_state_has_the_same_closed_form():
    rng = np.random.default_rng(0)
    prior, matrix, y = random_prior(rng, 9), rng.normal(size=(4, 9)), rng.normal(size=4)
    estimate = condition(KEY, prior, y, pdanse.sensors.linear(matrix, 0.5))
    mean, cov, _ = kalman(prior, y, matrix, 0.5 * np.eye(4))
    assert_allclose(np.c_[estimate.mean, estimate.cov], np.c_[mean, cov], atol=5e-3)


@pytest.mark.parametrize(
    ("sensor", "y", "density"),
    [
        (pdanse.sensors.cubic(1, 0.01), 2.0, lambda x: stats.norm.pdf(2, x**3, 0.1)),
        (pdanse.Sensor(jnp.sin, 1, 0.06, dof=4), 3.0, lambda x: stats.t.pdf(3, 4, np.sin(x), 0.2)),
        (  # not finite below one
            pdanse.Sensor(lambda x: jnp.sqrt(x - 1), 1, 0.25),
            0.3,
            lambda x: (x > 1) * stats.norm.pdf(0.3, np.sqrt(np.abs(x - 1)), 0.5),
        ),
        (  # measured on the far side of ±π
            pdanse.Sensor(lambda x: x + 2, 1, 0.04, angles=(0,)),
            -3.1,
            lambda x: stats.norm.pdf(2 * np.pi - 3.1, x + 2, 0.2),
        ),
    ],
)
def test_against_quadrature(sensor, y, density):
    grid, spacing = np.linspace(-2, 4, 20_001, retstep=True)
    mass = stats.norm.pdf(grid, 1, 0.3) * density(grid) * spacing
    prior = pdanse.Gaussian(np.array([1.0]), np.array([0.09]))
    estimate = condition(KEY, prior, np.array([y]), sensor, num_particles=4000)
    variance = np.cov(grid, aweights=mass, ddof=0)
    assert abs(estimate.mean[0] - np.average(grid, weights=mass)) < 0.03 * np.sqrt(variance)
    assert_allclose(estimate.cov[0, 0], variance, rtol=0.05)
    assert_allclose(estimate.log_likelihood, np.log(mass.sum()), atol=0.02)


def test_a_very_long_batch_is_right_throughout():
    rng = np.random.default_rng(0)
    prior, y = random_prior(rng), rng.normal(size=(40_001, 3))
    tiled = pdanse.Gaussian(np.tile(prior.mean, (len(y), 1)), np.tile(prior.cov, (len(y), 1, 1)))
    gain = prior.cov @ MATRIX.T @ np.linalg.inv(MATRIX @ prior.cov @ MATRIX.T + NOISE)
    expected = prior.mean + (y - MATRIX @ prior.mean) @ gain.T
    assert_allclose(condition(KEY, tiled, y, LINEAR).mean, expected, atol=1e-3)
