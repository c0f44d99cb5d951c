from dataclasses import replace
from unittest.mock import Mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._inference import scanning

KEY, LENGTH = jax.random.key(0), 200
OPTIMISED = {"xla_backend_optimization_level": 2}  # the suite compiles at level 0


def radar(state, base):
    offset = state[:2] - base
    return jnp.stack([jnp.hypot(*offset), jnp.arctan2(offset[1], offset[0]), state[2]])


SENSOR = pdanse.Sensor(radar, 3, [0.01, 0.001, 0.01], angles=(1, 2), state_angles=(2,))


@pytest.fixture(scope="module")
def model(untrained):
    return untrained(SENSOR, 3, inputs=1, context=np.array([8.0, 0.0]))


@pytest.fixture
def data():
    """A slow loop whose bearing and heading both pass through ±π."""
    rng, time = np.random.default_rng(0), np.arange(LENGTH) / 20
    states = np.c_[np.cos(time), np.sin(time), np.angle(np.exp(1j * time))]
    context = np.c_[8 + time / 10, 0 * time]
    y = np.array(jax.vmap(radar)(states, context))
    y = y + np.sqrt(SENSOR.noise_var) * rng.normal(size=y.shape)
    return states, y, {"inputs": rng.normal(size=(LENGTH, 1)), "context": context}


def test_angles_pass_through_pi(model, data):
    states, y, extras = data
    estimate = pdanse.filter(KEY, model, y, **extras)
    chex.assert_shape([estimate.cov, estimate.prior.cov], (LENGTH, 3, 3))
    for mean in (estimate.mean, estimate.prior.mean[1:]):
        error = np.angle(np.exp(1j * (mean - states[-len(mean) :])))
        assert np.abs(error).max() < 1 and np.abs(mean[:, 2]).max() <= np.pi + 1e-6
    turned = pdanse.filter(KEY, model, y + 2 * np.pi * np.array([0, 1, -1]), **extras)
    assert_allclose(turned.mean, estimate.mean, atol=1e-3)


def test_a_measurement_changes_nothing_before_it(model, data):
    _, y, extras = data
    before = pdanse.filter(KEY, model, y, **extras)
    y[50] += 0.2
    after = pdanse.filter(KEY, model, y, **extras)
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[:50], (before, after)))
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[50], (before.prior, after.prior)))
    assert np.abs(after.mean[50] - before.mean[50]).max() > 0.05


