"""Inputs that are measured along the axes of a body whose attitude is in the state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation as JaxRotation
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._motion import steering
from pdanse_jax._motion.belief import Belief
from pdanse_jax._training import dead_reckoning, inheritance
from pdanse_jax._training.windows import Recordings
from tests.motion.exact import World

KEY = jax.random.key(0)
LANDMARKS = np.array([[5, 0, 0], [0, 5, 1], [-4, -2, 3], [1, -3, -4.0]])
GRAVITY = np.array([0, 0, -0.02])


class Flight(NamedTuple):
    """Row t of the rates is for the move from t - 1 to t, in the world's axes but for `turn`."""

    place: np.ndarray
    rotation: Rotation
    midway: Rotation
    velocity: np.ndarray
    acceleration: np.ndarray
    turn: np.ndarray


def flight(seed, length=1500, tilt=0.45):
    waves = gaussian_filter1d(np.random.default_rng(seed).normal(size=(length + 1, 6)), 25, axis=0)
    place, angles = np.split(waves / waves.std(0), 2, 1)
    rotation = Rotation.from_euler("xyz", tilt * angles)
    turn = (rotation[:-1].inv() * rotation[1:]).as_rotvec()
    midway = rotation[:-1] * Rotation.from_rotvec(turn / 2)
    rates = (np.diff(part, axis=0) for part in (place, np.gradient(place, axis=0)))
    return Flight(place[1:], rotation[1:], midway, *rates, turn)


# How SciPy names an attitude, and how h reads that name.
FORMS = {
    "vector": (Rotation.as_rotvec, lambda name: JaxRotation.from_rotvec(name + 1e-9)),
    "inverse vector": (lambda r: r.inv().as_rotvec(), lambda name: JaxRotation.from_rotvec(-name)),
    "scalar last": (Rotation.as_quat, JaxRotation.from_quat),
    "scalar first": (
        lambda r: np.roll(r.as_quat(), 1, 1),
        lambda name: JaxRotation.from_quat(jnp.roll(name, -1)),
    ),
    "roll first": (lambda r: r.as_euler("xyz"), lambda name: JaxRotation.from_euler("xyz", name)),
    "yaw first": (lambda r: r.as_euler("ZYX"), lambda name: JaxRotation.from_euler("ZYX", name)),
}


def states_of(form, path):
    return np.hstack([path.place, FORMS[form][0](path.rotation)])


def regressed(knowing, form, states, inputs):
    """A model with the steering that a rough track about `states` shows."""
    size, angles = states.shape[1], (3, 4, 5) * (form in ("roll first", "yaw first"))

    def h(state):
        return ((LANDMARKS - state[:3]) @ FORMS[form][1](state[3:]).as_matrix()).ravel()

    world = World(*np.outer([0.01, 0.01, 1, 0, 1, 0.02], np.linspace(0.8, 1.2, size)))
    model = knowing(world, pdanse.Sensor(h, size, 0.01, state_angles=angles), 12, inputs=6)
    track = states + 1e-3 * np.random.default_rng(0).normal(size=states.shape)
    y = np.asarray(jax.jit(jax.vmap(h))(states))
    rows = Row(y, np.full_like(y, 0.01), inputs, None, None)
    data = Recordings(rows, None, np.array([len(y)]), track=np.hstack([track, 0 * track + 1e-6]))
    model = dead_reckoning.with_attitude(model, data)
    model = model.with_params(model.params | {"steering": steering.initial_params(model)})
    return model.with_params(model.params | {"steering": dead_reckoning.steering(model, data)})


def steered(model, states, inputs):
    """The rates and accelerations (T - 1, m) that `model` gives the moves between `states`."""
    size, count = states.shape[1], len(states) - 1
    belief = Belief(np.pad(states[:-1].T, [(0, size), (0, 0)]), np.zeros((2 * size, 1, count)))
    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(steering.rates)(model, belief, inputs[1:].T, np.full(count, 0.5))[0]
    return [part.T * model.scaling.state_scale for part in np.split(found, 2)]


