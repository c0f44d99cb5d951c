"""Whole filters against plain loops in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal, norm

import pdanse_jax as pdanse
from pdanse_jax._recurrent.recursion import draws_at

KEY = jax.random.key(0)
MATRIX = np.array([[1.0, 0.5], [-0.3, 1.0], [0.8, 0.8]])


def dense(weights, x):
    return weights["kernel"] @ x + weights["bias"]


def gru(weights, hidden, x):
    from_x = np.split(weights["input_kernel"] @ x + weights["bias"], 3)
    from_h = np.split(weights["hidden_kernel"] @ hidden, 3)
    reset, keep = expit(from_x[0] + from_h[0]), expit(from_x[1] + from_h[1])
    candidate = np.tanh(from_x[2] + reset * (from_h[2] + weights["candidate_bias"]))
    hidden = (1 - keep) * candidate + keep * hidden
    return hidden, hidden


def lstm(weights, hidden, x):
    output, memory = np.split(hidden, 2)
    write, forget, candidate, read = np.split(dense(weights["gates"], np.r_[x, output]), 4)
    memory = expit(forget + 1) * memory + expit(write) * np.tanh(candidate)
    output = expit(read) * np.tanh(memory)
    return np.r_[output, memory], output


@pytest.mark.parametrize(("cell", "function", "size"), [("gru", gru, 8), ("lstm", lstm, 16)])
def test_the_papers_filter(untrained, cell, function, size):
    model = untrained(pdanse.sensors.cubic(2, noise_var=[0.5, 2.0]), 2, "paper", cell=cell)
    y = np.random.default_rng(1).normal(size=(12, 2))
    estimate = jax.device_get(jax.jit(pdanse.filter)(KEY, model, y))

    weights, units = model.params["network"], model.scaling
    hidden, features = [np.zeros(size), np.zeros(size)], np.zeros(4)
    for t, draws in enumerate(np.asarray(draws_at(KEY, np.arange(12), model, 10))):
        x = features
        for layer in range(2):
            hidden[layer], x = function(weights[f"layers_{layer}"], hidden[layer], x)
        output = dense(weights["readout"], np.logaddexp(0, dense(weights["shared"], x)))
        prior_mean = units.state_centre + units.state_scale * output[:2]
        prior_var = units.state_scale**2 * np.logaddexp(0, output[2:] - 2)
        particles = prior_mean + np.sqrt(prior_var) * draws
        log_weights = norm.logpdf(y[t], particles**3, np.sqrt([0.5, 2.0])).sum(1)
        shares = np.exp(log_weights - logsumexp(log_weights))
        mean = shares @ particles

        assert_allclose(estimate.prior.mean[t], prior_mean, atol=1e-5)
        assert_allclose(estimate.prior.cov[t], np.diag(prior_var), atol=1e-5)
        assert_allclose(estimate.mean[t], mean, atol=1e-4)
        assert_allclose(estimate.cov[t], np.cov(particles.T, aweights=shares, ddof=0), atol=1e-4)
        assert_allclose(estimate.ess[t], 1 / np.sum(shares**2), rtol=1e-4)
        assert_allclose(estimate.log_likelihood[t], logsumexp(log_weights, b=0.1), rtol=1e-4)
        features = np.r_[(y[t] - units.y_centre) / units.y_scale, 0, 0]


def test_the_default_filter_is_a_kalman_filter_for_a_linear_sensor(untrained):
    model = untrained(pdanse.sensors.linear(MATRIX, noise_var=1.5), 3)
    y = np.random.default_rng(1).normal(size=(12, 3))
    estimate = jax.device_get(pdanse.filter(KEY, model, y))

    params, weights = model.params, model.params["network"]
    centre, scale = model.scaling.state_centre, model.scaling.state_scale
    mean = centre + scale * 10 * params["start"]
    cov = np.diag(scale**2 * np.exp(20 * params["start_width"]))
    hidden, features = np.zeros(8), np.zeros(12)
    for t in range(12):
        hidden, _ = gru(weights["layers_0"], hidden, features)
        gate, value = np.split(dense(weights["shared"], np.r_[hidden, features]), 2)
        output = dense(weights["readout"], gate * expit(gate) * value)
        prior_mean = mean + scale * np.exp(10 * params["pace"] - 2) * output[:2]
        deviations = scale * np.exp(output[2:4] + 10 * params["noise"] - 2)
        noise = np.diag(deviations) @ [[1, 0], [output[4], 1]]
        transition = np.diag(scale) @ (np.eye(2) + 0.3 * output[5:].reshape(2, 2)) / scale
        prior_cov = transition @ cov @ transition.T + noise @ noise.T
        prior_cov = 0.99 * prior_cov + 0.01 * np.diag(np.diag(prior_cov))
        innovation_cov = MATRIX @ prior_cov @ MATRIX.T + 1.5 * np.eye(3)
        gain = prior_cov @ MATRIX.T @ np.linalg.inv(innovation_cov)
        mean = prior_mean + gain @ (y[t] - MATRIX @ prior_mean)
        cov = prior_cov - gain @ MATRIX @ prior_cov
        evidence = multivariate_normal.logpdf(y[t], MATRIX @ prior_mean, innovation_cov)

        assert_allclose(estimate.prior.cov[t], prior_cov, atol=1e-3)
        assert_allclose(estimate.mean[t], mean, atol=1e-3)
        assert_allclose(estimate.cov[t], cov, atol=1e-3)
        assert_allclose(estimate.log_likelihood[t], evidence, atol=1e-3)
        before, after = np.diag(prior_cov), np.diag(cov)
        shift = (mean - prior_mean) / np.sqrt(before)
        features = np.r_[
            (mean - centre) / scale,
            shift / np.sqrt(1 + shift**2 / 9),
            np.log(after / scale**2) / 4 + 1,
            (before - after) / (before + after),
            0,
            (y[t] - model.scaling.y_centre) / model.scaling.y_scale,
        ]
