"""Logs that repeat old readings, and true readings that merely happen to repeat."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._diagnostics import repeats
from pdanse_jax.cli.learned import learned_lines
from tests.diagnostics.test_diagnostics import identity, kalman, random_walk
from tests.motion.exact import World

KEY, LENGTH = jax.random.key(0), 2000
STEPS = np.arange(LENGTH)


def moving(seed):
    """A smooth path that rests half the time, and unit noise."""
    rng = np.random.default_rng(seed)
    moves = np.cumsum(rng.random(LENGTH) < 0.01) % 2 == 0
    speed = lfilter([0.14], [1, -0.99], rng.normal(size=LENGTH)) * lfilter([0.2], [1, -0.8], moves)
    return np.cumsum(speed), rng.normal(size=LENGTH)


def filled(values, is_fresh):
    return values[np.maximum.accumulate(np.where(is_fresh, np.arange(len(values)), 0))]


def is_stale(values):
    return repeats.are_stale(values[:, None].astype(np.float32), np.zeros(len(values), int))[0]


STALE = {
    "every other": lambda x, noise: filled(x + noise, STEPS % 2 == 0),
    "a slow sensor, rounded": lambda x, noise: filled(x + noise, STEPS % 25 == 0).round(1),
    "at random": lambda x, noise: filled(x + noise, np.roll(noise, 7) > 0),
    "with gaps": lambda x, noise: np.where(noise > 1, np.nan, filled(x + noise, STEPS % 5 == 0)),
    "stuck once": lambda x, noise: filled(x + noise + 2 * STEPS, abs(STEPS - 900) > 40).round(),
    "zeros for a dropout": lambda x, noise: np.where(abs(STEPS - 900) < 8, 0, 500 + x + noise),
}
TRUE = {
    "continuous": lambda x, noise: x + noise,
    "rounded to its noise": lambda x, noise: (x + noise).round(),
    "far coarser than its noise": lambda x, noise: ((x + noise) / 10).round(),
    "coarse, with outliers": lambda x, noise: (x / 10).round() + 30 * (noise > 2),
    "an encoder at rest": lambda x, noise: x.round(2),
    "uneven levels": lambda x, noise: np.exp((x + noise).round() / 200),
    "saturated": lambda x, noise: np.minimum(x + noise, np.quantile(x, 0.7)),
    "constant": lambda x, noise: 0 * x,
    "never measured": lambda x, noise: np.nan * x,
}


@pytest.mark.parametrize("kind", [*STALE, *TRUE])
def test_stale_repeats_are_told_from_true_ones(kind):
    logs = [(STALE | TRUE)[kind](*moving(seed)) for seed in range(10)]
    assert [is_stale(log) for log in logs] == [kind in STALE] * 10


def test_a_repeat_is_of_the_last_value_in_the_same_sequence_and_a_chosen_channel():
    y = np.array([[1, 1, np.nan, 1, 2, 2, np.inf, np.inf, 2, 1]] * 2).T
    found = repeats.repeated(y, np.repeat([0, 1], 5), np.array([True, False]))
    assert np.argwhere(found).tolist() == [[1, 0], [3, 0], [8, 0]]


def warned(y):
    return pdanse.diagnose(pdanse.Sensor(identity, 1, 1.0), y, kalman(y)).warnings


def test_a_filter_that_takes_repeats_for_news_is_told_so_and_nothing_else():
    y = random_walk()[1]
    (message,) = warned(filled(y, np.arange(len(y)) % 4 == 0))
    assert message.startswith("Old readings are repeated in channel 0, 75.0% of the values")


def test_a_sensor_that_dies_is_named_unless_it_is_coarse_or_often_rests_so_long():
    y = random_walk()[1].copy()
    y[-70:] = y[-70]
    assert "stop changing in channel 0, first at step 2930," in warned(y)[0]
    assert not any("stop changing" in message for message in warned(y.round()))
    y[100:120] = y[100]
    assert not any("stop changing" in message for message in warned(y))


@pytest.fixture(scope="module")
def merged():
    """A log of two channels, the first of which is read at every fifth step, and its model."""

    def logged(seed):
        (x, first), (_, second) = moving(seed), moving(seed + 100)
        fresh = np.c_[np.where(STEPS % 5 == 0, x + first / 4, np.nan), x + second]
        return x[:, None], np.c_[filled(fresh[:, 0], STEPS % 5 == 0), fresh[:, 1]], fresh

    sensor = pdanse.sensors.linear([[1.0], [1.0]], np.array([1 / 16, 1]))
    return pdanse.fit(KEY, sensor, logged(0)[1], method="kalman", progress=False).model, logged(1)


def test_a_log_that_fills_forward_gives_the_estimates_of_its_fresh_values(merged, tmp_path):
    model, (states, y, fresh) = merged
    assert model.noise.skips_repeats.tolist() == [True, False]
    assert_allclose(model.noise.white_var, [1 / 16, 1], rtol=0.25)
    assert any("taken as missing in channels 0" in line for line in learned_lines(model, False))

    pdanse.save(tmp_path / "a.model", model)
    loaded = pdanse.load(tmp_path / "a.model", sensor=model.sensor)
    found, expected = pdanse.filter(KEY, loaded, y), pdanse.filter(KEY, model, fresh)
    jax.tree.map(assert_array_equal, found, expected)
    assert 0.9 < pdanse.metrics.coverage(states, found)[0] < 0.99
    with_repeats, without = (pdanse.diagnose(model, log, found) for log in (y, fresh))
    assert with_repeats.nis == without.nis and with_repeats.warnings == without.warnings


def test_the_carry_remembers_the_last_reading(merged):
    model, (_, y, fresh) = merged
    carry, means = pdanse.init(model), []
    for values in y[:12]:
        carry, estimate = pdanse.step(KEY, model, carry, values)
        means.append(estimate.mean)
    assert_allclose(means, pdanse.filter(KEY, model, fresh).mean[:12], atol=1e-3)


@pytest.mark.parametrize(("stated", "labelled", "warns"), [(30, 0, 1), (10, 0, 0), (30, 1, 0)])
def test_noise_far_below_the_stated_is_doubted_without_labels(knowing, stated, labelled, warns):
    world = World(*np.ones((6, 1)), white=1 / stated)
    model, y = knowing(world, pdanse.Sensor(identity, 1, float(stated)), 1), random_walk()[1]
    messages = pdanse.diagnose(model, y, kalman(y), labelled=labelled).warnings
    assert ["far smoother than stated for channel 0" in one for one in messages] == [True] * warns