def odometry(path):
    """Crosswise to the body, in other units, and with a bias."""
    return np.hstack([200 * path.turn, 50 * path.midway.inv().apply(path.velocity)])[:, ::-1] + 0.3


def imu(path):
    return np.hstack([200 * path.midway.inv().apply(path.acceleration - GRAVITY), 50 * path.turn])


@pytest.mark.parametrize("form", FORMS)
def test_odometry_steers_at_attitudes_beyond_those_of_training(knowing, form):
    seen, later = flight(0, tilt=0.2), flight(1)
    model = regressed(knowing, form, states_of(form, seen), odometry(seen))
    states = states_of(form, later)
    moves = np.diff(states, axis=0)
    assert (np.std(steered(model, states, odometry(later))[0] - moves, 0) < moves.std(0) / 15).all()


def test_an_accelerometer_pushes_the_place_once_gravity_is_taken_off(knowing):
    seen, later = flight(0), flight(1)
    model = regressed(knowing, "vector", states_of("vector", seen), imu(seen))
    rate, push = steered(model, states_of("vector", later), imu(later))
    assert not rate[:, :3].any()
    assert_allclose(push[:, :3], later.acceleration[1:], atol=later.acceleration.std() / 5)


def test_a_quaternion_that_changes_its_sign_does_not_hide_the_gyroscope(knowing):
    path = flight(0)
    states = states_of("scalar last", path)
    flipped = np.where((np.arange(1500)[:, None] > 700) & (np.arange(7) > 2), -states, states)
    model = regressed(knowing, "scalar last", flipped, odometry(path))
    assert_allclose(steered(model, states, odometry(path))[0], np.diff(states, axis=0), atol=2e-3)


@pytest.mark.parametrize("inputs", ["in the world's axes", "of another flight"])
def test_other_inputs_are_not_turned(knowing, inputs):
    states = states_of("vector", flight(0))
    rates = 50 * np.diff(states, axis=0, prepend=states[:1])
    given = rates if inputs == "in the world's axes" else odometry(flight(1))
    assert regressed(knowing, "vector", states, given).units.attitude is None


def test_a_network_is_not_carried_over_to_other_axes(knowing):
    world = World(*np.outer([0.01, 0.01, 1, 0, 1, 0.02], np.ones(3)))
    plain = knowing(world, pdanse.Sensor(lambda state: state, 3, 1.0), 3, inputs=3, network=True)
    turned, mirrored = (plain.with_units(attitude=sign * np.eye(3)) for sign in (1, -1))
    assert inheritance.has_network_for(turned, turned)
    assert not any(inheritance.has_network_for(turned, other) for other in (plain, mirrored))


def test_a_gyroscope_carries_the_attitude_through_gaps_and_the_model_is_stored(tmp_path):
    def h(vector):
        return (LANDMARKS[:2] / 5 @ FORMS["vector"][1](vector).as_matrix()).ravel()

    def log(seed):
        path, rng = flight(seed, 1000), np.random.default_rng(seed + 10)
        states = path.rotation.as_rotvec()
        y = jax.vmap(h)(states) + 0.02 * rng.normal(size=(1000, 6))
        return states, np.array(y), path.turn + 0.001 * rng.normal(size=states.shape) + 0.002

    sensor, (_, y, gyroscope) = pdanse.Sensor(h, 3, 0.02**2), log(0)
    model = pdanse.fit(KEY, sensor, y, inputs=gyroscope, method="kalman").model
    states, y, gyroscope = log(1)
    y[np.arange(1000) % 100 >= 60] = np.nan
    estimate = pdanse.filter(KEY, model, y, inputs=gyroscope)
    # Summed over a whole gap, the gyroscope's noise alone comes to 0.001 · √40 = 0.006.
    assert np.std(estimate.mean - states, 0).max() < 0.01
    assert (pdanse.metrics.coverage(states, estimate) > 0.85).all()

    pdanse.save(tmp_path / "model", model)
    loaded = pdanse.load(tmp_path / "model", sensor=sensor)
    assert_array_equal(pdanse.filter(KEY, loaded, y, inputs=gyroscope).mean, estimate.mean)
