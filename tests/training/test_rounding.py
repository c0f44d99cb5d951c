"""A sensor whose readings step from level to level."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._training import rounding

KEY = jax.random.key(0)


def logged(seed, noise, spacing=1.0, length=2000):
    rng = np.random.default_rng(seed)
    states = lfilter([0.002], np.poly([0.995, 0.995]), rng.normal(size=(length, 1)), axis=0)
    return states, spacing * np.round((states + noise * rng.normal(size=states.shape)) / spacing)


@pytest.mark.filterwarnings("error::pdanse_jax.FilterWarning")
def test_a_coarse_sensor_is_not_taken_for_an_exact_one():
    sensor = pdanse.sensors.linear([[1.0]], 0.1**2)
    model = pdanse.fit(KEY, sensor, logged(0, 0.1)[1], method="kalman", progress=False).model
    states, y = logged(1, 0.1)
    found = pdanse.diagnose(model, y, pdanse.filter(KEY, model, y), states)
    assert_allclose(model.noise.white_var + model.noise.slow_var, 1 / 12 + 0.1**2, rtol=0.2)
    assert found.rmse < 0.8 * np.std(y - states)
    assert found.coverage > 0.9 and found.nees > 1 / 3
    assert not found.warnings and not found.rejected


@pytest.mark.parametrize("noise", [0.02, 0.1])
def test_the_lasting_part_is_what_successive_errors_share(noise):
    states, y = (part[:, 0] for part in logged(0, noise * 3, 3.0, 20_000))
    found, error = rounding._found(y, np.zeros(len(y))), y - states
    assert_allclose(found.variance, 9 / 12)
    assert_allclose(found.lasting_variance, np.mean(error[1:] * error[:-1]), rtol=0.15)


def test_a_fine_sensor_that_holds_its_value_at_rest_has_no_coarse_levels():
    moves = np.random.default_rng(0).uniform(0.9, 1.1, 3000) * np.tile(
        [0, 0, 1, 0, 0, -1], 5
    ).repeat(100)
    assert rounding._found(np.cumsum(moves), np.zeros(3000)).variance < 1e-3
