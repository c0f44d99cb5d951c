"""The first look at the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._training import stages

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
