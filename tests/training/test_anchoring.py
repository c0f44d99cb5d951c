"""The penalties that hold what the measurements leave open."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._training import anchoring


def test_only_a_measurement_that_says_nothing_narrows_the_room_to_stray(untrained):
    model = untrained(pdanse.Sensor(lambda x: x, 2, 1.0), 2)
    model = pdanse.Model(
        {}, model.scaling._replace(state_clarity=np.array([1, 0])), model.sensor, model.design
    )
    centre, scale = model.scaling.state_centre[:, None], model.scaling.state_scale[:, None]
    # Three steps: dark, with one component seen, and with no measurement at all.
    mean, variance = np.tile(centre + 2.5 * scale, 3), np.tile(1e-4 * scale**2, 3)
    posterior = pdanse.Gaussian(mean, variance * [[1, 1, 1], [1, 0.01, 1]])
    y = np.tile([0, 0, np.nan], (2, 1))
    darkness = anchoring.darkness(pdanse.Gaussian(mean, variance), posterior, y)
    assert_allclose(darkness, [1, 0, 0], atol=1e-3)

    def penalty(mean):
        openness = anchoring.Openness(0 * variance, darkness)
        return anchoring.penalty(model, pdanse.Gaussian(mean, variance), openness).sum()

    pull = jax.grad(penalty)(mean)
    assert pull[0, 0] > 1000 * pull[0, 1:].max() > 0 and not pull[1].any()
    assert jax.grad(penalty)(mean - scale).max() < pull[0, 0] / 1000
