"""White noise that the channels share, though the sensor states only their variances."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import shared_noise
from pdanse_jax.cli.learned import learned_lines
from tests.motion import exact
from tests.motion.exact import rms

KEY, LENGTH, WORLD = jax.random.key(0), 4000, exact.GENTLE
DEVIATION, DT = np.array([0.1, 0.3]), np.ones(LENGTH)
SENSOR = pdanse.Sensor(lambda state: state, 2, DEVIATION**2)


def covariance(correlation):
    return np.outer(DEVIATION, DEVIATION) * [[1, correlation], [correlation, 1]]


def recorded(seed, correlation):
    rng = np.random.default_rng(seed)
    states = exact.simulate(rng, WORLD, DT)[:, :2]
    return states, states + rng.multivariate_normal([0, 0], covariance(correlation), LENGTH)


def test_the_filter_is_kalmans_with_the_whole_covariance(knowing):
    world = WORLD._replace(white=np.array([2.0, 0.5]))
    model = knowing(world, SENSOR, 2, recovery=False)
    model = model.with_units(noise_correlation=np.array([[1, -0.8], [-0.8, 1]], np.float32))
    y, size = recorded(0, -0.8)[1][:200], np.sqrt(world.white)
    y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan
    best = exact.kalman(world, np.eye(2), y, DT[:200], np.outer(size, size) * covariance(-0.8))
    exact.assert_same(pdanse.filter(KEY, model, y), best.posterior.first(2), 0.02)


@pytest.mark.parametrize(
    ("kind", "expected"), [("noise", 0.9), ("opposed", -0.6), ("motion", 0), ("outliers", 0)]
)
def test_only_shared_noise_is_found(knowing, kind, expected):
    rng = np.random.default_rng(2)
    states, y = recorded(0, expected)
    moved = (kind == "motion") * rng.normal(0, DEVIATION[0], (LENGTH, 1)).cumsum(0) * [1, 3]
    y = y + moved + (kind == "outliers") * 20 * (rng.random((LENGTH, 1)) < 0.05)
    model = knowing(WORLD, SENSOR, 2)
    model = replace(model, design=model.design._replace(learned=("white", "white_each")))
    track = np.pad((states + moved) / model.scaling.state_scale, [(0, 0), (0, 2)])
    found = shared_noise.find(model, Row(y[..., None], None, None, None, None), track[..., None])
    assert (found is None) == (expected == 0)
    if found is not None:
        assert_allclose(found, [[1, expected], [expected, 1]], atol=0.05)


def test_it_is_learned_told_and_stored(tmp_path):
    fitted = pdanse.fit(KEY, SENSOR, recorded(0, 0.9)[1], progress=False).model
    pdanse.save(tmp_path / "model", fitted)
    model = pdanse.load(tmp_path / "model", sensor=SENSOR)
    assert_allclose(model.noise.correlation, [[1, 0.9], [0.9, 1]], atol=0.03)
    assert "correlations of the channels' noise: 1,0." in " ".join(learned_lines(model, False))

    states, y = recorded(1, 0.9)
    best = exact.kalman(WORLD, np.eye(2), y, DT, covariance(0.9)).posterior.first(2)
    found = pdanse.filter(KEY, model, y)
    assert rms(found.mean - states) < 1.1 * rms(best.mean - states)
    assert not pdanse.diagnose(model, y, found).warnings
    with pytest.raises(ValueError, match="has learned its correlations"):
        pdanse.load(tmp_path / "model", sensor=pdanse.Sensor(SENSOR.h, 2, noise_cov=np.eye(2)))
