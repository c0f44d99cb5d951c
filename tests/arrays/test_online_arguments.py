"""`step` passes plain arrays straight to compiled code, and must still read all others."""

import weakref
from dataclasses import replace

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._inference import single_kernel
from pdanse_jax._inference.bundle import bundled

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "y", [np.array([1, np.nan], ">f4"), np.array([1, None]), np.ma.masked_equal([1, 9], 9)]
)
def test_step_reads_a_row_as_the_plain_one(untrained, y):
    model = untrained(pdanse.sensors.linear(np.eye(2), 1.0), 2, "danse")
    found, expected = (
        pdanse.step(KEY, model, pdanse.init(model), row)[1] for row in (y, np.array([1, np.nan]))
    )
    np.testing.assert_array_equal(found.mean, expected.mean)


def test_a_legacy_key_takes_the_single_kernel(untrained, monkeypatch):
    verdicts, fits = [], single_kernel._fits
    monkeypatch.setattr(
        single_kernel, "_fits", lambda *a: verdicts.append(fits(*a)) or verdicts[-1]
    )
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    legacy, typed = (
        pdanse.step(key, model, pdanse.init(model), np.ones(1))[1]
        for key in (jax.random.PRNGKey(0), KEY)
    )
    np.testing.assert_allclose(legacy.mean, typed.mean, rtol=1e-5)
    assert verdicts and all(verdicts) and not single_kernel._refused


def test_a_bundle_opens_to_its_model(untrained):
    # The context is an integer that float32 cannot hold, and one matrix is too long to share.
    sensor = pdanse.Sensor(lambda x, context: x + context % 2, 1, 1.0)
    model = untrained(sensor, 1, hidden_size=48)
    model = replace(model, scaling=model.scaling._replace(context=np.int32(2**24 + 1)))
    bundle = bundled(model)
    assert len(bundle.apart) >= 2
    opened = bundle.opened()
    assert jax.tree.structure(opened) == jax.tree.structure(model)
    for found, expected in zip(jax.tree.leaves(opened), jax.tree.leaves(model), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_bundle_does_not_keep_its_model_alive(untrained):
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1)
    buffer = weakref.ref(bundled(model).buffer)
    del model
    assert buffer() is None


def test_step_sees_a_sensor_parameter_that_changed_since_the_last_step(untrained):
    def stepped(model):
        return pdanse.step(KEY, model, pdanse.init(model), np.ones(1))[1].mean

    def gained(gain):
        return untrained(pdanse.Sensor(scaled, 1, 0.1, parameters={"gain": gain}), 1, "paper")

    def scaled(x, gain):
        return gain * x

    model = gained(1.0)
    before = stepped(model)
    model.sensor.parameters["gain"] = np.asarray(3, np.float32)
    np.testing.assert_array_equal(stepped(model), stepped(gained(3.0)))
    assert abs(stepped(model) - before) > 0.1


def test_a_first_step_under_jit_leaves_no_tracer_behind(untrained):
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    carry = pdanse.init(model)

    def stepped():
        return pdanse.step(KEY, model, carry, np.ones(1))[1].mean

    np.testing.assert_allclose(jax.jit(stepped)(), stepped(), rtol=1e-5)
