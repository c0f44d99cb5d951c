"""Behind a sensor that is far finer than a step's motion, the filter must not lose to it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax.cli.learned import learned_lines
from tests.motion import exact
from tests.motion.exact import World, rms

KEY, LENGTH, NOISE = jax.random.key(0), 1500, 0.02
SENSOR = pdanse.Sensor(lambda state: state, 1, NOISE**2)
WANDERING = World(*np.array([0.05, 0.05, 0.1, 0, 10, 0.1])[:, None])


def measured(states, seed=1):
    return states + NOISE * np.random.default_rng(seed).normal(size=states.shape)


def wandering(livelier=1, length=LENGTH):
    world = WANDERING._replace(walk=livelier * WANDERING.walk, shove=livelier * WANDERING.shove)
    return exact.simulate(np.random.default_rng(0), world, np.ones(length))[:, :1]


def held(seed, chance):
    """Values that stay until a rare step draws them anew."""
    rng = np.random.default_rng(seed)
    last = np.maximum.accumulate(np.where(rng.random(LENGTH) < chance, np.arange(LENGTH), 0))
    return rng.normal(size=(LENGTH, 1))[last]


def turning(seed):
    return np.cumsum(held(seed, 0.02), 0)


def switching(seed):
    return 10 * held(seed, 0.01)


def bouncing(seed):
    phase = (np.arange(LENGTH)[:, None] / 53 + 0.3 * seed) % 1
    return 80 * phase * (1 - phase)


def smooth(seed):
    rng, time = np.random.default_rng(seed), np.arange(LENGTH)[:, None]
    return np.sin(time * rng.uniform(0.06, 0.3, 30) + rng.uniform(0, 7, 30)).sum(1, keepdims=True)


def fitted(y):
    return pdanse.fit(KEY, SENSOR, y, method="kalman", progress=False).model


@pytest.mark.parametrize("livelier", [3, 20])
def test_livelier_motion_is_not_refused_as_outliers(knowing, livelier):
    states = wandering(livelier)
    estimate = pdanse.filter(KEY, knowing(WANDERING, SENSOR, 1), measured(states))
    assert rms((estimate.mean - states)[20:]) < 1.05 * NOISE
    assert not estimate.rejected[20:].any()


def test_lone_outliers_do_not_pass_for_livelier_motion(knowing):
    model, y = knowing(WANDERING, SENSOR, 1), measured(wandering())
    wild = (np.arange(LENGTH) % 20 == 10)[:, None]
    refused, missing = (
        pdanse.filter(KEY, model, np.where(wild, value, y)) for value in (y + 50, np.nan)
    )
    assert (refused.rejected == wild[:, 0]).all()
    assert np.median(refused.prior.cov / missing.prior.cov) < 1.01


@pytest.mark.parametrize(("motion", "most"), [(turning, 0.6), (switching, 0.4), (bouncing, 1.02)])
def test_jumps_in_training_are_followed_at_once(motion, most):
    model, states = fitted(measured(motion(0))), motion(1)
    assert any("jumps" in line for line in learned_lines(model, False))
    y = measured(states, 2)
    estimate = pdanse.filter(KEY, model, y)
    assert rms(estimate.mean - states) < most * NOISE
    assert rms(pdanse.smooth(KEY, model, y).mean - states) < rms(estimate.mean - states)
    report = pdanse.diagnose(model, y, estimate, states)
    assert report.coverage > 0.9 and report.rejected == 0 and report.warnings == ()


def test_a_model_with_jumps_is_saved_whole_and_warns_of_the_glitches_that_it_follows(tmp_path):
    model, y = fitted(measured(turning(0))), measured(turning(1), 2)
    pdanse.save(tmp_path / "model", model)
    loaded = pdanse.load(tmp_path / "model", sensor=SENSOR)
    assert_allclose(pdanse.filter(KEY, loaded, y).mean, pdanse.filter(KEY, model, y).mean)
    for length in (1, 12):
        glitched = y + 5 * np.isin(np.arange(LENGTH), 700 + np.arange(length))[:, None]
        (warning,) = pdanse.diagnose(model, glitched, pdanse.filter(KEY, model, glitched)).warnings
        assert "just as far back, first at step 700" in warning


def test_glitches_that_end_by_themselves_are_not_taken_for_jumps():
    states = wandering() / 50
    wild = (np.arange(LENGTH) % 100 >= 96)[:, None]
    y = measured(states) + wild * np.random.default_rng(3).choice([-1, 1], (15, 1)).repeat(100, 0)
    assert rms(pdanse.filter(KEY, fitted(y), y).mean - states) < NOISE


@pytest.mark.filterwarnings("ignore:The estimate")
@pytest.mark.parametrize("gaps", ["missing", "left out"])
def test_wrong_fixes_after_gaps_are_not_taken_for_jumps(gaps):
    time = np.arange(LENGTH)
    y = measured(wandering() / 50) + 0.4 * (time[:, None] % 150 < 34)
    kept, dt = time % 150 >= 30, np.where(time % 150 == 30, 31.0, 1)
    if gaps == "missing":
        y, dt = np.where(kept[:, None], y, np.nan), None
    else:
        y, dt = y[kept], dt[kept]
    model = pdanse.fit(KEY, SENSOR, y, dt=dt, method="kalman", progress=False).model
    assert not model.design.has_jumps


@pytest.mark.filterwarnings("ignore:The innovations are correlated")
def test_intervals_keep_the_noise_that_smooth_motion_masks():
    model, states = fitted(measured(smooth(0))), smooth(1)
    assert model.noise.white_var < NOISE**2 / 10
    y = measured(states, 2)
    report = pdanse.diagnose(model, y, pdanse.filter(KEY, model, y), states)
    assert 0.92 < report.coverage < 0.98
    assert "smoother than stated" not in "".join(report.warnings)


def test_without_particles_a_line_is_refitted_where_it_misses_the_posterior(knowing):
    """h is nearly straight across a narrow prior, but not as far as a sharp measurement leads."""
    world = World(*np.array([0.001, 0.001, 0.1, 1, 0.015, 0.001])[:, None])
    sensor = pdanse.Sensor(lambda state: state**3, 1, 0.005**2)
    model = knowing(world, sensor, 1, update="linear", recovery=False)
    found = pdanse.filter(KEY, model, np.array([[1.06**3]])).mean
    np.testing.assert_allclose(found, 1.06, atol=0.001)
