"""Position fixes whose errors last, with no spare channel to show that."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import rms

KEY, LENGTH, NOISE, WORLD = jax.random.key(0), 4000, 0.1, exact.GENTLE
SENSOR, DT = pdanse.Sensor(lambda state: state, 2, NOISE**2), np.ones(LENGTH)


def recorded(seed, kept, world=WORLD, size=NOISE):
    """Four fifths of the error's variance last, by the factor `kept` in each step."""
    rng = np.random.default_rng(seed)
    states, (slow, white) = exact.simulate(rng, world, DT)[:, :2], rng.normal(size=(2, LENGTH, 2))
    slow = lfilter([np.sqrt(1 - kept**2)], [1, -kept], slow, axis=0)
    return states, states + size * (np.sqrt(0.8) * slow + np.sqrt(0.2) * white)


def judged(*settings):
    """The model, its errors on a second run, and those over their stated deviations."""
    model = pdanse.fit(
        KEY, SENSOR, recorded(0, *settings)[1], method="kalman", progress=False
    ).model
    states, y = recorded(1, *settings)
    found = pdanse.filter(KEY, model, y)
    errors = found.mean - states
    return model, errors, errors / np.sqrt(np.einsum("tii->ti", found.cov))


def test_an_error_that_soon_comes_back_is_not_followed():
    model, errors, scores = judged(0.6)
    states, y = recorded(1, 0.6)
    told = exact.kalman(WORLD, np.eye(2), y, DT, NOISE**2 * np.eye(2)).posterior.first(2)
    assert rms(errors) < 1.1 * rms(told.mean - states)
    assert 0.6 < rms(scores) < 1.1
    assert (np.abs(model.noise.slow_var / NOISE**2 - 0.7) < 0.3).all()
    assert 1 < model.noise.time_constant < 5


def test_the_intervals_allow_for_one_that_cannot_be_told_from_motion():
    assert 0.8 < rms(judged(0.97)[2]) < 1.15


@pytest.mark.parametrize("walk", [0, 0.03])
def test_white_noise_that_was_overstated_widens_nothing(walk):
    """Beside a lasting velocity alone, or a random walk alone."""
    world = WORLD._replace(walk=np.full(2, walk), shove=WORLD.shove / (100 if walk else 1))
    model, _, scores = judged(0, world, NOISE / 2)
    assert 0.85 < rms(scores) < 1.15
    assert not model.noise.slow_var.any()
