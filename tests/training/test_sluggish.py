"""A bias or a gain that is part of the state, beside a component that moves."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import pdanse_jax as pdanse
from pdanse_jax._training.validation import supported_gain

KEY, TRAINING, DEVIATIONS, WALK = jax.random.key(0), 3600, np.array([0.2, 2.0]), 0.02


def smooth_motion(rng, steps, width):
    motion = gaussian_filter1d(rng.normal(size=steps + 8 * width), width)[4 * width : -4 * width]
    return motion / motion.std()


def rmse(states, estimate):
    return np.sqrt(np.mean((estimate.mean - states)[50:] ** 2, 0))


@pytest.fixture(scope="module")
def altimeter():
    """A barometer with a drifting bias, and a coarse satellite fix at every tenth step."""
    rng, steps = np.random.default_rng(0), 16_000
    states = np.c_[30 * smooth_motion(rng, steps, 40), np.cumsum(WALK * rng.normal(size=steps))]
    y = np.c_[states.sum(1), states[:, 0]] + DEVIATIONS * rng.normal(size=states.shape)
    y[np.arange(steps) % 10 > 0, 1] = np.nan
    sensor = pdanse.sensors.linear([[1.0, 1.0], [1.0, 0.0]], DEVIATIONS**2)
    model = pdanse.fit(KEY, sensor, y[:TRAINING], progress=False).model
    return model, states[TRAINING:], y[TRAINING:]


def test_a_bias_is_tracked_nearly_as_by_the_filter_that_knows_its_drift(altimeter):
    model, states, y = altimeter
    assert model.design.network and model.units.is_sluggish.tolist() == [False, True]
    estimate = pdanse.filter(KEY, model, y)
    steady = (10 * WALK**2 * (DEVIATIONS**2).sum()) ** 0.25  # of a random walk's Kalman filter
    assert rmse(states, estimate)[1] < 1.25 * steady
    assert (pdanse.metrics.coverage(states, estimate) > 0.8).all()


def test_the_network_reads_nothing_from_the_bias(altimeter):
    model, states, y = altimeter

    def unshifted(shift):
        initial = pdanse.Gaussian(states[0] + [0, shift], np.ones(2))
        estimate = pdanse.filter(KEY, model, y[:400] + np.r_[shift, 0], initial=initial)
        return np.asarray(estimate.mean) - [0, shift]

    np.testing.assert_allclose(unshifted(3.0), unshifted(0.0), atol=2e-3)


def test_a_gain_does_not_run_away_without_particles():
    rng, steps = np.random.default_rng(4), 6000
    states = np.c_[5 * smooth_motion(rng, steps, 15), 1 + np.cumsum(0.001 * rng.normal(size=steps))]
    y = np.c_[states.prod(1), states[:, 0]] + [0.1, 2] * rng.normal(size=states.shape)
    sensor = pdanse.Sensor(lambda state: jnp.r_[state[0] * state[1], state[0]], 2, [0.01, 4.0])
    model = pdanse.fit(KEY, sensor, y[:TRAINING], method="kalman", progress=False).model
    for update in ("particles", "linear"):
        model = model.with_method(replace(model.method, update=update))
        estimate = pdanse.filter(KEY, model, y[TRAINING:])
        assert (rmse(states[TRAINING:], estimate) < [0.5, 0.15]).all()


@pytest.mark.parametrize(("each", "supported"), [(0.002, False), (0.02, True)])
def test_a_steady_gain_in_likelihood_counts_only_if_it_adds_up(each, supported):
    after = each * (1 + np.sin(np.arange(400)))
    assert (supported_gain(0, after, np.ones(400, bool)) > 0) == supported


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_a_component_that_nothing_sees_keeps_a_noise_within_its_range():
    rng = np.random.default_rng(0)
    y = 5 * smooth_motion(rng, 600, 15)[:, None] + rng.normal(size=(600, 1))
    sensor = pdanse.sensors.linear([[1.0, 0.0]], 1.0)
    model = pdanse.fit(KEY, sensor, y, method="kalman", state_range=(-10, 10), progress=False).model
    assert 0 < np.diff(pdanse.filter(KEY, model, y).cov[:, 1, 1]).max() < 5**2
