"""The track is never lost for long, and the safeguards cost a healthy run nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import World, rms

KEY, LENGTH, NOISE = jax.random.key(0), 400, 0.1
ANCHORS = np.array([[-10.0, -10], [10, -10], [10, 10], [-10, 10]])
WALKING = World(*np.array([0.005, 0.01, 0.05, 0, 3, 0.03]).repeat(2).reshape(6, 2))
PARKED = WALKING._replace(walk=np.full(2, 1e-5), shove=np.full(2, 1e-6), speed=np.full(2, 1e-5))


def ranges(state):
    return jnp.linalg.norm(state[None] - ANCHORS, axis=1)


SENSOR = pdanse.Sensor(ranges, 2, NOISE**2)


def measured(states):
    distances = np.linalg.norm(states[:, None] - ANCHORS, axis=-1)
    return distances + NOISE * np.random.default_rng(1).normal(size=distances.shape)


@pytest.fixture
def states():
    return exact.simulate(np.random.default_rng(0), WALKING, np.ones(LENGTH))[:, :2]


@pytest.fixture(scope="module")
def track(knowing):
    """The estimate and its distances from the true states."""

    def run(states, y=None, world=WALKING):
        estimate = pdanse.filter(
            KEY, knowing(world, SENSOR, 4), measured(states) if y is None else y
        )
        return estimate, np.linalg.norm(estimate.mean - states, axis=-1)

    return run


def test_a_healthy_run_keeps_to_a_kalman_filter_that_is_linearised_at_the_truth(track, states):
    y, (mean, cov), means, covs = measured(states), exact.start(WALKING), [], []
    move, noise = exact.transition(WALKING, 1.0)
    for state, now in zip(states, y, strict=True):
        distances = np.linalg.norm(state - ANCHORS, axis=1)
        rows = exact.sensing(WALKING, (state - ANCHORS) / distances[:, None])
        gain = cov @ rows.T @ np.linalg.inv(rows @ cov @ rows.T + NOISE**2 * np.eye(4))
        means.append(mean + gain @ (now - distances - rows[:, :2] @ (mean[:2] - state)))
        covs.append(cov - gain @ rows @ cov)
        mean, cov = move @ means[-1], move @ covs[-1] @ move.T + noise
    best = exact.Moments(np.array(means), np.array(covs)).first(2)
    estimate, errors = track(states)
    assert all(distance.mean() < 0.03 for distance in exact.distances(estimate, best))
    assert rms(errors) < 1.02 * rms(np.linalg.norm(best.mean - states, axis=1))
    assert not estimate.rejected.any()


def test_outliers_are_rejected_and_counted(track, states):
    y, rng = measured(states), np.random.default_rng(2)
    wild = rng.random(y.shape) < 0.05
    wild[0] = False
    y[wild] += rng.choice([-1, 1], wild.sum()) * rng.uniform(2, 100, wild.sum())
    estimate, errors = track(states, y)
    assert rms(errors) < 1.1 * rms(track(states, np.where(wild, np.nan, y))[1])
    assert estimate.rejected.tolist() == wild.sum(1).tolist()


@pytest.mark.parametrize("jump", [1, 8, 40])
def test_a_jump_is_followed_within_a_few_steps(track, states, jump):
    states[200:, 0] += jump
    estimate, errors = track(states)
    assert errors[210:].max() < (0.3 if jump < 10 else 1)
    assert (
        pdanse.metrics.coverage(states[210:], jax.tree.map(lambda a: a[210:], estimate)).min()
        > 0.85
    )


@pytest.mark.parametrize("start", [(12, -30), (25, 25), (-100, 60)])
def test_a_start_far_from_the_training_data_is_found(track, states, start):
    estimate, _ = track(states + start)
    assert exact.distances(exact.Moments(states + start, estimate.cov), estimate)[0].max() < 5
    assert np.abs(estimate.cov[20:]).max() < 0.3


def test_a_target_that_was_parked_in_training_is_followed_when_it_moves_off(track):
    time = np.maximum(np.arange(LENGTH) - 100, 0) / 50
    states = 4 * np.c_[np.sin(time), 1 - np.cos(time)]
    _, errors = track(states, world=PARKED)
    assert rms(errors[50:100]) < 0.03
    assert errors[100:].max() < 1 and rms(errors[150:]) < 0.15


def test_a_search_that_comes_too_early_does_not_let_the_target_get_away(knowing):
    """At some speeds the first search finds the target too near to be worth leaving the track."""
    model = knowing(World(*np.array(PARKED[:6])[:, :1]), pdanse.Sensor(lambda x: x, 1, NOISE**2), 1)
    speeds = NOISE * np.linspace(0.3, 1.5, 30)[:, None, None]
    states = speeds * np.maximum(np.arange(200) - 100, 0)[None, :, None]
    y = states + NOISE * np.random.default_rng(0).normal(size=states.shape)
    assert np.abs(pdanse.filter(KEY, model, y).mean - states).max() < 15 * NOISE


def test_the_track_is_found_again_after_a_blackout_in_which_the_target_went_elsewhere(
    track, states
):
    states[250:] += [-15, 9]
    y = measured(states)
    y[100:250] = np.nan
    estimate, errors = track(states, y)
    assert errors[250:].max() < 0.5 and not estimate.rejected.any()


def test_the_track_is_found_again_after_a_run_of_nonsense(track, states):
    y = measured(states)
    y[100:130] = np.random.default_rng(3).uniform(0, 60, (30, 4))
    assert track(states, y)[1][140:].max() < 0.3


def test_outliers_that_scatter_are_not_followed_though_they_come_in_a_row(knowing, states):
    model, time = knowing(WALKING, pdanse.Sensor(lambda x: x, 2, NOISE**2), 2), np.arange(LENGTH)
    is_wild = np.isin(time % 100, range(50, 56))[:, None]
    y = states + NOISE * np.random.default_rng(1).normal(size=states.shape)
    y += is_wild * 5 * np.c_[np.cos(2.4 * time), np.sin(2.4 * time)]
    assert np.abs(pdanse.filter(KEY, model, y).mean - states).max() < 2


def test_a_channel_that_is_wrong_from_the_start_does_not_unseat_the_track(track, states):
    y = measured(states)
    y[:, 2] += 5
    estimate, errors = track(states, y)
    assert errors[5:].max() < 0.4 and (estimate.rejected[5:] == 1).all()


def test_a_start_at_the_mirror_image_is_left_once_a_further_channel_speaks(knowing, states):
    """Three anchors on a line cannot tell its sides apart, and the fourth is barely off it."""
    anchors = np.array([[-10.0, 2], [0, 2], [10, 2], [5, 2.6]])
    sensor = pdanse.Sensor(lambda x: jnp.linalg.norm(x[None] - anchors, axis=1), 2, NOISE**2)
    states = states[:60] - states[0] + [4, 7]
    y = np.linalg.norm(states[:, None] - anchors, axis=-1)
    y += NOISE * np.random.default_rng(1).normal(size=y.shape)
    y[:8, 3] = np.nan
    estimate = pdanse.filter(KEY, knowing(WALKING, sensor, 4), y)
    errors = np.linalg.norm(estimate.mean - states, axis=1)
    assert errors[7] > 8 and errors[9:].max() < 0.4


def test_a_false_start_is_given_up_where_channels_take_turns(knowing, states):
    """The start fits the two anchors on one diagonal, and so rejects every other value."""
    states = states[:80] - states[0] + [5, -5]
    y = np.where(np.arange(80)[:, None] % 4 == np.arange(4), measured(states), np.nan)
    mirrored = pdanse.Gaussian(np.array([-5.0, 5]), 0.01 * np.eye(2))
    estimate = pdanse.filter(KEY, knowing(WALKING, SENSOR, 4), y, initial=mirrored)
    errors = np.linalg.norm(estimate.mean - states, axis=1)
    assert errors[4] > 10 and errors[30:].max() < 0.4
