"""Offsets that only labels can show."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import offsets
from pdanse_jax._training.residuals import Evidence
from pdanse_jax._training.windows import Recordings
from pdanse_jax.cli.learned import learned_lines
from tests.motion.exact import World

KEY, LENGTH, LABELS = jax.random.key(0), 1200, 300
DEVIATIONS = np.array([0.5, 0.05])
# A position and a compass, which is mounted nearly backwards.
SENSOR = pdanse.Sensor(lambda x: x, 2, DEVIATIONS**2, angles=(1,), state_angles=(1,))
OFFSETS = np.array([-2000.0, 3.12])


def wrapped(values):
    return np.column_stack([values[:, 0], np.angle(np.exp(1j * values[:, 1]))])


def recorded(seed, offsets=OFFSETS, late=0):
    rng = np.random.default_rng(seed)
    rates = lfilter([0.1], [1, -0.95], rng.normal(size=(LENGTH + late, 2)), axis=0)
    path = np.cumsum(rates * DEVIATIONS, 0)
    y = path[:LENGTH] + offsets + DEVIATIONS * rng.normal(size=(LENGTH, 2))
    return wrapped(path[late:]), wrapped(y)


def labelled(states, steps=slice(LABELS)):
    labels = np.full_like(states, np.nan)
    labels[steps] = states[steps]
    return labels


def test_labels_take_a_constant_offset_out_of_the_estimates():
    states, y = recorded(0)
    model = pdanse.fit(
        KEY, SENSOR, y, states=labelled(states), method="kalman", progress=False
    ).model
    assert_allclose((model.noise.offset - OFFSETS) / DEVIATIONS, 0, atol=3 / np.sqrt(LABELS))
    assert any("Learned offsets" in line for line in learned_lines(model, timed=False))
    states, y = recorded(1)
    found = pdanse.filter(KEY, model, y)
    assert (np.sqrt(np.mean(wrapped(found.mean - states) ** 2, 0)) < 0.7 * DEVIATIONS).all()
    coverage = pdanse.metrics.coverage(states, found, angles=(1,))
    assert coverage.min() > 0.9 and coverage.max() < 0.99


@pytest.fixture
def shown(knowing):
    model = knowing(World(*np.ones((6, 2))), SENSOR, 2)

    def taken(labels, y, parts=None, residuals_show=()):
        rows = Row(y, np.broadcast_to(DEVIATIONS**2, y.shape), None, None, None)
        data = Recordings(rows, labels, np.array([len(y)]))
        return offsets.from_labels(model, data, Evidence(residuals_show, np.ones(2), 0.0), parts)

    return taken


@pytest.mark.parametrize(("late", "steps"), [(4, slice(LABELS)), (0, slice(0, None, 4))])
def test_a_delay_outliers_or_scattered_labels_do_not_hide_an_offset(shown, late, steps):
    states, y = recorded(2, late=late)
    y[::51, 0] += 500
    found = shown(labelled(states, steps), y)
    assert_allclose(wrapped((found - OFFSETS)[None]) / DEVIATIONS, 0, atol=0.25)


def test_an_error_that_is_absent_wanders_or_is_barely_labelled_gives_no_offset(shown):
    states, y = recorded(3, offsets=0)
    assert not shown(labelled(states), y).any()
    wander = 2 + np.sin(np.arange(LENGTH)[:, None] / 60)
    assert not shown(labelled(states), y + wander * DEVIATIONS).any()
    assert not shown(labelled(states, slice(10)), y + OFFSETS).any()


def test_offsets_are_taken_only_if_wanted_and_no_other_error_lasts(shown):
    states, y = recorded(0)
    assert shown(states, y, parts=["offset"]).all()
    assert not shown(states, y, parts=["white"]).any()
    assert not shown(states, y, residuals_show=["slow"]).any()
