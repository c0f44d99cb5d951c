"""Fitting a law of motion, and choosing it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from experiments.harness.motions import _oscillators
from pdanse_jax._training import laws, sparse_regression

KEY = jax.random.key(0)


def test_the_regression_finds_the_few_products_that_matter():
    rng = np.random.default_rng(0)
    values = np.column_stack([np.ones(2000), rng.normal(size=(2000, 15))])
    true = np.zeros((2, 16, 16))
    true[0, [0, 0, 3, 4], [0, 2, 9, 4]] = 0.5, -1, 0.3, 0.2
    targets = sparse_regression.evaluated(true, values) + 0.1 * rng.normal(size=(2000, 2))
    law = np.zeros_like(true)
    for _ in range(3):
        law = sparse_regression.refitted(law, values, targets)
    assert_allclose(law, true, atol=0.01)
    assert np.count_nonzero(law[:, 1:]) <= 3
    assert_allclose(sparse_regression.from_terms(sparse_regression.as_terms(law)), law)


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_fourteen_mixed_states_come_near_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(laws, "_STEPS", 1200)
    monkeypatch.setattr(laws, "_ROUNDS", (30, 30))
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(14, 14)))
    matrix = left * np.geomspace(5, 0.2, 14) @ right
    system = _oscillators(np.linspace(0.1, 0.4, 7), 0.1, matrix, noise_std=0.3)
    problem = system.problem(system.simulate(rng, 40, 200), system.simulate(rng, 10, 200))
    method = pdanse.Method(steps=2, hidden_size=4, head_size=4, batch_size=2)
    model = pdanse.fit(KEY, problem.sensor, problem.train.y, method=method, progress=False).model
    estimate = pdanse.filter(KEY, model, problem.test.y)
    assert problem.error(estimate.mean) < 1.15 * problem.error(problem.reference())
    assert pdanse.metrics.coverage(problem.test.states, estimate).mean() > 0.9


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_rounds_that_diverge_do_not_cost_the_fit(monkeypatch):
    def diverged(key, model, batch):
        drawn = draw(key, model, batch)
        return drawn._replace(states=0 * drawn.states + 1e8)

    draw = laws._draw
    monkeypatch.setattr(laws, "_draw", diverged)
    y = np.random.default_rng(0).normal(size=(10, 20, 14))
    method = pdanse.Method(steps=2, hidden_size=4, head_size=4, batch_size=2)
    sensor = pdanse.sensors.linear(np.eye(14), 0.1)
    model = pdanse.fit(KEY, sensor, y, method=method, state_range=(-2, 2), progress=False).model
    assert np.isfinite(pdanse.filter(KEY, model, y).mean).all()
