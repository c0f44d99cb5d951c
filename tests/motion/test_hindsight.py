"""The smoother knows where the filter went astray, so it must not repeat the filter's leaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import rms

KEY, LENGTH, NOISE = jax.random.key(0), 400, 0.1
TIME, DT = np.arange(LENGTH)[:, None], np.ones(LENGTH)
WORLD = exact.GENTLE
CALM = exact.simulate(np.random.default_rng(0), WORLD, DT)[:, :2]
ERRORS = NOISE * np.random.default_rng(1).normal(size=CALM.shape)


@pytest.fixture(scope="module")
def model(knowing):
    return knowing(WORLD, pdanse.Sensor(lambda state: state, 2, NOISE**2), 2)


def during(start, stop):
    return (start <= TIME) & (stop > TIME)


def textbook(y):
    filtered = exact.kalman(WORLD, np.eye(2), y, DT, NOISE**2 * np.eye(2))
    return exact.rauch_tung_striebel(WORLD, filtered, DT).mean[:, :2]


def smoothed_through_gap(model, y):
    return pdanse.smooth(KEY, model, np.where(during(200, 230), np.nan, y))


def warnings_of(model, y, estimate):
    return " ".join(pdanse.diagnose(model, y, estimate).warnings)


def test_a_healthy_run_is_smoothed_as_by_the_textbook(model):
    y = CALM + ERRORS
    assert rms(pdanse.smooth(KEY, model, y).mean - CALM) < 1.05 * rms(textbook(y) - CALM)


def test_a_jump_is_placed_at_its_first_measurement_and_warned_of(model):
    states = CALM + during(200, LENGTH) * 5
    y = states + ERRORS
    filtered, smoothed = (run(KEY, model, y) for run in (pdanse.filter, pdanse.smooth))
    assert np.abs(filtered.mean - states)[200].min() > 4
    assert np.abs(smoothed.mean - states).max() < 2 * NOISE
    assert_allclose(smoothed.prior.mean, filtered.prior.mean, atol=1e-4)
    assert "leaps" in warnings_of(model, y, smoothed)


def test_a_turn_in_a_gap_is_bridged_without_a_leap_at_its_end(model):
    states = CALM + 0.2 * np.maximum(TIME - 215, 0)
    smoothed = smoothed_through_gap(model, states + ERRORS)
    assert np.abs(np.diff(smoothed.mean, axis=0)).max() < 0.3
    assert np.abs(smoothed.mean - states).max() < 1  # the prediction ends 3 off
    deviation = np.sqrt(np.einsum("tii->ti", smoothed.cov))
    assert (np.abs(smoothed.mean - states) < 3 * deviation)[200:230].all()


def all_round(least, most, seed):
    """(32, 1, 2): vectors in any direction."""
    rng = np.random.default_rng(seed)
    vectors = rng.uniform(least, most, 32) * np.exp(2j * np.pi * rng.random(32))
    return np.stack([vectors.real, vectors.imag], 1)[:, None]


TURNS = CALM + all_round(0.1, 0.4, seed=0) * np.maximum(TIME - 215, 0)


def test_a_gap_is_bridged_also_where_the_filter_caught_up_in_steps(model):
    smoothed = smoothed_through_gap(model, TURNS + ERRORS)
    assert np.abs(np.diff(smoothed.mean, axis=1)).max() < 0.6  # the fastest moves 0.4 in a step
    deviation = np.sqrt(np.einsum("btii->bti", smoothed.cov))
    assert np.mean((np.abs(smoothed.mean - TURNS) < 2 * deviation)[:, 200:230]) > 0.85


def test_fixes_that_scatter_before_a_gap_are_not_taken_for_the_start_of_its_turn(model):
    scatter = np.random.default_rng(2).normal(size=TURNS.shape) * during(196, 200)
    clean, found = (smoothed_through_gap(model, TURNS + ERRORS + e).mean for e in (0, scatter))
    assert rms(found - TURNS) < 2 * rms(clean - TURNS)


def test_an_outlier_just_before_a_jump_stays_an_outlier(model):
    states = CALM + all_round(3, 6, seed=0) * during(200, LENGTH)
    y = states + ERRORS + all_round(1, 3, seed=1) * during(198, 199)
    assert np.abs(pdanse.smooth(KEY, model, y).mean - states).max() < 3 * NOISE


def test_a_wrong_fix_after_a_gap_is_left_out_though_the_filter_never_leapt(model):
    smoothed = smoothed_through_gap(model, CALM + ERRORS + all_round(1, 3, 0) * during(230, 231))
    best = textbook(np.where(during(200, 231), np.nan, CALM + ERRORS))
    assert rms((smoothed.mean - CALM[None])[:, 200:260]) < 1.3 * rms((best - CALM)[200:260])


@pytest.mark.parametrize("length", [2, 3, 4, 15])
def test_a_short_glitch_is_left_out_and_counted(model, length):
    is_glitch = during(200, 200 + length)
    y = CALM + ERRORS + 5 * is_glitch
    smoothed = pdanse.smooth(KEY, model, y)
    best = textbook(np.where(is_glitch, np.nan, y))
    assert np.abs(smoothed.mean - CALM).max() < 2 * NOISE
    assert rms(smoothed.mean - CALM) < 1.3 * rms(best - CALM)
    assert (smoothed.rejected[200 : 200 + length] == 2).all()
    assert length < 10 or "first at step 200" in warnings_of(model, y, smoothed)


def test_a_glitch_just_before_a_gap_is_left_out(model):
    y = np.where(during(205, 240), np.nan, CALM + ERRORS + 5 * during(200, 205))
    assert np.abs(pdanse.smooth(KEY, model, y).mean - CALM).max() < 3 * NOISE


def test_a_long_stay_elsewhere_is_no_glitch(model):
    states = CALM + during(200, 260) * 5
    assert np.abs(pdanse.smooth(KEY, model, states + ERRORS).mean - states).max() < 2 * NOISE


def test_a_component_that_nothing_measures_does_not_carry_a_leap_into_the_past(knowing):
    model = knowing(WORLD, pdanse.Sensor(lambda state: state[:1], 2, NOISE**2), 1)
    y = (CALM + ERRORS + 3 * during(100, 101))[:, :1]
    calm, jumped = (pdanse.smooth(KEY, model, y + size * during(300, LENGTH)) for size in (0, 5))
    assert_allclose(jumped.mean[:200], calm.mean[:200], atol=0.01)
    assert_allclose(jumped.cov[:200], calm.cov[:200], rtol=0.01, atol=1e-6)


def test_livelier_motion_gets_its_noise_from_where_it_began(model):
    states = CALM + np.cumsum(0.06 * (TIME // 50 % 2), 0)
    smoothed = pdanse.smooth(KEY, model, states + ERRORS)
    assert rms(smoothed.mean - states) < 0.85 * rms(textbook(states + ERRORS) - states)
    assert (pdanse.metrics.coverage(states, smoothed) > 0.9).all()


def test_a_precise_sensor_is_believed_from_where_the_surprises_began(knowing):
    world, rng = WORLD._replace(shove=np.full(2, 0.2)), np.random.default_rng(0)
    model = knowing(world, pdanse.Sensor(lambda state: state, 2, NOISE**2), 2)
    states = 10 * np.stack([exact.simulate(rng, world, DT[:100])[:, :2] for _ in range(16)])
    y = rng.normal(states, NOISE)
    assert rms(pdanse.filter(KEY, model, y).mean - states) > 4 * NOISE
    assert rms(pdanse.smooth(KEY, model, y).mean - states) < 1.5 * NOISE


def test_one_sequences_trouble_leaves_the_others_alone_and_has_a_gradient(model):
    batch = np.stack([CALM + ERRORS, CALM + ERRORS + 5 * during(200, LENGTH)])
    together = pdanse.smooth(KEY, model, batch).mean
    assert_allclose(together[0], pdanse.smooth(KEY, model, batch[0]).mean, atol=1e-3)
    slope = jax.grad(lambda y: pdanse.smooth(KEY, model, y).mean[201, 0])(batch[1].astype("f"))
    assert_allclose(slope[200:, 0].sum(), 1, atol=0.05)
