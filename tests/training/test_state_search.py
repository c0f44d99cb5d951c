import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import scaling, strays
from pdanse_jax._training.state_search import search_states
from pdanse_jax._update.likelihood import observe


def test_a_far_solution_is_kept_only_if_its_measurement_demands_it():
    states = np.random.default_rng(0).normal(size=(2, 50)).astype(np.float32)
    states[1, :2] = 1e6
    y = states.copy()
    y[1, 0] = np.nan
    likelihood = observe(pdanse.Sensor(lambda x: x, 2, 0.01), y)
    found = strays.gathered(likelihood, states, np.ones(50, bool), np.zeros(2, bool))
    assert abs(found[1, 0]) < 3
    assert_allclose(found[0, 0], states[0, 0], atol=0.2)
    assert_allclose(found[:, 1:], states[:, 1:], rtol=1e-5, atol=0.2)


def test_a_starting_point_that_fits_most_measurements_does_not_make_strays_of_the_rest():
    states = np.random.default_rng(0).normal(size=(2, 50)).astype(np.float32)
    states[:, :30] = 0
    likelihood = observe(pdanse.Sensor(lambda x: x, 2, 4.0), states)
    found = strays.gathered(likelihood, states, np.ones(50, bool), np.zeros(2, bool))
    assert_allclose(found, states)


def attitude(angles):
    """Gravity and the Earth's magnetic field, in the frame of a body with these Euler angles."""
    turn = Rotation.from_euler("xyz", angles)
    return turn.inv().apply(jnp.array([[0, 0, 9.81], [20, 0, -45]])).ravel()


def two_bearings(place):
    return jnp.arctan2(place[1], place[0] - jnp.array([0, 100]))


def line_array(direction):
    phases = jnp.pi * jnp.arange(1, 8) * jnp.sin(direction)
    return jnp.r_[jnp.cos(phases), jnp.sin(phases)]


def phasor(state):
    return state[0] * jnp.array([jnp.cos(state[1]), jnp.sin(state[1])])


def searched(sensor, centre, spread):
    rng = np.random.default_rng(0)
    states = rng.normal(centre, spread, (2000, sensor.state_dim))
    y = np.array(jax.jit(jax.vmap(sensor.measure))(states))
    noise_var = np.broadcast_to(np.float32(sensor.noise_var), y.shape)
    y += np.sqrt(noise_var) * rng.normal(size=y.shape)
    return search_states(rng, sensor, Row(y, noise_var, None, None), np.zeros(sensor.state_dim))


@pytest.mark.parametrize(
    ("sensor", "centre", "spread"),
    [
        (pdanse.Sensor(attitude, 3, 0.25), [0, 0, 0.5], [0.4, 0.3, 1]),
        (pdanse.Sensor(two_bearings, 2, 4e-4, angles=[0, 1]), [50, 30], [40, 25]),
        (pdanse.Sensor(line_array, 1, 0.04), [0.2], [0.3]),
        (pdanse.Sensor(jnp.sin, 1, 0.0025, state_angles=[0]), [0], [0.5]),
        (pdanse.Sensor(phasor, 2, 1.0), [100, 0.5], [20, 0.4]),
        (pdanse.Sensor(lambda x: jnp.round(x, 1), 2, 0.04), [5, -3], [2, 1]),
    ],
    ids=["Euler angles", "bearings that never meet", "line array", "sine", "phasor", "steps"],
)
def test_other_solutions_of_h_do_not_stretch_the_range(sensor, centre, spread):
    found_centre, found_spread, _, rivals = searched(sensor, centre, spread)
    assert rivals is None
    assert np.all(np.abs(found_centre - centre) < np.array(spread) / 2)
    assert np.all(np.abs(np.log(found_spread / spread)) < np.log(1.6))


def test_an_angle_that_goes_all_round_is_not_taken_for_unseen():
    sensor = pdanse.Sensor(lambda x: phasor([1, x[0]]), 1, 0.04, state_angles=[0])
    _, spread, explained, _ = searched(sensor, 0, 10)
    assert_allclose(spread, np.pi / np.sqrt(3), rtol=0.2)  # that of a uniform angle
    assert explained > 0.5


def test_an_angle_that_the_noise_hides_still_is():
    sensor = pdanse.Sensor(lambda x: phasor([0.01, x[0]]), 1, 0.04, state_angles=[0])
    assert searched(sensor, 0, 10)[2] < scaling.FAINT
