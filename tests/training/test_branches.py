"""Sensors that read two distant states alike."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from tests.training.test_state_search import searched

ROOM = np.array([[0.0, 0], [20, 0], [20, 20], [0, 20]])
REFERENCES = jnp.array([[0, 0, 1.0], [0.6, 0, 0.8]])


def ranges(anchors):
    return pdanse.Sensor(lambda x: jnp.linalg.norm(x - anchors, axis=1), anchors.shape[1], 0.01)


def pitot(state):
    height, speed = state
    return jnp.r_[101_325 * (1 - 2.2558e-5 * height) ** 5.2559, 0.6 * speed**2]


def signal_strengths(state):
    """With its power unknown, a place is confused with its image in the anchors' circle."""
    return state[2] - 20 * jnp.log10(jnp.linalg.norm(state[:2] - ROOM, axis=1))


@pytest.mark.parametrize(
    ("sensor", "centre", "spread"),
    [
        (ranges(ROOM[:2]), [10, 8], [3, 2]),
        (ranges(np.c_[ROOM, np.zeros(4)]), [10, 10, 4], [3, 3, 0.5]),
        (ranges(np.c_[ROOM, [0.3, 0.1, 0.3, 0.1]]), [10, 10, -3], [3, 3, 0.5]),
        (pdanse.Sensor(pitot, 2, [100.0, 225.0]), [800, 30], [200, 5]),
        (pdanse.Sensor(signal_strengths, 3, 4.0), [10, 10, -40], [3, 3, 0.5]),
    ],
    ids=[
        "two ranges",
        "anchors on the floor",
        "nearly level ones",
        "Pitot tube",
        "signal strengths",
    ],
)
def test_the_likelier_branch_is_taken_and_the_other_is_named(sensor, centre, spread):
    found = searched(sensor, centre, spread)
    assert np.all(np.abs(found.centre - centre) < np.array(spread) / 2)
    assert_allclose(found.scale, spread, rtol=0.3)
    taken, other = (np.abs((state - centre) / spread).max() for state in found.rivals)
    assert taken < 2 < 5 < other
    readings = jax.vmap(sensor.measure)(found.rivals)
    assert_allclose(*readings, atol=3 * np.sqrt(np.max(sensor.noise_var)))


@pytest.mark.parametrize(
    ("sensor", "centre"),
    [
        (ranges(ROOM[:3]), [10, 10]),
        (pdanse.Sensor(lambda x: jnp.r_[x @ x, 0.01 * x], 2, 1.0), [3, 3]),
        (pdanse.Sensor(lambda x: Rotation.from_rotvec(x).apply(REFERENCES).ravel(), 3, 1e-3), 1),
        (pdanse.Sensor(lambda x: Rotation(x).apply(REFERENCES).ravel() * (x @ x), 4, 1e-3), 0.5),
    ],
    ids=["three ranges", "a ring", "rotation vector", "quaternion"],
)
def test_a_sheet_or_another_name_for_an_attitude_is_no_rival(sensor, centre):
    assert searched(sensor, centre, 0.3).rivals is None


def test_fit_warns_of_a_mirror_image_unless_a_range_or_a_label_rules_it_out(monkeypatch):
    class Built(Exception):
        pass

    def stop(key, rng, sensor, data, method, units, learn_size):
        raise Built(units.state_centre)

    monkeypatch.setattr("pdanse_jax._training.untrained.build", stop)
    rng, sensor = np.random.default_rng(0), ranges(ROOM[:2])
    states = rng.normal([10, -8], 2, (600, 2))
    y = jax.vmap(sensor.measure)(states) + 0.1 * rng.normal(size=states.shape)

    def centre(**hint):
        with pytest.raises(Built) as built:
            pdanse.fit(jax.random.key(0), sensor, y, progress=False, **hint)
        return built.value.args[0]

    with pytest.warns(pdanse.FilterWarning, match=r"two separate sets .* state_range"):
        assert_allclose(centre(), [10, 8], atol=0.5)
    labels = np.where(np.arange(600)[:, None] < 5, states, np.nan)
    with warnings.catch_warnings(action="error"):
        assert_allclose(centre(states=labels), [10, -8], atol=0.5)
        assert_allclose(centre(state_range=([5, -13], [15, -3])), [10, -8], atol=0.5)
