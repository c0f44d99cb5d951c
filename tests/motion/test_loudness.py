"""Noise that changes its size unannounced, beside a Kalman filter that is told of it."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import rms

KEY, LENGTH, NOISE = jax.random.key(0), 1500, 0.1
TIME, DT = np.arange(LENGTH)[:, None], np.ones(LENGTH)
WORLD = exact.GENTLE
SENSOR = pdanse.Sensor(lambda state: state, 2, NOISE**2)
STATES = exact.simulate(np.random.default_rng(0), WORLD, DT)[:, :2]
ERRORS = NOISE * np.random.default_rng(1).normal(size=STATES.shape)
SPELL, SETTLED = (TIME >= 300) & (TIME < 1200), slice(400, 1200)


def following(model):
    return replace(model, design=model.design._replace(learned=("level", "outliers")))


@pytest.fixture(scope="module")
def model(knowing):
    return following(knowing(WORLD, SENSOR, 2))


def told(factor, errors=ERRORS):
    """The measurements, and the exact filter and smoother."""
    factors = np.where(SPELL, factor, np.ones(2))
    y, noise_cov = STATES + factors * errors, (NOISE * factors)[..., None] ** 2 * np.eye(2)
    filtered = exact.kalman(WORLD, np.eye(2), y, DT, noise_cov)
    smoothed = exact.rauch_tung_striebel(WORLD, filtered, DT)
    return y, filtered.posterior.first(2), smoothed.first(2)


def coverage(estimate, steps, states=STATES):
    part = pdanse.Gaussian(estimate.mean[steps], estimate.cov[steps])
    return pdanse.metrics.coverage(states[steps], part).mean()


def test_steady_noise_is_filtered_as_by_the_textbook(model):
    y, filtered, smoothed = told(1)
    for run, best in ((pdanse.filter, filtered), (pdanse.smooth, smoothed)):
        estimate = run(KEY, model, y)
        assert rms(estimate.mean - STATES) < 1.02 * rms(best.mean - STATES)
        assert np.median(exact.distances(estimate, best)[1]) < 0.01
    assert pdanse.diagnose(model, y, pdanse.filter(KEY, model, y)).warnings == ()


@pytest.mark.parametrize("factor", [0.1, 3, 10, (10, 1), 50])
def test_the_filter_follows_a_spell_and_comes_back_from_it(model, factor):
    """The median of five runs, since now and then a calm stretch is taken for the spell's end."""
    figures = []
    for errors in NOISE * np.random.default_rng(2).normal(size=(5, *STATES.shape)):
        y, best, _ = told(factor, errors)
        estimate = pdanse.filter(KEY, model, y)
        found, ideal = estimate.mean - STATES, best.mean - STATES
        parts = SETTLED, slice(1300, None)
        figures.append([(rms(found[at]) / rms(ideal[at]), coverage(estimate, at)) for at in parts])
        assert estimate.rejected[SETTLED].mean() < 0.05
    ratio, covered = np.median(figures, 0).T
    most, least = (2, 0.8) if factor == 50 else (1.25, 0.85)  # that mistake costs more, the louder
    assert ratio.max() < most and covered.min() > least


@pytest.mark.parametrize("factor", [3, 10, 50])
def test_the_smoother_knows_of_a_loud_spell_from_its_first_step(model, factor):
    y, _, best = told(factor)
    estimate = pdanse.smooth(KEY, model, y)
    assert rms(estimate.mean - STATES) < 1.25 * rms(best.mean - STATES)
    assert exact.distances(estimate, best)[0][280:340].max() < 3
    assert coverage(estimate, SPELL[:, 0]) > 0.85


@pytest.mark.parametrize(("factor", "word"), [(0.1, "falls"), (20, "grown")])
def test_the_change_is_warned_of_and_not_taken_for_a_lost_track(model, factor, word):
    y = told(factor)[0]
    found = pdanse.diagnose(model, y, pdanse.filter(KEY, model, y))
    said = " ".join(found.warnings)
    assert word in said and "follows a change" in said and "loses the track" not in said
    assert 0.6 < found.nis < 1.6


def test_one_sequences_level_is_not_held_against_the_next(model):
    y = np.stack([told(20)[0][:1000], told(1)[0][:1000]])
    estimate = pdanse.filter(KEY, model, y)
    second = jax.tree.map(lambda part: part[1], estimate)
    together, alone = pdanse.diagnose(model, y, estimate), pdanse.diagnose(model, y[1], second)
    assert_allclose(together.innovations[1000:], alone.innovations, atol=1e-5)


def test_motion_that_is_livelier_than_the_models_is_not_taken_for_noise(model, knowing):
    states = 30 * STATES
    found, held = (
        pdanse.filter(KEY, one, states + ERRORS) for one in (model, knowing(WORLD, SENSOR, 2))
    )
    assert rms(found.mean - states) < 1.05 * rms(held.mean - states)


def test_abrupt_motion_behind_a_precise_sensor_is_not_taken_for_noise_for_long(knowing):
    world, rng = WORLD._replace(shove=np.full(2, 0.2)), np.random.default_rng(0)
    states = 30 * np.stack([exact.simulate(rng, world, DT[:300])[:, :2] for _ in range(32)])
    estimate = pdanse.filter(KEY, following(knowing(world, SENSOR, 2)), rng.normal(states, NOISE))
    assert np.mean(np.abs(estimate.mean - states)[:, 200:] > 5 * NOISE) < 0.002


def test_a_target_at_rest_does_not_make_a_precise_sensor_seem_better_still(knowing):
    precise = following(knowing(WORLD._replace(shove=np.full(2, 0.3)), SENSOR, 2))
    assert coverage(pdanse.filter(KEY, precise, ERRORS), SETTLED, 0 * STATES) > 0.93


def test_a_reading_that_stands_still_is_not_taken_for_an_exact_one(model):
    estimate = pdanse.filter(KEY, model, np.full((LENGTH, 2), 0.05))
    assert_allclose(estimate.cov[-1], told(1)[1].cov[-1], rtol=0.02, atol=1e-6)


def test_the_level_is_carried_from_chunk_to_chunk(model):
    y = told(10)[0]
    carry, _ = pdanse.filter(KEY, model, y[:750], carry=pdanse.init(model))
    _, rest = pdanse.filter(KEY, model, y[750:], carry=carry)
    assert_allclose(rest.cov, pdanse.filter(KEY, model, y).cov[750:], rtol=1e-3, atol=1e-7)
