"""The state's range, found from a log in which few steps have channels enough to fix the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training.snapshots import snapshots
from pdanse_jax._training.state_search import search_states
from pdanse_jax._training.windows import Recordings

TIME = np.arange(1200)
SWAY = 20 * np.c_[np.sin(TIME / 60), np.cos(TIME / 37)]
FAR = np.array([3000.0, -2000])
CORNERS = np.array([[-50.0, -50], [50, -50], [50, 50], [-50, 50]])
NAN = np.nan


def time_differences(state):
    distances = jnp.linalg.norm(state[None] - CORNERS, axis=1)
    return distances[1:] - distances[0]


def radar(state):
    return jnp.array([jnp.linalg.norm(state), jnp.arctan2(state[1], state[0])])


def bearing(state, station):
    return jnp.arctan2(state[1] - station[1], state[0] - station[0])


TDOA = pdanse.Sensor(time_differences, 2, 0.25)
RADAR = pdanse.Sensor(radar, 2, [1, 1e-7], angles=[1])
BEARING = pdanse.Sensor(bearing, 2, 2.5e-5, angles=[0])


def log(sensor, y, context=None, lengths=None):
    y = np.asarray(y, np.float32)
    noise_var = np.broadcast_to(np.float32(sensor.noise_var), y.shape)
    return Recordings(Row(y, noise_var, None, context), None, np.array(lengths or [len(y)]))


def measured(sensor, states, context=None):
    y = np.array(jax.vmap(sensor.measure)(states, context))
    return y + np.sqrt(sensor.noise_var) * np.random.default_rng(0).normal(size=y.shape)


def assert_finds_range(sensor, data, states):
    found = search_states(np.random.default_rng(0), *snapshots(sensor, data), np.zeros(2))
    assert np.all(np.abs(found[0] - states.mean(0)) < states.std(0) / 2)
    assert np.all(np.abs(np.log(found[1] / states.std(0))) < np.log(1.5))


@pytest.mark.parametrize(
    ("sensor", "centre", "missing"),
    [
        (TDOA, 0, np.random.default_rng(1).random((len(TIME), 3)) < 0.4),
        (TDOA, 0, TIME[:, None] % 3 != np.arange(3)),
        (TDOA, 0, np.repeat(np.random.default_rng(1).random((40, 3)) < 0.4, 30, 0)),
        (RADAR, FAR, TIME[:, None] % [20, 1] != 0),
    ],
    ids=["dropped", "by turns", "in bursts", "at two rates"],
)
def test_channels_may_come_and_go(sensor, centre, missing):
    states = centre + SWAY
    y = np.where(missing, NAN, measured(sensor, states))
    assert_finds_range(sensor, log(sensor, y), states)


@pytest.mark.parametrize("rows_each", [1, 8])
def test_the_context_may_name_one_station_for_each_row(rows_each):
    states, stations = FAR + SWAY, (FAR + 2 * CORNERS)[TIME // rows_each % 2]
    assert_finds_range(BEARING, log(BEARING, measured(BEARING, states, stations), stations), states)


def test_a_value_is_not_held_into_another_recording_or_context():
    y = np.tile([[1, NAN], [NAN, 2]], (4, 1)) + 10 * np.arange(8)[:, None]
    context = np.array([0, 0, 0, 0, 0, 0, 1, 1])
    sensor = pdanse.Sensor(lambda x, _: jnp.r_[x, x], 1, 1.0)
    rows = snapshots(sensor, log(sensor, y, context, [3, 5]))[1]
    expected = [[1, 1, 21, NAN, 41, 41, 61, 61], [NAN, 12, 12, 32, 32, 52, NAN, 72]]
    np.testing.assert_array_equal(rows.y.T, expected)


@pytest.mark.parametrize("length", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("kind", [float, bool])
def test_every_snapshot_of_a_short_log_is_what_its_sensor_measures(length, share, kind):
    rng, state = np.random.default_rng(0), jnp.array([1.0, 2.0])
    sensor = pdanse.Sensor(lambda x, place: jnp.r_[x, x] + place, 2, 1.0)
    context = rng.integers(0, 2, (length, 4)).astype(kind)
    y = np.where(rng.random((length, 4)) < share, NAN, np.tile(state, 2) + context)
    y[0] = 1 + context[0, 0], NAN, NAN, NAN
    sensor, rows = snapshots(sensor, log(sensor, y, context))
    expected, seen = jax.vmap(sensor.measure, (None, 0))(state, rows.context), np.isfinite(rows.y)
    assert seen.any() and np.array_equal(rows.y[seen], expected[seen])


def test_fit_tracks_time_differences_that_drop_out():
    y = measured(TDOA, SWAY)
    y[np.random.default_rng(1).random(y.shape) < 0.4] = NAN
    key = jax.random.key(0)
    model = pdanse.fit(key, TDOA, y[:800], method="kalman").model
    error = pdanse.filter(key, model, y[800:]).mean - SWAY[800:]
    # Each difference alone is good to 0.5.
    assert np.sqrt(np.mean(error[10:] ** 2)) < 0.5
