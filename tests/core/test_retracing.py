from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax import baselines, losses, systems

KEY = jax.random.key(0)
PRIOR = pdanse.Gaussian(np.zeros((1, 2)), np.full((1, 2), 100.0))
Y = np.array([[1.0, 2.0]])


@dataclass
class Shifted:
    """As users write one: it can neither be hashed nor compared."""

    origin: np.ndarray
    gain: float = 1.0
    order: tuple = (0, 1)

    def __call__(self, state):
        return self.gain * jnp.stack([state[index] for index in self.order]) - self.origin


@pytest.fixture
def clearings(monkeypatch):
    """Counts them, and spares the other tests their compiled code."""
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    return calls


@pytest.mark.parametrize(
    "change",
    [
        lambda h: h.origin.fill(3),
        lambda h: setattr(h, "origin", jnp.ones(2)),
        lambda h: setattr(h, "gain", 1.000001),
        lambda h: setattr(h, "order", (1, 0)),
    ],
)
def test_any_change_in_what_h_reads_is_noticed_once(clearings, change):
    h = Shifted(np.zeros(2))
    sensor = pdanse.Sensor(h, 2, 0.01)
    losses.danse(PRIOR, Y, sensor)
    change(h)
    for _ in range(2):
        losses.danse(PRIOR, Y, sensor)
    assert len(clearings) == 1


def test_other_parameters_noise_and_transformations_are_no_change(clearings):
    def h(state, gain):
        return gain * jax.nn.relu(state) + jax.random.normal(KEY, (2,))

    for gain, noise_var in [(1.0, 0.01), (2.0, [0.1, 0.2])]:
        sensor = pdanse.Sensor(h, 2, noise_var, parameters={"gain": gain})
        losses.danse(PRIOR, Y, sensor)
        jax.jit(losses.danse)(PRIOR, Y, sensor)
    assert not clearings


def test_objects_that_hold_arrays_serve_as_h(untrained):
    for origin in (np.zeros(2), np.ones(2)):
        h = Shifted(origin)
        model = jax.device_put(untrained(pdanse.Sensor(h, 2, 1e-4), 2))
        assert model.sensor.h is h
        estimate = pdanse.step(KEY, model, pdanse.init(model), Y[0])[1]
        assert_allclose(estimate.mean, Y[0] + origin, atol=0.02)


@pytest.mark.parametrize("h", [np.sin, lambda x: x if x[0] > 0 else -x, lambda x: [*map(float, x)]])
def test_an_h_that_cannot_be_traced_is_told_what_to_use(h):
    with pytest.raises(ValueError, match=r"h\(state\) failed .* Write h with jax\.numpy"):
        losses.danse(PRIOR, Y, pdanse.Sensor(h, 2, 0.01))


def test_results_follow_a_global_variable(python, finish):
    """In a process of its own, which has no other tests' compiled code to lose."""
    finish(python(__file__))


def follow_a_global_variable():
    def h(state):
        return state - ORIGIN

    def transition(key, state):
        return ORIGIN + 0.01 * jax.random.normal(key, (2,))

    global ORIGIN
    ORIGIN = 0.0
    sensor, system = pdanse.Sensor(h, 2, 1e-4), systems.System(2, lambda _: jnp.ones(2), transition)
    y = np.random.default_rng(0).normal(size=(4, 20, 2))
    method = pdanse.Method(motion=False, steps=2, hidden_size=4, head_size=4)
    model = pdanse.fit(KEY, sensor, y, method=method, state_range=(-9, 9), progress=False).model
    simulate = partial(systems.simulate, num_sequences=1, length=3, smnr_db=10)
    calls = [
        lambda: pdanse.filter(KEY, model, 0 * Y).mean[0],
        lambda: pdanse.step(KEY, model, pdanse.init(model), 0 * Y[0])[1].mean,
        lambda: pdanse.condition(KEY, PRIOR, 0 * Y, sensor).mean[0],
        lambda: simulate(KEY, system, pdanse.sensors.cubic(2)).states[0, -1],
        lambda: baselines.particle_filter(
            KEY, system, pdanse.sensors.cubic(2, 1e6), np.zeros((2, 2))
        ).mean[-1],
    ]
    for call in calls:
        for ORIGIN in (1.0, 2.0):
            assert_allclose(call(), ORIGIN, atol=0.05)


if __name__ == "__main__":
    follow_a_global_variable()