def test_step_agrees_with_filter(model, data):
    _, y, extras = data
    y[3], y[7, 1], y[9, 0] = np.nan, np.nan, np.inf
    carry, estimates = pdanse.init(model), []
    for t in range(LENGTH):
        now = {name: values[t] for name, values in extras.items()}
        carry, estimate = pdanse.step(KEY, model, carry, y[t], **now)
        estimates.append(estimate)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *jax.device_get(estimates))
    whole = pdanse.filter(KEY, model, y, **extras)
    chex.assert_trees_all_close(stacked, whole, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("h", [jnp.sin, jnp.sort, pdanse.sensors.linear(np.eye(3) + 1).h])
def test_a_step_as_one_kernel_equals_the_plain_one(untrained, h):
    model, y = untrained(pdanse.Sensor(h, 3, 1.0), 3, "paper"), np.ones(3, np.float32)
    arguments = KEY, model, pdanse.init(model), y
    chex.assert_trees_all_close(
        pdanse.step(*arguments), jax.jit(pdanse.step)(*arguments), atol=1e-4
    )


def test_a_gap_returns_the_prior_and_ends_at_the_long_run_spread(model, data):
    states, y, extras = data
    y[:5] = y[20:180] = np.nan
    estimate = pdanse.filter(KEY, model, y, **extras)
    gap = np.isnan(y[:, 0])
    assert_allclose(estimate.mean[gap], estimate.prior.mean[gap], atol=1e-6)
    assert_array_equal(estimate.cov[gap], estimate.prior.cov[gap])
    assert not estimate.log_likelihood[gap].any()
    spread = np.sqrt(np.diagonal(estimate.cov, axis1=1, axis2=2))
    assert (spread[19] < spread[21]).all() and (spread[21] < spread[30]).all()
    assert_allclose(spread[179], model.scaling.state_scale, rtol=0.05)
    assert np.abs(estimate.mean[182:, :2] - states[182:, :2]).max() < 1


@pytest.mark.parametrize("value", [np.inf, -1e30, 1e7])
def test_an_absurd_measurement_counts_as_missing(model, data, value):
    _, y, extras = data
    y[10, 0] = np.nan
    expected = pdanse.filter(KEY, model, y, **extras)
    y[10, 0] = value
    estimate = pdanse.filter(KEY, model, y, **extras)
    assert_array_equal(estimate.mean, expected.mean)
    assert np.flatnonzero(estimate.rejected).tolist() == [10]


def test_the_filter_follows_a_jump_that_its_prior_rules_out(model, data):
    states, y, extras = data
    states[100:, 0] -= 3
    y[100:] = jax.vmap(radar)(states, extras["context"])[100:]
    estimate = pdanse.filter(KEY, model, y, **extras)
    assert (
        abs(estimate.prior.mean[100, 0] - states[100, 0]) > 8 * estimate.prior.cov[100, 0, 0] ** 0.5
    )
    assert abs(estimate.mean[100, 0] - states[100, 0]) < 0.3


def test_a_forecast_is_the_prior_after_a_gap(model, data):
    _, y, extras = data
    inputs = np.r_[extras["inputs"], np.zeros((4, 1))]
    ahead = pdanse.forecast(KEY, model, y, 4, inputs=inputs, context=extras["context"])
    y[31:] = np.nan
    prior = pdanse.filter(KEY, model, y, **extras).prior
    assert_allclose(ahead.mean[30], prior.mean[34], atol=1e-3)
    assert_allclose(ahead.cov[30], prior.cov[34], atol=1e-3)


def test_unequal_lengths_share_one_compilation_and_change_nothing(untrained, monkeypatch):
    model, rng = untrained(pdanse.sensors.cubic(2), 2, "paper"), np.random.default_rng(0)
    y, noise_var = rng.normal(size=(3, 90, 2)), rng.uniform(1, 2, (3, 90, 1))
    whole = pdanse.filter(KEY, model, y, noise_var=noise_var)
    traced = Mock(wraps=scanning._scan_group)
    monkeypatch.setattr(scanning, "_scan_group", traced)
    for lengths in ([90, 7, 33], [1, 61, 18]):
        cut = [[row[:n] for row, n in zip(a, lengths, strict=True)] for a in (y, noise_var)]
        for row, part in enumerate(pdanse.filter(KEY, model, cut[0], noise_var=cut[1])):
            assert_allclose(part.mean, np.asarray(whole.mean)[row, : lengths[row]], atol=1e-4)
    assert traced.call_count == 1


def test_the_filter_composes_with_vmap_and_both_modes_of_differentiation(untrained):
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, filter_particles=8)
    y = np.random.default_rng(0).normal(size=(2, 5, 1))

    def last(y):
        return pdanse.filter(KEY, model, y).mean[-1, 0]

    def slope(y):
        return jax.jvp(last, (y,), (jnp.ones_like(y),))

    # Unoptimised code can round one value in two ways, which spoils the derivative of a maximum.
    both = jax.jit(jax.vmap(slope), compiler_options=OPTIMISED)
    forward = both(y)[1]
    assert_allclose(forward, (both(y + 0.01)[0] - both(y - 0.01)[0]) / 0.02, rtol=0.02)
    backward = jax.jit(jax.grad(last), compiler_options=OPTIMISED)(y[0])
    assert_allclose(backward.sum(), forward[0], rtol=1e-3)


def test_covariances_hold_over_a_million_steps(untrained):
    # One sharp channel leaves the other direction unseen, so the covariance is nearly singular.
    model = untrained(
        pdanse.Sensor(lambda x: x[0] + x[1] ** 3 / 10, 2, 1e-5), 1, filter_particles=8
    )
    y = np.sin(np.arange(1_000_000) / 50)[:, None]
    optimised = jax.jit(pdanse.filter, compiler_options=OPTIMISED)
    cov = np.asarray(optimised(KEY, model, y).cov, float)
    assert np.isfinite(cov).all()
    assert_array_equal(cov, cov.mT)
    assert np.linalg.eigvalsh(cov).min() >= 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.zeros(LENGTH)}, "y has shape"),
        ({"y": np.zeros((LENGTH, 2))}, "3 channels, but y has 2"),
        ({"y": np.full((LENGTH, 3), 6e6)}, "float32 cannot hold"),
        ({"noise_var": 0.0}, "must be positive"),
        ({"noise_var": np.ones(2)}, "does not broadcast"),
        ({"inputs": None}, "trained with 1 inputs"),
        ({"inputs": np.full((LENGTH, 1), np.nan)}, "inputs must be finite"),
        ({"context": None}, "trained with context"),
        ({"num_particles": 0}, "positive integer"),
    ],
)
def test_bad_arguments_are_named(model, data, change, cause):
    with pytest.raises(ValueError, match=cause):
        pdanse.filter(KEY, model, **{"y": data[1]} | data[2] | change)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise_var": -1.0}, "must be positive"),
        ({"noise_var": None, "noise_cov": np.ones((3, 3))}, "positive definite"),
        ({"state_angles": (3,)}, "out of range"),
        ({"dof": 0}, "dof must be positive"),
    ],
)
def test_a_bad_sensor_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        replace(SENSOR, **change)
