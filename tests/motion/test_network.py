"""The network's correction, and the derivative that is written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._motion import correction, recursion
from pdanse_jax._motion.network import Corrector
from tests.motion.exact import World

WORLD = World(*np.array([[0.1, 0.1], [0.1, 0.1], [0.1, 0.1], [2, 1], [3, 0.9], [0.5, 0.2]]))
SENSOR = pdanse.Sensor(lambda x: x, 2, 0.1, state_angles=(1,))


@pytest.fixture(scope="module")
def model(knowing):
    return knowing(WORLD, SENSOR, 2, inputs=1, network=True)


@jax.jit
def corrected(model, mean, factor, push):
    """The correction for one belief, and its derivative along each column of the `factor`."""
    blank, size = recursion.blank_memory(model, 1), model.sensor.state_dim
    unit = jnp.concatenate([model.scaling.state_scale, jnp.ones(size)])

    def at(mean):
        belief = blank.belief._replace(mean=mean[:, None], factor=factor[..., None])
        return correction.correct(
            model, blank._replace(belief=belief), push, jnp.ones(1), jnp.ones(1) / 2
        )

    def along(column):
        return jax.jvp(lambda mean: at(mean).drift[:, 0], (mean,), (unit * column,))[1]

    return at(mean), jax.vmap(along, 1, 1)(factor)


def test_the_slope_is_the_derivative_of_the_drift_also_for_an_angle(model):
    """The recurrent layer sums up the past, so the slope takes its output as given."""
    network = jax.tree.map(lambda leaf: 8 * leaf, model.params["network"])
    network["Dense_0"]["kernel"] *= 0
    model = model.with_params(model.params | {"network": network})
    factor = np.random.default_rng(0).normal(0, 0.1, (4, 4))
    found, expected = corrected(model, np.array([3.0, 2.9, 0.1, -0.2]), factor, np.ones((1, 1)))
    assert np.abs(expected).mean() > 1e-3
    assert_allclose(found.slope[..., 0], expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("state", "speed", "push"), [(1e3, 0, 0), (2, 50, 0), (2, 0, 1e30)])
def test_the_network_keeps_out_where_it_has_no_experience(model, state, speed, push):
    mean = np.array([state, 0, speed, 0.0])
    found, _ = corrected(model, mean, 0.1 * np.eye(4), np.full((1, 1), float(push)))
    for part in (found.drift, found.slope, found.log_noise):
        assert_allclose(part, 0, atol=1e-6)
    assert_allclose(found.mixing[..., 0], np.eye(2), atol=1e-6)


@pytest.mark.parametrize("cell", ["gru", "lstm"])
def test_a_new_network_corrects_nothing(cell):
    network, ones = Corrector(cell, 4, 2, 4, 2, 3), np.ones((2, 1), np.float32)
    arguments = network.initial_hidden(1, np.float32), ones, np.ones((2, 2, 1)), ones, ones
    hidden, *outputs = jax.jit(network.init_with_output)(jax.random.key(0), *arguments)[0]
    assert all(state.any() for state in hidden) and not any(part.any() for part in outputs)
