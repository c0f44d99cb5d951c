"""A sensor that saturates, one that glitches, and one that is only late."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.diagnostics.test_diagnostics import identity, kalman, random_walk
from tests.motion import exact
from tests.motion.exact import World

KEY, SENSOR = jax.random.key(0), pdanse.Sensor(identity, 1, 1.0)
WORLD = World(*np.array([[0.01], [0.2], [0.05], [10], [1], [0]]))


def piles_up(y, sensor=SENSOR, estimate=None):
    found = pdanse.diagnose(sensor, y, kalman(y) if estimate is None else estimate).warnings
    return any("pile up at a limit in channel 0" in message for message in found)


@pytest.mark.parametrize("way", [1, -1])
def test_a_limit_is_reported_unless_h_has_it_too(way):
    y = random_walk()[1]
    y = way * (y + 10 * np.sin(np.arange(len(y)) / 60)[:, None])
    limit = np.quantile(way * y, 0.8)
    clipped = way * np.minimum(way * y, limit)
    assert piles_up(clipped) and piles_up(clipped.round(1)) and not piles_up(y)
    knows = pdanse.Sensor(lambda x: way * jnp.minimum(way * x, limit), 1, 1.0)
    assert not piles_up(clipped, knows, kalman(y))


def test_a_rest_at_the_extreme_or_brief_touches_of_a_limit_are_no_saturation():
    y = random_walk()[1].copy()
    assert not piles_up(np.minimum(y, np.quantile(y, 0.99)))
    y[1000:1600] = y.max() + 0.01 + 0.01 * (np.arange(600) % 30 > 0)[:, None]
    assert not piles_up(y)


def filtered(model, y):
    return pdanse.diagnose(model, y, pdanse.filter(KEY, model, y)).warnings


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    return exact.simulate(rng, WORLD, np.ones(1500))[:, :1] + rng.normal(size=(1500, 1))


def test_a_glitch_that_is_followed_is_reported_and_one_that_is_rejected_is_not(knowing, log):
    model, y = knowing(WORLD, SENSOR, 1), log.copy()
    y[300:302] += 40
    assert filtered(model, y) == ()
    y[700:712] += 40
    (message,) = filtered(model, y)
    assert message.startswith("The estimate leaps") and "2 times, first at step 703." in message


def test_a_delay_does_not_pass_for_more_noise_and_does_not_hide_it(knowing, log):
    model = knowing(WORLD, SENSOR, 1)
    late = pdanse.Model(
        model.params, model.scaling, SENSOR, model.design._replace(learned=("delay",))
    ).with_units(delay=15)
    assert filtered(late, log) == ()
    louder = log + 2 * np.random.default_rng(1).normal(size=log.shape)
    assert any("noise is too small" in message for message in filtered(late, louder))


@pytest.mark.parametrize("deviation", [0.002, 0.05])
def test_angles_in_degrees_are_reported_and_unwrapped_radians_are_not(deviation):
    rng = np.random.default_rng(0)
    heading = np.cumsum(0.01 + 0.01 * rng.normal(size=(2000, 1)), 0)
    unwrapped = heading + deviation * rng.normal(size=heading.shape)
    sensor, estimate = pdanse.Sensor(identity, 1, deviation**2, angles=(0,)), kalman(unwrapped)

    def warns(y):
        return any("look like degrees" in w for w in pdanse.diagnose(sensor, y, estimate).warnings)

    turned = unwrapped % (2 * np.pi)
    assert warns(np.degrees(turned)) and warns(np.degrees(turned - np.pi))
    turned[::50] = 99
    assert not any(map(warns, (unwrapped, turned, turned - np.pi)))
