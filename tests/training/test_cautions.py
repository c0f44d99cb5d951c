"""True states, time steps and inputs that are not what `fit` takes them for."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import cautions, false_labels
from pdanse_jax._training.windows import Recordings
from tests.motion.exact import World
from tests.training.test_true_offsets import DEVIATIONS, KEY, LENGTH, SENSOR, labelled, recorded


def recordings(states, y, lengths=(LENGTH,), inputs=None, dt=None):
    rows = Row(y, np.broadcast_to(DEVIATIONS**2, y.shape), inputs, None, dt)
    return Recordings(rows, states, np.array(lengths))


def left_out(states, y):
    kept, steps = false_labels.without_glitches(SENSOR, recordings(states, y))
    assert_array_equal(
        kept.states, np.where(np.isin(range(LENGTH), steps)[:, None], np.nan, states)
    )
    return steps.tolist()


@pytest.mark.parametrize("every", [1, 20])
def test_a_false_label_is_left_out_but_not_that_of_a_false_measurement(every):
    states, y = recorded(0)  # with offsets, one of them half a turn
    states = labelled(states, slice(0, None, every))
    assert left_out(states, y) == []
    y[[100, 700], 0] += 80
    y[400:440, 1] += 2
    assert left_out(states, y) == []
    states[200, 0] += 80
    states[900, 1] += 3
    assert left_out(states, y) == [200, 900]


def test_a_number_that_stands_for_unknown_is_left_out_also_where_nothing_is_measured():
    states, y = recorded(0)
    states[50:90], y[60:70] = -9999, np.nan
    assert left_out(states, y) == list(range(50, 90))


def test_labels_of_the_position_alone_are_checked_too():
    states, y = recorded(0)
    states[:, 1] = np.nan
    assert left_out(states, y) == []
    states[200, 0] += 80
    assert left_out(states, y) == [200]


def test_fit_says_where_labels_and_measurements_go_wrong_as_the_user_counts_steps():
    states, y = recorded(0, offsets=0)
    clean = pdanse.fit(KEY, SENSOR, y, labelled(states), method="kalman", progress=False).model
    states[[120, 200]] = -9999
    y[1150:1160, 0] += 40
    with pytest.warns(pdanse.FilterWarning) as caught:
        model = pdanse.fit(KEY, SENSOR, y, labelled(states), method="kalman", progress=False).model
    first, second = (str(one.message) for one in caught)
    assert first.startswith("2 of the true states are left out, first at step 120:")
    assert "leaps" in second and "2 times, first at step 1153." in second
    y = recorded(1, offsets=0)[1]
    found, expected = (pdanse.filter(KEY, one, y) for one in (model, clean))
    assert_allclose(found.mean[:, 0], expected.mean[:, 0], atol=DEVIATIONS[0])


def test_a_false_label_is_placed_in_its_own_sequence():
    data = recordings(*recorded(0), lengths=(500, 700))
    assert "at step 3 of sequence 1:" in cautions.about_false_labels(data, np.array([503, 600]))[0]


def test_labels_that_h_cannot_turn_into_the_measurements_are_named(knowing):
    model = knowing(World(*np.ones((6, 2))), SENSOR, 2)
    states, y = recorded(0, offsets=0)
    assert cautions.about_labels(model, recordings(states, y)) == []
    assert cautions.about_labels(model, recordings(states + DEVIATIONS, y)) == []
    (message,) = cautions.about_labels(model, recordings(states + np.array([10, 0]), y))
    assert "misses channel 0 by up to 30 times" in message  # 20 deviations, over 0.6745
    offset = knowing(World(*np.ones((6, 2)), offset=np.array([-10, 0])), SENSOR, 2)
    assert cautions.about_labels(offset, recordings(states + np.array([10, 0]), y)) == []


TIME = np.arange(LENGTH) / 10


@pytest.mark.parametrize(
    ("dt", "warns"),
    [
        (TIME, True),
        (TIME.round() % 60, True),  # from a coarse clock, which starts again with each sequence
        (np.diff(TIME, prepend=0), False),
        (1 + (TIME > 30), False),
    ],
)
def test_time_stamps_are_told_from_time_steps(dt, warns):
    data = recordings(*recorded(0), lengths=(595, 600, 5), dt=dt)
    assert len(cautions.about_time_steps(data)) == warns


def test_spiky_inputs_are_doubted_only_if_they_steer_nothing(knowing):
    model = knowing(World(*np.ones((6, 2))), SENSOR, 2, inputs=2)
    inputs = np.random.default_rng(0).laplace(size=(LENGTH, 2))
    assert cautions.about_inputs(model, recordings(*recorded(0), inputs=inputs)) == []
    inputs[::200, 1] = 65535
    data = recordings(*recorded(0), inputs=inputs)
    assert "make up most of input 1." in cautions.about_inputs(model, data)[0]
    steered = model.with_params(jax.tree.map(np.ones_like, model.params))
    assert cautions.about_inputs(steered, data) == []


@pytest.mark.parametrize(
    ("period", "declared", "spread", "is_warned"),
    [(1, [], 1.8, True), (1, [1], 1.8, False), (1, [], 0.4, False), (1.1, [], 1.8, False)],
)
def test_an_angle_that_goes_all_round_should_be_declared(
    untrained, period, declared, spread, is_warned
):
    def h(state):
        return state[0] * jax.numpy.cos(state[1] / period - np.array([0, np.pi / 2]))

    model = untrained(pdanse.Sensor(h, 2, 0.01, state_angles=declared), 2)
    model = replace(model, scaling=model.scaling._replace(state_scale=np.array([1.8, spread])))
    said = cautions.about_settings(model)
    assert ["repeats every 2π in state component 1," in one for one in said] == [True] * is_warned
