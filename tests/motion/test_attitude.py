"""A body's axes, against SciPy's rotations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pdanse_jax._motion.attitude import body_axes

FORMS = {
    "vector": Rotation.as_rotvec,
    "quaternion": Rotation.as_quat,
    "angles": lambda rotation: rotation.as_euler("xyz"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_place_moves_along_the_axes_and_the_attitude_turns_about_them(form):
    rng, named, small = np.random.default_rng(0), FORMS[form], 1e-6
    angles = np.vstack([np.zeros(3), rng.uniform(-1, 1, (30, 3)) * [3, 1.3, 3]])
    rotation = Rotation.from_euler("xyz", angles)
    attitude = named(rotation)
    selection = np.eye(attitude.shape[1] + 6)[3:-3]
    found = np.moveaxis(body_axes(selection, attitude.T, form == "angles"), -1, 0)

    for place in (found[:, :3], found[:, -3:]):
        assert_allclose(place, rotation.as_matrix(), atol=1e-4)
    for axis, turn in enumerate(Rotation.from_rotvec(small * np.eye(3))):
        assert_allclose(
            found[:, 3:-3, axis], (named(rotation * turn) - attitude) / small, atol=1e-4
        )


@pytest.mark.parametrize(("pole", "euler"), [([2 * np.pi, 0, 0], False), ([1, np.pi / 2, 0], True)])
def test_the_rates_are_bounded_at_their_poles(pole, euler):
    assert np.abs(body_axes(np.eye(3), np.array(pole)[:, None], euler)).max() < 20
