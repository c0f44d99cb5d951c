"""The first look at the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._training import stages, survey
from pdanse_jax._training.windows import Recordings
from tests.motion.exact import World

ANCHORS = np.array([[0, 0], [2, 0], [0, 2], [2, 2.0]])


def test_a_wide_range_and_poor_geometry_do_not_pass_for_slow_errors(monkeypatch):
    rng, time = np.random.default_rng(0), np.arange(1500)
    states = np.column_stack([25 + 15 * np.sin(time / 150), 5 * np.cos(time / 90)])
    y = np.linalg.norm(states[:, None] - ANCHORS, axis=2) + rng.normal(0, 0.05, (1500, 4))
    y += (rng.random(y.shape) < 0.01) * rng.normal(0, 10, y.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    sensor = pdanse.Sensor(lambda x: jnp.linalg.norm(x - ANCHORS, axis=1), 2, 0.05**2, dof=4)

    def stop(key, rng, model, data, *rest):
        raise StopIteration(model, data.track[:, :2])

    monkeypatch.setattr(stages, "fit", stop)
    with pytest.raises(StopIteration) as stopped:
        pdanse.fit(jax.random.key(0), sensor, y, state_range=(-100, 100), method="kalman")
    model, track = stopped.value.args
    assert np.quantile(np.linalg.norm(track - states, axis=1), 0.95) < 2
    assert not {"slow", "offset"} & set(model.design.learned)


def test_a_velocity_is_seen_to_last_through_errors_that_wander_faster(knowing):
    rng, world = np.random.default_rng(0), World(*np.ones((6, 3)))
    model = knowing(world, pdanse.Sensor(lambda x: x, 3, 1.0, state_angles=(1,)), 3)
    velocity, errors = (
        lfilter([1], [1, -np.exp(-1 / lifetime)], rng.normal(size=(60_000, 3)), axis=0)
        for lifetime in (400, 10)
    )
    track = np.cumsum(velocity * [1, 1, 0], 0) / 1e4 + errors / 300
    track[:, 1] = np.angle(np.exp(1j * track[:, 1]))
    found = survey.persistence(model, Recordings(None, None, np.array([60_000]), track=track))
    assert (np.abs(np.log2(found[:2] / 400)) < 1).all() and found[2] == 1
