import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax import Sensor

ANCHORS = [[0.0, 0.0], [3.0, 0.0]]


def ranges(state, anchors, gain):
    return gain * jnp.linalg.norm(anchors - state, axis=1)


def test_parameters_reach_h_and_can_be_differentiated():
    sensor = Sensor(ranges, 2, 0.1, parameters={"anchors": ANCHORS, "gain": 2})
    state = jnp.array([3.0, 4.0])
    np.testing.assert_allclose(jax.jit(Sensor.measure)(sensor, state), [10, 8])
    slopes = jax.grad(lambda sensor: sensor.measure(state).sum())(sensor).parameters
    np.testing.assert_allclose(slopes["anchors"], [[-1.2, -1.6], [0, -2]], atol=1e-6)
    assert slopes["gain"] == pytest.approx(9)


def test_parameters_follow_the_context_and_can_be_indexed_by_it():
    sensor = Sensor(lambda x, index, bias: x + bias[index], 1, 1.0, parameters={"bias": [0, 4]})
    prior = pdanse.Gaussian(np.zeros((2, 1)), np.ones((2, 1)))
    options = {"context": [0, 1], "closed_form": True}
    estimate = pdanse.condition(jax.random.key(0), prior, [[2.0], [2.0]], sensor, **options)
    np.testing.assert_allclose(estimate.mean, [[1], [-1]], atol=1e-5)


@pytest.mark.parametrize("parameters", [None, {}])
def test_without_parameters_the_leaves_are_those_that_checkpoints_hash(parameters):
    for position, noise in enumerate([{"noise_var": 1.0}, {"noise_cov": [[1.0]]}]):
        ((path, _),) = jax.tree.leaves_with_path(Sensor(abs, 1, parameters=parameters, **noise))
        assert jax.tree_util.keystr(path, simple=True) == str(position)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ([1.0], "must map the names"),
        ({0: 1.0}, "must map the names"),
        ({"offset": 1.0}, "unexpected keyword argument 'offset'"),
        ({"state": 1.0}, "multiple values"),
        ({"gain": np.nan}, "'gain'.* must be finite"),
        ({"gain": None}, "'gain'.* real numbers"),
        ({"gain": "2"}, "'gain'.* real numbers"),
        ({"gain": 1j}, "'gain'.* real numbers"),
        ({"anchors": [[0.0], [1.0, 2.0]]}, "'anchors'.* not a regular array"),
    ],
)
def test_bad_parameters_are_named(parameters, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Sensor(ranges, 2, parameters=parameters)


@pytest.mark.parametrize("dof", [np.float32(4), np.int64(4), np.array(4.0)])
def test_numpy_scalars_become_settings_that_can_be_hashed_and_saved(dof):
    sensor = Sensor(abs, np.int32(2), np.float32(1), None, np.int8(1), np.arange(2), dof)
    settings = [sensor.state_dim, sensor.angles, sensor.state_angles, sensor.dof]
    assert json.loads(json.dumps(settings)) == [2, [1], [0, 1], 4]
    assert hash(sensor.dof) == 4


def test_a_masked_variance_is_refused():
    with pytest.raises(ValueError, match="positive and finite"):
        Sensor(abs, 2, np.ma.array([1.0, 2.0], mask=[False, True]))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_products_in_h_and_its_derivative_run_at_full_precision(platform):
    mixed = jax.jit(lambda x: jnp.tanh(np.ones((3, 2), "f") @ x))
    mixed(jnp.ones(2))  # a trace at the default precision must not be reused
    sensor = Sensor(lambda x: jnp.convolve(mixed(x), x), 2)
    traced = jax.jit(jax.vmap(jax.jacrev(sensor.measure))).trace(np.ones((5, 2), "f"))
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line or "hlo.convolution" in line]
    assert len(products) >= 4 and all("HIGHEST" in line for line in products)
