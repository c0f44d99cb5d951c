"""What a network alone learns, against the exact filter and smoother of a linear system."""

from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._recurrent import smoothing
from pdanse_jax._training import inheritance

KEY = jax.random.key(0)
SENSOR = pdanse.Sensor(lambda x, base: jnp.tile(x - base, 2), 1, noise_var=1.0)
pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")


def driven(seed, length):
    """x' = 0.9 x + u + noise, seen twice from a moving base, with a tenth of the values missing."""
    rng = np.random.default_rng(seed)
    inputs, base, jitter = rng.normal(size=(3, length, 1))
    states = np.zeros((length, 1))
    for t in range(1, length):
        states[t] = 0.9 * states[t - 1] + 0.5 * inputs[t] + 0.2 * jitter[t]
    y = states - base + 0.5 * rng.normal(size=(length, 2))
    y[rng.random(y.shape) < 0.1] = np.nan
    return states, y, inputs, base


def exact_means(y, inputs, base):
    """Kalman's, and Rauch, Tung and Striebel's."""
    mean, variance, steps = 0.0, 1.0, []
    for measured, push in zip(y + base, inputs[:, 0], strict=True):
        prior = mean, variance = 0.9 * mean + 0.5 * push, 0.81 * variance + 0.04
        for value in measured[np.isfinite(measured)]:
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        steps.append((*prior, mean, variance))
    before, before_var, after, after_var = np.array(steps).T
    smoothed = after.copy()
    for t in reversed(range(len(y) - 1)):
        smoothed[t] += 0.9 * after_var[t] / before_var[t + 1] * (smoothed[t + 1] - before[t + 1])
    return after[:, None], smoothed[:, None]


@pytest.fixture(scope="module")
def result():
    _, y, inputs, base = zip(*(driven(seed, 3000 + 500 * seed) for seed in range(3)), strict=True)
    return pdanse.fit(
        KEY,
        SENSOR,
        list(y),
        inputs=list(inputs),
        context=list(base),
        learn_noise=True,
        smoother=True,
        method=pdanse.Method(motion=False, hidden_size=8, head_size=16),
        steps=800,
    )


def test_it_nears_the_exact_filter_and_smoother_and_learns_the_noise(result, tmp_path):
    assert result.history.step[-1] == 800 and not result.history.skipped.any()
    assert_allclose(result.model.sensor.noise_var, 0.25, rtol=0.15)
    pdanse.save(tmp_path / "a.model", result.model)
    model = pdanse.load(tmp_path / "a.model", sensor=SENSOR)
    chex.assert_trees_all_equal(model.params, result.model.params)

    states, y, inputs, base = driven(9, 3000)
    filtered, smoothed = (
        run(KEY, model, y, inputs=inputs, context=base) for run in (pdanse.filter, pdanse.smooth)
    )
    for estimate, best in zip((filtered, smoothed), exact_means(y, inputs, base), strict=True):
        assert np.mean((estimate.mean - states) ** 2) < 1.15 * np.mean((best - states) ** 2)
        assert 0.9 < pdanse.metrics.coverage(states, estimate)[0] < 0.98
    assert_allclose(smoothed.mean[-1], filtered.mean[-1], atol=1e-5)
    assert_allclose(smoothed.log_likelihood, filtered.log_likelihood, atol=1e-4)

    # A list is padded to a power of two, which the backward filter must not notice.
    padded = jax.jit(partial(pdanse.smooth, KEY))(model, [y], inputs=[inputs], context=[base])[0]
    assert_allclose(padded.mean, smoothed.mean, atol=1e-4)

    known = pdanse.Gaussian(states[0] + 0.5, np.zeros(1))
    started = pdanse.smooth(KEY, model, y, inputs=inputs, context=base, initial=known)
    assert_allclose(started.mean[0], known.mean, atol=1e-3)


@pytest.mark.parametrize("variance", [0.0, 0.3])
def test_a_known_initial_state_is_the_first_prior(untrained, variance):
    model = untrained(pdanse.sensors.linear(np.eye(2), noise_var=0.5), 2)
    initial, y = pdanse.Gaussian(np.array([1.0, -1]), np.full(2, variance)), np.zeros((3, 2))
    found = pdanse.filter(KEY, model, y, initial=initial)
    assert_allclose(found.mean[0], initial.mean * 0.5 / (0.5 + variance), atol=1e-4)
    assert_allclose(np.diag(found.cov[0]), variance * 0.5 / (0.5 + variance), atol=1e-3)
    assert np.isfinite(found.mean).all() and found.prior.cov[1, 0, 0] > found.cov[0, 0, 0]
    with pytest.raises(ValueError, match="an initial rate needs a motion model"):
        pdanse.init(model, pdanse.Gaussian(np.zeros(4), np.ones(4)))


def test_a_new_start_drops_the_smoother(result):
    started = inheritance.in_units_of(result.model, result.model.with_params({}))
    assert started.params.keys() == result.model.params.keys() - {"smoother"}


def test_an_untrained_join_of_diagonal_priors_gives_the_filter(untrained):
    model = untrained(pdanse.sensors.linear(np.eye(2), noise_var=0.5), 2, covariance="diagonal")
    params = model.params | {"smoother": jax.jit(smoothing.initial_params)(KEY, model)}
    model = replace(model, params=params, design=model.design._replace(smoother=True))
    y = np.random.default_rng(0).normal(size=(3, 9, 2))
    smoothed = jax.vmap(partial(pdanse.smooth, KEY, model))(y)
    chex.assert_trees_all_close(smoothed[:2], pdanse.filter(KEY, model, y)[:2], atol=1e-4)
