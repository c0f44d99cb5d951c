from functools import partial

import jax
import numpy as np
import pytest

from pdanse_jax import Gaussian, metrics


def test_nmse_averages_decibels_over_the_sequences_with_a_truth():
    states = np.ones((3, 5, 2))
    mean = states + np.array([0.1, 0.01, 7.0])[:, None, None]
    states[2] = states[0, 0] = np.nan
    assert jax.jit(metrics.nmse_db)(states, mean) == pytest.approx(-30, abs=1e-3)


def test_rmse_is_euclidean_wraps_angles_and_survives_an_offset():
    states = np.array([[6e6, 0.0, 3.1], [np.nan, 0.0, -3.1]])
    mean = np.array([[6e6 + 0.03, 0.04, -3.1], [0.0, -0.04, 3.1]])
    assert metrics.rmse(states, mean, components=(0, 1)) == pytest.approx(0.05, rel=1e-4)
    turn = metrics.rmse(states, mean, components=(2,), angles=(2,))
    assert turn == pytest.approx(2 * np.pi - 6.2, rel=1e-4)


def test_a_consistent_estimate_has_nominal_coverage_and_unit_nees():
    rng = np.random.default_rng(0)
    cov = np.array([[4.0, 1.8], [1.8, 1.0]])
    states = rng.multivariate_normal([0, 0], cov, 20_000)
    states[rng.random(states.shape) < 0.3] = np.nan
    estimate = Gaussian(np.zeros_like(states), np.tile(cov, (20_000, 1, 1)))
    for level in (0.5, 0.95):
        share = jax.jit(partial(metrics.coverage, level=level))(states, estimate)
        np.testing.assert_allclose(share, level, atol=0.012)
    nees = jax.jit(metrics.nees)
    assert nees(states, estimate) == pytest.approx(1, abs=0.03)
    assert nees(states, estimate._replace(cov=estimate.cov / 4)) == pytest.approx(4, abs=0.12)
    assert nees(states, estimate._replace(cov=estimate.cov * 0)) == np.inf


def test_a_nan_estimate_is_not_hidden():
    assert np.isnan(jax.jit(metrics.rmse)(np.ones((2, 1)), np.array([[1.0], [np.nan]])))


def test_unusable_truth_is_refused():
    with pytest.raises(ValueError, match="share a shape"):
        metrics.rmse(np.ones((4, 2)), np.ones((4, 1)))
    with pytest.raises(ValueError, match="no known value"):
        metrics.nmse_db(np.full((4, 2), np.nan), np.ones((4, 2)))


@pytest.mark.parametrize("shape", [(50, 3), (3, 3), (4, 50, 3), (3, 3, 3)])
def test_variances_alone_score_as_a_diagonal_covariance(shape):
    rng = np.random.default_rng(0)
    var, states = rng.uniform(0.1, 2, shape), rng.normal(size=shape)
    states[..., 0, 1] = np.nan
    estimate, squared = Gaussian(np.zeros(shape), var), (states**2 / var).reshape(-1, 3)
    inside = np.sum(squared < 1.959964**2, 0) / np.isfinite(squared).sum(0)
    np.testing.assert_allclose(jax.jit(metrics.coverage)(states, estimate), inside, rtol=1e-5)
    assert jax.jit(metrics.nees)(states, estimate) == pytest.approx(np.nanmean(squared), rel=1e-5)


def test_a_zero_variance_is_right_only_without_error_and_a_misshapen_one_is_refused():
    certain = Gaussian(np.zeros((4, 2)), np.zeros((4, 2)))
    assert metrics.nees(certain.mean, certain) == 0
    assert metrics.nees(certain.mean + 1, certain) == np.inf
    for shape in [(2,), (3, 2), (3, 2, 2), (1, 4, 2, 2)]:
        with pytest.raises(ValueError, match="cov has shape"):
            metrics.coverage(certain.mean, certain._replace(cov=np.ones(shape)))
