"""A slow quantity, sampled fast by a noisy sensor."""

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import pdanse_jax as pdanse

KEY, TRAINING, SETTLING = jax.random.key(0), 24_000, 1500


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(3)
    states = gaussian_filter1d(rng.normal(size=(60_000, 1)), 1500, axis=0)[6000:-6000]
    states = 3 * (states - states[TRAINING]) / states.std()
    y = states + rng.normal(size=states.shape)
    sensor = pdanse.sensors.linear([[1.0]], 1.0)
    model = pdanse.fit(KEY, sensor, y[:TRAINING], method="kalman", progress=False).model
    return model, states[TRAINING:], y[TRAINING:]


def rmse(means, states):
    return np.sqrt(np.mean((means - states)[SETTLING:] ** 2))


def steady_kalman_filter(y, alpha):
    """For a constant velocity. Its gains are related as Benedict and Bordner found."""
    beta = alpha**2 / (2 - alpha)
    return lfilter([alpha, beta - alpha], [1, alpha + beta - 2, 1 - alpha], y, axis=0)


def test_it_is_tracked_nearly_as_by_the_best_constant_velocity_filter(log):
    model, states, y = log
    best = min(rmse(steady_kalman_filter(y, alpha), states) for alpha in np.geomspace(1e-3, 0.1))
    estimate = pdanse.filter(KEY, model, y)
    assert rmse(estimate.mean, states) < 1.25 * best
    assert 0.85 < pdanse.metrics.coverage(states, estimate) < 0.995


def test_its_long_memory_does_not_keep_the_filter_from_a_sudden_dash(log):
    model, states, y = log
    steps = np.arange(len(y))[:, None]
    dashes = np.cumsum(0.5 * (steps % 1000 > 800) * (-1) ** (steps // 1000), 0)
    assert rmse(pdanse.filter(KEY, model, y + dashes).mean, states + dashes) < 0.7
