"""Smoothing a recording whose first measurements are missing or wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from tests.motion import exact

KEY, LENGTH, NOISE = jax.random.key(0), 100, 0.1
TIME, DT = np.arange(LENGTH)[:, None], np.ones(LENGTH)
WORLD = exact.GENTLE
CALM = exact.simulate(np.random.default_rng(0), WORLD, DT)[:, :2]
ERRORS = NOISE * np.random.default_rng(1).normal(size=(LENGTH, 4))
Y, ANCHORS = CALM + ERRORS[:, :2], np.array([[-30, -30], [30, -30], [30, 30], [-30, 35.0]])


def ranges(state):
    return jnp.linalg.norm(state[None] - ANCHORS, axis=1)


@pytest.fixture(scope="module")
def model(knowing):
    return knowing(WORLD, pdanse.Sensor(lambda state: state, 2, NOISE**2), 2)


@pytest.fixture(scope="module")
def ranging(knowing):
    return knowing(WORLD, pdanse.Sensor(ranges, 2, NOISE**2), 4)


def assert_as_the_textbook(found, y, centre, tolerance):
    """Of an exact smoother that expects a start near `centre`."""
    world = WORLD._replace(centre=np.full(2, centre))
    best = exact.rauch_tung_striebel(
        world, exact.kalman(world, np.eye(2), y, DT, 0.01 * np.eye(2)), DT
    )
    exact.assert_same(found, best.first(2), tolerance)


@pytest.mark.parametrize("missing", [(1, 1), (20, 20), (0, 20)])
@pytest.mark.parametrize("place", [30, 1000])
def test_steps_before_a_far_first_measurement_are_traced_back_from_it(model, place, missing):
    y = np.where(np.array(missing) > TIME, np.nan, Y + place)
    # A channel that comes in late is refused at first, and the lag that this shows adds noise.
    tolerance = 0.2 if missing[0] else 0.6
    assert_as_the_textbook(pdanse.smooth(KEY, model, y), y, place, tolerance)


@pytest.mark.parametrize("length", [1, 2, 12])
@pytest.mark.parametrize("size", [2, 500])
def test_wrong_first_fixes_are_left_out_and_counted(model, size, length):
    smoothed = pdanse.smooth(KEY, model, Y + size * (length > TIME))
    errors = np.abs(smoothed.mean - CALM)
    assert errors.max() < 2 * NOISE
    assert (errors < 3 * np.sqrt(np.einsum("tii->ti", smoothed.cov))).all()
    assert (smoothed.rejected[:length] == 2).all()


@pytest.mark.parametrize("length", [1, 5])
def test_wrong_first_fixes_after_a_gap_are_left_out(ranging, length):
    is_gap, is_wrong = (TIME >= 20) & (TIME < 70), (TIME >= 70) & (70 + length > TIME)
    y = np.where(is_gap, np.nan, jax.vmap(ranges)(CALM + 3 * is_wrong) + ERRORS)
    smoothed = pdanse.smooth(KEY, ranging, y)
    assert np.abs(smoothed.mean - CALM).max() < 3 * NOISE
    assert (smoothed.rejected[is_wrong[:, 0]] == 4).all()


@pytest.mark.parametrize("wrong", [0, 48])
def test_a_wrong_fix_among_sparse_ones_is_left_out(knowing, wrong):
    """Each prediction is then so wide that the filter leaps at once, with no step of doubt."""
    model = knowing(WORLD._replace(walk=np.full(2, 0.3)), pdanse.Sensor(ranges, 2, NOISE**2), 4)
    y = np.where(TIME % 6, np.nan, jax.vmap(ranges)(CALM + 15 * (wrong == TIME)) + ERRORS)
    assert np.abs(pdanse.filter(KEY, model, y).mean - CALM)[wrong].min() > 14
    assert np.abs(pdanse.smooth(KEY, model, y).mean - CALM).max() < 5 * NOISE


@pytest.mark.parametrize("kind", ["elsewhere", "zeros"])
def test_wrong_first_ranges_are_left_out(ranging, kind):
    states = CALM + 15
    wrong = jax.vmap(ranges)(CALM) if kind == "elsewhere" else 0
    y = np.where(TIME < 5, wrong, jax.vmap(ranges)(states) + ERRORS)
    assert np.abs(pdanse.smooth(KEY, ranging, y).mean - states).max() < 2 * NOISE


def test_a_faulty_channel_does_not_cost_the_first_steps_their_others(ranging):
    y = jax.vmap(ranges)(CALM) + ERRORS + np.array([[20, 0, 0, 0]])
    assert pdanse.smooth(KEY, ranging, y).rejected.max() == 1


@pytest.mark.parametrize("kind", ["a late jump", "a fast start"])
def test_sound_first_steps_are_kept(model, kind):
    moved = 5 * (TIME >= 40) if kind == "a late jump" else 2 * TIME
    smoothed = pdanse.smooth(KEY, model, Y + moved)
    assert np.abs(smoothed.mean - CALM - moved).max() < 5 * NOISE
    assert smoothed.rejected[0] == 0


def test_a_known_start_stays_where_it_is(model):
    y = np.where(TIME < 20, np.nan, Y + 5)
    smoothed = pdanse.smooth(KEY, model, y, initial=pdanse.Gaussian(CALM[0], np.full(2, 1e-4)))
    assert_allclose(smoothed.mean[0], CALM[0], atol=0.03)
    assert np.abs(np.diff(smoothed.mean, axis=0)).max() < 0.6


def test_the_filter_gives_up_a_wrong_first_fix_after_one_that_denies_it(model):
    errors = np.abs(pdanse.filter(KEY, model, Y + 20 * (TIME == 0)).mean - CALM)
    assert errors[2:].max() < 5 * NOISE
