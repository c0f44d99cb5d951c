"""Named parameters of h that start far from their true values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import sensor_parameters
from pdanse_jax._training.windows import Recordings
from tests.training.test_offsets import AROUND, OFFSETS, WHITE, ranged

START = {"gain": 1.0, "bias": 0.0}


def ranges(x, anchor, gain):
    return gain * jnp.linalg.norm(x - jnp.asarray(AROUND).at[0].set(anchor), axis=1)


@pytest.mark.parametrize(
    ("anchor", "gain"),
    [([2.0, 1.5], 1.0), ([-5.0, 3.0], 1.0), ([0.0, 0.0], 0.5), ([0.0, 0.0], 3.0)],
)
def test_a_wrong_anchor_or_gain_is_found_and_does_not_pass_for_an_offset(anchor, gain):
    states, y, _ = ranged(0, AROUND, 1)
    sensor = pdanse.Sensor(ranges, 2, WHITE, parameters={"anchor": anchor, "gain": gain})
    model = pdanse.fit(
        jax.random.key(0), sensor, y - OFFSETS, method="kalman", progress=False
    ).model
    assert_allclose(model.sensor.parameters["anchor"], AROUND[0], atol=0.05)
    assert_allclose(model.sensor.parameters["gain"], 1, atol=0.01)
    assert_allclose(model.scaling.state_scale, states.std(0), rtol=0.2)
    assert not model.noise.offset.any() and not model.noise.slow_var.any()


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_a_gain_that_the_state_could_make_up_for_is_not_searched_for():
    states = ranged(0, AROUND, 1)[0]
    y = states + np.random.default_rng(0).normal(size=states.shape)
    sensor = pdanse.Sensor(lambda x, gain: gain * x, 2, 0.1, parameters={"gain": 1.0})
    model = pdanse.fit(jax.random.key(0), sensor, y, method="kalman", progress=False).model
    assert_allclose(model.sensor.parameters["gain"], 1, atol=0.1)


def from_labels(states, y):
    sensor = pdanse.Sensor(lambda x, gain, bias: gain * x + bias, 1, parameters=START)
    rows = Row(y, np.full_like(y, WHITE), None, None, None)
    found = sensor_parameters.from_labels(sensor, Recordings(rows, states, np.array([len(y)])))
    return [found.parameters[name] for name in START]


def test_labels_give_the_line_of_least_squares_from_any_start_and_despite_outliers():
    rng = np.random.default_rng(0)
    states = rng.uniform(-5, 5, (400, 1))
    y = -20 * states - 500 + np.sqrt(WHITE) * rng.normal(size=states.shape)
    expected = np.polyfit(states[:, 0], y[:, 0], 1)
    y[::40], y[1::40], states[2::40] = 1e4, np.nan, np.nan
    assert_allclose(from_labels(states, y), expected, atol=0.015)


def test_labels_at_rest_leave_what_they_cannot_show_as_stated():
    assert_allclose(from_labels(np.zeros((50, 1)), np.full((50, 1), 3.0)), [1, 3], atol=0.01)
    assert_allclose(from_labels(np.zeros((10, 1)), np.full((10, 1), 3.0)), [1, 0])
