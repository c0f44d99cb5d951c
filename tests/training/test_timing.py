"""Inputs that run ahead of the measurements."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import timing
from pdanse_jax._training.objective import Batch
from tests.motion.exact import World

KEY, LENGTH = jax.random.key(0), 3000
TIMES = np.arange(LENGTH)


def late(values, steps):
    return np.interp(TIMES - steps, TIMES, values)


@pytest.mark.parametrize("lead", [0, 0.6, 3.3])
def test_the_lead_is_found_and_noisy_inputs_do_not_pass_for_one(lead):
    rng = np.random.default_rng(0)
    speed = gaussian_filter1d(rng.normal(size=LENGTH), 4)
    moves, inputs = (a + 0.02 * rng.normal(size=LENGTH) for a in (late(speed, lead), speed))
    batch = Batch(Row(None, None, inputs[:, None, None], None), None, np.ones((LENGTH, 1)), None)
    found = timing.lead(lambda b: -((moves[:, None] - b.rows.inputs[:, 0]) ** 2), batch)
    assert found == pytest.approx(lead, abs=0.1 if lead else 0)


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_a_late_sensor_is_brought_in_step_with_the_odometry():
    def recorded(seed):
        rng = np.random.default_rng(seed)
        speed = gaussian_filter1d(rng.normal(size=LENGTH), 2) / 4
        states = np.cumsum(speed + 0.002 * rng.normal(size=LENGTH))
        slow = lfilter([0.3], [1, -0.95], rng.normal(size=(LENGTH, 4)), axis=0)
        measured = late(states, 0.8)[:, None]
        y = measured + 0.1 * slow + 0.03 * rng.normal(size=slow.shape)
        return states[:, None], measured, {"y": y, "inputs": speed[:, None], "dt": 0.1}

    sensor = pdanse.Sensor(lambda x: x.repeat(4), 1, 0.01)
    model = pdanse.fit(KEY, sensor, **recorded(0)[2], progress=False).model
    assert not model.design.network
    assert_allclose(model.params["lead"], 0.8, atol=0.15)
    assert_allclose(model.noise.delay, 0.04, atol=0.01)

    states, measured, given = recorded(1)
    estimate = pdanse.filter(KEY, model, **given)
    unmoved = pdanse.filter(KEY, model.with_units(delay=0), **given)
    assert pdanse.metrics.rmse(measured, unmoved.mean) < 0.06
    assert pdanse.metrics.rmse(states, estimate.mean) < 0.85 * pdanse.metrics.rmse(
        states, unmoved.mean
    )
    assert pdanse.metrics.coverage(states, estimate)[0] > 0.9


@pytest.mark.parametrize(("slow_var", "delay"), [(None, 0), (5e-5, 0.01), (1.0, 0.1)])
def test_the_guessed_delay_moves_the_state_no_further_than_slow_errors(knowing, slow_var, delay):
    """At unit speed a delay moves the state by its own size, and slow errors by √(2 slow_var)."""
    world = World(*np.array([[0.1], [0.1], [1], [0], [1], [1]]), time_step=0.1)
    world = world._replace(slow_var=slow_var and np.array([slow_var]), time_constant=1.0)
    model = knowing(world, pdanse.Sensor(lambda x: x, 1, 1.0), 1, inputs=1)
    model = model.with_params(model.params | {"lead": 2.0})
    found = timing.likely_delay(model, 1 / model.scaling.state_scale**2)
    assert found == pytest.approx(delay, rel=1e-3)
