"""The first guess at what the inputs do."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import dead_reckoning
from pdanse_jax._training.windows import Recordings
from tests.motion.exact import World


def test_a_stretch_where_the_track_leaps_about_does_not_hide_the_odometry(knowing):
    rng, world = np.random.default_rng(0), World(*np.array([[0.1], [0.1], [1], [0], [1], [1]]))
    model = knowing(world, pdanse.Sensor(lambda state: state, 1, 1.0), 1, inputs=1)
    speed = 3 * gaussian_filter1d(rng.normal(size=(1000, 1)), 10, axis=0)
    variance = np.where(np.arange(1000)[:, None] < 150, 100.0**2, 0.1**2)
    track = np.cumsum(0.7 * speed, 0) + np.sqrt(variance) * rng.normal(size=speed.shape)
    rows = Row(track, None, speed, None, None)
    data = Recordings(rows, None, np.array([1000]), track=np.hstack([track, variance]))

    law, scaling = dead_reckoning.steering(model, data), model.scaling
    unit = scaling.state_scale * model.units.steering_speed / scaling.input_scale
    assert_allclose(law[0, 0, 1] * unit, 0.7, rtol=0.05)
