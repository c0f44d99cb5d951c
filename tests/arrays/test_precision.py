"""Models that outlive a change of JAX's float64 switch."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import World

KEY, SENSOR = jax.random.key(0), pdanse.sensors.linear(np.eye(1), 0.25)
WORLD = World(*np.array([0.05, 0.05, 0.1, 0, 10, 0.1])[:, None])
DT = np.full(30, WORLD.time_step)
Y = exact.simulate(np.random.default_rng(0), WORLD, DT)[:, :1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("was_wide", [False, True])
def test_the_filter_is_still_kalmans(knowing, was_wide):
    with jax.enable_x64(was_wide):
        model = jax.device_put(knowing(WORLD, SENSOR, 1, recovery=False))
        carry = pdanse.init(model)
    expected = exact.kalman(WORLD, np.eye(1), Y, DT, np.eye(1) / 4).posterior.mean[:, :1]
    with jax.enable_x64(not was_wide):
        assert_allclose(jax.jit(pdanse.filter)(KEY, model, Y).mean, expected, atol=1e-3)
        assert_allclose(pdanse.step(KEY, model, carry, Y[0])[1].mean, expected[0], atol=1e-3)


def test_map_coordinates_are_refused_in_float32(knowing):
    with jax.enable_x64():
        model = jax.device_put(knowing(WORLD._replace(centre=np.array([6e7])), SENSOR, 1))
        carry = pdanse.init(model)
    for call in (
        lambda: pdanse.filter(KEY, model, Y + 6e7),
        lambda: pdanse.step(KEY, model, carry, Y[0] + 6e7),
        lambda: pdanse.fit(KEY, SENSOR, Y + 6e7, start=model),
    ):
        with pytest.raises(ValueError, match=r"the model's state reaches .*JAX_ENABLE_X64"):
            call()


def test_a_network_alone_stays_in_float32_until_it_is_adapted(untrained):
    model = untrained(SENSOR, 1, steps=2)
    with jax.enable_x64():
        assert pdanse.filter(KEY, model, Y).mean.dtype == np.float32
        adapted = pdanse.fit(KEY, SENSOR, Y, start=model, method=model.method, progress=False)
        assert pdanse.filter(KEY, adapted.model, Y).mean.dtype == np.float64
