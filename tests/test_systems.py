import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pdanse_jax import Sensor, metrics, sensors, systems

KEY = jax.random.key(0)


def next_states(system, state):
    step = jax.jit(jax.vmap(system.transition, (0, None)))
    return np.asarray(step(jax.random.split(KEY, 20_000), jnp.asarray(state)), dtype=float)


def test_lorenz63_is_the_taylor_series_plus_noise():
    x = np.array([-8.0, 5.0, 30.0])
    a = 0.02 * np.array([[-10, 10, 0], [28, -1, -x[0]], [0, x[0], -8 / 3]])
    expected = sum(np.linalg.matrix_power(a, k) / math.factorial(k) for k in range(6)) @ x
    draws = next_states(systems.lorenz63(), x)
    np.testing.assert_allclose(draws.mean(0), expected, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), 0.1 * np.eye(3), atol=0.005)


def test_lorenz96_follows_its_differential_equation():
    def velocity(_, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]

    x = np.random.default_rng(0).normal(2, 4, 6)
    draws = next_states(systems.lorenz96(6), x)
    expected = solve_ivp(velocity, (0, 0.01), x, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(draws.mean(0), expected, atol=2e-4)
    np.testing.assert_allclose(draws.std(0), 0.01 * 0.1**0.5, rtol=0.05)
    assert systems.lorenz96(6) == systems.lorenz96(6)


def test_noise_follows_each_trajectorys_pooled_variance():
    sensor = sensors.rectified()
    data = systems.simulate(
        KEY, systems.lorenz63(), sensor, num_sequences=3, length=2000, smnr_db=10
    )
    clean = np.maximum(np.asarray(data.states), 0)
    assert (np.asarray(data.states)[:, 0] == 0).all()
    expected = clean.var(axis=(1, 2), keepdims=True) / 10
    np.testing.assert_allclose(data.noise_var, expected, rtol=1e-4)
    measured = np.var(np.asarray(data.measurements) - clean, axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(measured, expected, rtol=0.06)
    score = jax.jit(metrics.smnr_db)(sensor, data.states, data.noise_var)
    assert score == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("sensor", "smnr_db", "message"),
    [
        (sensors.cubic(4), 10, "4 states"),
        (sensors.cubic(), np.nan, "finite"),
        (Sensor(jnp.zeros_like, 3), 10, "constant"),
    ],
)
def test_simulate_names_bad_input(sensor, smnr_db, message):
    with pytest.raises(ValueError, match=message):
        systems.simulate(
            KEY, systems.lorenz63(), sensor, num_sequences=3, length=2000, smnr_db=smnr_db
        )
