from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import pdanse_jax as pdanse
from pdanse_jax import losses

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
MATRIX = np.array([[1.0, 0.5], [-0.3, 1.0], [0.8, 0.8]])
LINEAR, CUBIC = pdanse.sensors.linear(MATRIX, 0.5), pdanse.sensors.cubic(2, 0.5)
MEAN, COV, Y = RNG.normal(size=(4, 2)), np.array([[0.3, 0.1], [0.1, 0.2]]), RNG.normal(size=(4, 3))
PRIOR = pdanse.Gaussian(MEAN, np.tile(COV, (4, 1, 1)))
STATES = np.array([[0.5, -1.0], [np.nan, 0.3], [np.nan, np.nan], [1.0, np.nan]])
OPTIONS = ("bound", "num_particles")
unsupervised = jax.jit(losses.unsupervised, static_argnames=OPTIONS)


def test_the_weighted_bound_and_danse_give_the_marginal_likelihood():
    expected = -multivariate_normal.logpdf(
        Y - MEAN @ MATRIX.T, cov=MATRIX @ COV @ MATRIX.T + 0.5 * np.eye(3)
    )
    assert_allclose(jax.jit(losses.danse)(PRIOR, Y, LINEAR), expected, rtol=1e-4)
    assert_allclose(unsupervised(KEY, PRIOR, Y, LINEAR), expected, rtol=1e-4)


def test_the_papers_bound_is_the_expected_log_likelihood():
    expected = -norm.logpdf(Y, MEAN @ MATRIX.T, 0.5**0.5).sum(1) + np.trace(MATRIX @ COV @ MATRIX.T)
    found = unsupervised(KEY, PRIOR, Y, LINEAR, bound="jensen", num_particles=50_000)
    assert_allclose(found, expected, rtol=0.01)


def test_labels_may_cover_any_components():
    labelled = [
        -multivariate_normal.logpdf(STATES[0], MEAN[0], COV),
        -norm.logpdf(0.3, MEAN[1, 1], 0.2**0.5),
        0,
        -norm.logpdf(1.0, MEAN[3, 0], 0.3**0.5),
    ]
    assert_allclose(jax.jit(losses.supervised)(PRIOR, STATES, LINEAR), labelled, rtol=1e-4)
    both = jax.jit(losses.semi_supervised)(KEY, PRIOR, Y, STATES, LINEAR, label_weight=3.0)
    unlabelled = unsupervised(KEY, PRIOR, Y, LINEAR) * np.array([0, 1, 1, 1])
    assert_allclose(both, 3 * np.array(labelled) + unlabelled, rtol=1e-4)


def test_a_labelled_angle_wraps():
    sensor = pdanse.Sensor(jnp.cos, 1, 1.0, state_angles=(0,))
    prior = pdanse.Gaussian(np.array([3.1]), np.array([0.01]))
    found = jax.jit(losses.supervised)(prior, np.array([-3.1]), sensor)
    assert_allclose(found, -norm.logpdf(2 * np.pi - 3.1, 3.1, 0.1), rtol=1e-4)


def total(bound, parameters, y, states):
    mean, log_variance = jnp.split(parameters, 2, axis=-1)
    prior = pdanse.Gaussian(mean, jnp.exp(log_variance))
    return losses.semi_supervised(KEY, prior, y, states, CUBIC, bound=bound).sum()


@pytest.mark.parametrize("bound", ["weighted", "jensen"])
def test_gradients_match_finite_differences_and_ignore_padding(bound):
    parameters, y = np.c_[MEAN / 2, np.full((4, 2), -2.0)], Y[:, :2].copy()
    y[1, 0] = np.nan
    loss = jax.jit(jax.value_and_grad(partial(total, bound)))
    value, gradient = loss(parameters, y, STATES)
    steps = 1e-2 * np.eye(16).reshape(16, 4, 4)
    differences = [
        (loss(parameters + step, y, STATES)[0] - loss(parameters - step, y, STATES)[0]) / 2e-2
        for step in steps
    ]
    assert_allclose(gradient.ravel(), differences, rtol=1e-2, atol=2e-3)

    blank = np.full((2, 2), np.nan)
    padded = loss(np.r_[parameters, np.ones((2, 4))], np.r_[y, blank], np.r_[STATES, blank])
    assert_allclose(padded[0], value, rtol=1e-5)
    assert_allclose(padded[1], np.r_[gradient, np.zeros((2, 4))], rtol=1e-3, atol=1e-5)


def test_gradients_stay_finite_where_h_is_not():
    sensor = pdanse.Sensor(jnp.sqrt, 2, 0.1)

    def loss(mean):
        prior = pdanse.Gaussian(mean, jnp.ones(2))
        return sum(
            losses.unsupervised(KEY, prior, np.ones(2), sensor, bound=bound)
            for bound in ("weighted", "jensen")
        )

    # Forward mode on purpose: it has to stay available too.
    gradient = jax.jit(jax.jacfwd(loss))(np.array([0.5, 0.2]))
    assert np.isfinite(gradient).all() and np.all(gradient != 0)


@pytest.mark.parametrize("bound", ["weighted", "jensen", None])
def test_a_prior_under_which_h_is_never_finite_gets_the_worst_loss(bound):
    sensor, y = pdanse.Sensor(jnp.sqrt, 1, 0.1), np.array([[1], [1], [1], [1], [np.nan]])
    mean, variance = np.array([[1, -50, np.nan, 1, -50], [0.01, 0.01, 0.01, np.nan, 0.01]])
    loss = partial(losses.unsupervised, KEY, bound=bound) if bound else losses.danse
    found = jax.jit(loss)(pdanse.Gaussian(mean[:, None], variance[:, None]), y, sensor)
    assert_allclose(found, [-norm.logpdf(0, scale=0.1025**0.5), 1e30, 1e30, 1e30, 0], 1e-6, 0.03)


def test_each_step_has_its_own_context_and_noise():
    sensor, context = pdanse.Sensor(lambda x, base: x - base, 2), Y[:, 1:]
    noise_var = np.array([[0.1], [0.2], [0.3], [0.4]])
    prior = pdanse.Gaussian(MEAN, np.ones((4, 2)))
    found = jax.jit(losses.danse)(prior, Y[:, :2], sensor, noise_var=noise_var, context=context)
    expected = -norm.logpdf(Y[:, :2], MEAN - context, np.sqrt(1 + noise_var)).sum(1)
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("prior", "y", "cause"),
    [
        (pdanse.Gaussian(MEAN[:3], PRIOR.cov), Y, "mean has shape"),
        (pdanse.Gaussian(MEAN, COV), Y, "cov has shape"),
        (pdanse.Gaussian(MEAN, -np.ones((4, 2))), Y, "must be positive"),
        (PRIOR, Y[:, :2], "h returns shape"),
    ],
)
def test_bad_arguments_are_named(prior, y, cause):
    with pytest.raises(ValueError, match=cause):
        losses.unsupervised(KEY, prior, y, LINEAR)
