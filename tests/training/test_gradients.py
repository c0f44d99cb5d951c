"""The tuned paths of training against plain ones."""

from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._arrays import sharding
from pdanse_jax._core.row import Row
from pdanse_jax._recurrent import recursion
from pdanse_jax._training import objective, steps
from pdanse_jax._training.derivatives import differentiable
from pdanse_jax._update.likelihood import observe
from pdanse_jax._update.particles import linear_update

KEY, LENGTH, BATCH = jax.random.key(0), 6, 32
MATRIX = np.array([[1.0, 0.5], [-0.3, 1.0]])


def batch_of(length):
    y = np.random.default_rng(0).normal(size=(length, 2, BATCH)).astype(np.float32)
    y[2, 0, :5] = y[3, :, 7] = np.nan
    weight = np.full((length, BATCH), 1 / (LENGTH * BATCH), np.float32)
    y[LENGTH:], weight[LENGTH:] = np.nan, 0
    return objective.Batch(Row(y, None, None, None), None, weight, None)


def plain_loss(params, model, y, draws):
    """Automatic differentiation through the filter's own steps."""
    model = replace(model, params=params)

    def step(memory, now):
        memory, estimate = recursion.advance(model, memory, Row(now[0], None, None, None), now[1])
        if model.method.bound == "weighted":
            return memory, -estimate.log_likelihood
        mean, variance = estimate.prior
        particles = mean + jnp.sqrt(variance) * now[1][..., None]
        return memory, -observe(model.sensor, now[0]).log_prob(particles).mean(0)

    return jax.lax.scan(step, recursion.blank_memory(model, BATCH), (y, draws))[1].mean()


@pytest.mark.parametrize(
    ("sensor", "method", "changes"),
    [
        (pdanse.sensors.cubic(2, 1.0), "paper", {}),
        (pdanse.sensors.cubic(2, 1.0), "paper", {"cell": "lstm"}),
        (pdanse.sensors.linear(MATRIX, 1.0), "danse", {}),
        (pdanse.sensors.linear(MATRIX, 4.0), "default", {"update": "linear", "anchoring": 0.0}),
    ],
)
def test_a_training_step_has_the_plain_loss_and_gradient(untrained, sensor, method, changes):
    model, batch = untrained(sensor, 2, method, **changes), batch_of(LENGTH + 2)
    optimizer, mesh = optax.sgd(1.0), sharding.batch_mesh(None, 1)
    state, value = steps.make_dispatch(optimizer, mesh)(
        steps.initial_state(model.params, optimizer),
        model,
        jax.tree.map(lambda part: part[None, None], batch),
        jax.random.key_data(KEY),
        1,
    )
    count = model.method.num_particles
    draws = recursion.draws_at(jax.random.fold_in(KEY, 0), np.arange(LENGTH), model, count)
    expected, gradient = jax.jit(jax.value_and_grad(plain_loss))(
        model.params, model, batch.rows.y[:LENGTH], draws
    )
    assert_allclose(value, expected, rtol=1e-4)
    taken = jax.tree.map(np.subtract, model.params, jax.device_get(state.params))
    chex.assert_trees_all_close(taken, gradient, rtol=2e-3, atol=1e-4)


def test_derivatives_from_moments_equal_those_of_the_kalman_update():
    likelihood = observe(pdanse.sensors.linear(MATRIX, 0.5), np.array([[1.0], [-0.5]], np.float32))

    def moments(tuned, values):
        root = values[2:].reshape(2, 2)
        prior = pdanse.Gaussian(values[:2, None], (root @ root.T)[..., None])
        update = linear_update(jax.lax.stop_gradient(prior) if tuned else prior, likelihood)
        if tuned:
            return differentiable(prior, update)
        return pdanse.Gaussian(update.mean, update.cov), update.log_likelihood

    values = np.array([0.2, 0.1, 1.0, 0.3, -0.2, 0.7], np.float32)
    both = [jax.jit(jax.jacfwd(partial(moments, tuned)))(values) for tuned in (True, False)]
    chex.assert_trees_all_close(*both, atol=1e-4)
