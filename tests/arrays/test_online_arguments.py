"""`step` passes plain arrays straight to compiled code, and must still read all others."""

import weakref
from dataclasses import replace

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._inference import bundle, single_kernel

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
    verdicts, fits, bind = [], single_kernel._fits, single_kernel._bind
    monkeypatch.setattr(single_kernel, "_bind", lambda *a: verdicts.append(a[-1]) or bind(*a))
    monkeypatch.setattr(
        single_kernel, "_fits", lambda *a: verdicts.append(fits(*a)) or verdicts[-1]
    )
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    legacy, typed = (
        pdanse.step(key, model, pdanse.init(model), np.ones(1))[1]
        for key in (jax.random.PRNGKey(0), KEY)
    )
    np.testing.assert_allclose(legacy.mean, typed.mean, rtol=1e-5)
    assert len(verdicts) > 2 and all(verdicts)


def test_a_bundle_opens_to_its_model(untrained):
    # The context is an integer that float32 cannot hold, and one matrix is too long to share.
    sensor = pdanse.Sensor(lambda x, context: x + context % 2, 1, 1.0)
    model = untrained(sensor, 1, hidden_size=48)
    model = replace(model, scaling=model.scaling._replace(context=np.int32(2**24 + 1)))
    layout, arrays = bundle.bundled(model)
    assert len(arrays) >= 3
    opened = bundle.opened(layout, arrays, bundle.sensor_arrays(model))
    assert jax.tree.structure(opened) == jax.tree.structure(model)
    for found, expected in zip(jax.tree.leaves(opened), jax.tree.leaves(model), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_step_does_not_keep_its_model_alive(untrained):
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    pdanse.step(KEY, model, pdanse.init(model), np.ones(1))
    (program,) = single_kernel._bound[model].values()
    held = [weakref.ref(model), weakref.ref(program.args[0][0])]
    del model, program
    assert [one() for one in held] == [None, None]


def test_new_weights_step_without_compiling_and_give_their_own_estimate(untrained):
    traces = []
    model = untrained(pdanse.Sensor(lambda x: traces.append(x) or x, 1, 1.0), 1, "paper")
    other = model.with_params(jax.tree.map(lambda weights: 2 * weights, model.params))
    first = pdanse.step(KEY, model, pdanse.init(model), np.ones(1))[1]
    carry, count = pdanse.init(other), len(traces)
    second = pdanse.step(KEY, other, carry, np.ones(1))[1]
    assert len(traces) == count and abs(first.mean - second.mean) > 1e-3


def test_step_falls_back_where_the_single_kernel_is_refused(untrained, monkeypatch):
    def refused(*arguments):
        raise jax.errors.JaxRuntimeError("unsupported")

    def stepped():
        model = untrained(sensor, 1, "paper", hidden_size=5)
        return pdanse.step(KEY, model, pdanse.init(model), np.ones(1))[1].mean

    sensor, program = pdanse.sensors.cubic(1, 1.0), single_kernel._program
    expected = stepped()
    monkeypatch.setattr(single_kernel, "_program", lambda *a: refused if a[-1] else program(*a))
    np.testing.assert_allclose(stepped(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("dt", -0.1, "dt must be finite and not negative"),
        ("dt", np.float32("nan"), "dt must be finite and not negative"),
        ("dt", np.inf, "dt must be finite and not negative"),
        ("noise_var", 0.0, "positive"),
        ("noise_var", np.float64("inf"), "positive"),
        ("inputs", np.array([np.nan, 1.7e9 + 1]), "inputs holds 1700000001"),
        ("context", np.array([-1.7e9 - 1]), "context holds -1700000001"),
    ],
)
def test_step_refuses_plain_values_that_are_wrong(untrained, name, value, cause):
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    with pytest.raises(ValueError, match=cause):
        pdanse.step(KEY, model, pdanse.init(model), np.ones(1), **{name: value})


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
