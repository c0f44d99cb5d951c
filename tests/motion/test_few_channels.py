"""Fewer channels than states: the estimate must not claim to know what they leave open."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import World

KEY, LENGTH, RUNS = jax.random.key(0), 300, 32
WORLD = World(*np.array([0.002, 0.004, 0.05, 0, 2, 0.013]).repeat(2).reshape(6, 2))
TIME = np.arange(LENGTH)
CORNERS = np.array([[-10.0, -10], [10, -10], [10, 10], [-10, 10]])
CIRCLING = 10 * np.c_[np.cos(TIME / 15), np.sin(TIME / 15)]
WEAVING = np.c_[-10 + 0.07 * TIME, -10 + 3 * np.sin(TIME / 40)]


def distances(state, places):
    return jnp.linalg.norm(state[None] - places.reshape(-1, 2), axis=1)


def bearings(state, places):
    east, north = (state[None] - places.reshape(-1, 2)).T
    return jnp.arctan2(north, east)


@pytest.fixture(scope="module")
def states():
    rng = np.random.default_rng(0)
    return np.array([exact.simulate(rng, WORLD, np.ones(LENGTH))[:, :2] for _ in range(RUNS)])


def scene(h, places, states):
    """The sensor, its measurements and their context. `places` has a row for each step."""
    context = np.broadcast_to(places, (RUNS, *places.shape))
    y = np.asarray(jax.vmap(jax.vmap(h))(states, context))
    deviation, angles = (0.01, range(y.shape[-1])) if h is bearings else (0.1, ())
    y = y + deviation * np.random.default_rng(1).normal(size=y.shape)
    return pdanse.Sensor(h, 2, deviation**2, angles=angles), y, context


def best_rmse(sensor, y, context, states, steps=slice(None)):
    """That of a Kalman filter which knows the motion, and is linearised at the true states."""
    slopes = np.asarray(jax.vmap(jax.vmap(jax.jacfwd(sensor.h)))(states, context))
    move, noise = exact.transition(WORLD, 1.0)
    cov, variances = np.tile(exact.start(WORLD).cov, (RUNS, 1, 1)), []
    for step in TIME:
        rows = np.pad(slopes[:, step], [(0, 0), (0, 0), (0, 2)]) * np.isfinite(y[:, step, :, None])
        cov = np.linalg.inv(np.linalg.inv(cov) + rows.mT @ rows / sensor.noise_var)
        variances.append(cov[:, 0, 0] + cov[:, 1, 1])
        cov = move @ cov @ move.T + noise
    return np.sqrt(np.mean(variances[steps]))


def scores(states, estimate, steps=slice(None)):
    truth, part = states[:, steps], jax.tree.map(lambda a: a[:, steps], estimate)
    rmse = np.sqrt(np.mean(np.sum((part.mean - truth) ** 2, -1)))
    return rmse, pdanse.metrics.coverage(truth, part).min()


@pytest.mark.parametrize("h", [distances, bearings])
@pytest.mark.parametrize("first", [0, 50], ids=["from the start", "midway"])
def test_a_long_stretch_of_one_channel_keeps_honest_intervals(knowing, states, h, first):
    sensor, y, context = scene(h, np.tile(CORNERS.ravel(), (LENGTH, 1)), states)
    stretch, after = slice(first, first + 200), slice(first + 200, first + 210)
    y[:, stretch, 1:] = np.nan
    model = knowing(WORLD, sensor, 4, context=context[0, 0])
    estimate = pdanse.filter(KEY, model, y, context=context)
    rmse, coverage = scores(states, estimate, stretch)
    assert coverage > 0.88 and rmse < 1.2 * best_rmse(sensor, y, context, states, stretch)
    assert scores(states, estimate, after)[0] < 1.3 * best_rmse(sensor, y, context, states, after)


@pytest.mark.parametrize(
    ("h", "path"), [(distances, CIRCLING), (bearings, WEAVING)], ids=["range", "bearing"]
)
def test_one_channel_on_a_moving_platform_is_enough_to_learn_from(states, h, path):
    sensor, y, context = scene(h, path, states)
    model = pdanse.fit(KEY, sensor, y[:12], context=context[:12], method="kalman").model
    rmse, coverage = scores(states, pdanse.filter(KEY, model, y, context=context))
    assert coverage > 0.8 and rmse < 1.4 * best_rmse(sensor, y, context, states)


def test_a_lag_in_the_bearing_does_not_throw_the_range_off(states):
    sensor, y, context = scene(bearings, WEAVING, states)
    model = pdanse.fit(KEY, sensor, y[:12], context=context[:12], method="kalman").model
    livelier = states + 3 * np.sin(TIME[:, None] / 50 + [0, np.pi / 2])
    y = scene(bearings, WEAVING, livelier)[1]
    distance = np.linalg.norm(livelier - WEAVING, axis=-1).mean()
    assert scores(livelier, pdanse.filter(KEY, model, y, context=context))[0] < distance


def test_a_component_that_the_sensor_ignores_changes_nothing_for_the_others(knowing):
    def world(size):
        return World(*np.array([0.2, 0.05, 0.3, 0, 1.5, 0.06]).repeat(size).reshape(6, size))

    def error(size):
        model = knowing(world(size), pdanse.Sensor(lambda x: x[:2] ** 3, size, 0.1), 2)
        return np.median(np.abs(pdanse.filter(KEY, model, y).mean[:, :2] - states))

    rng = np.random.default_rng(0)
    states = exact.simulate(rng, world(2), np.ones(LENGTH))[:, :2]
    y = states**3 + 0.1**0.5 * rng.normal(size=states.shape)
    assert error(3) < 1.1 * error(2)
