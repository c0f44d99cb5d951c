"""A sensor that was never calibrated: its offsets, its gain, and what the data leaves open."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._motion import noise
from pdanse_jax._training import calibration, offsets
from pdanse_jax._training.windows import Recordings
from tests.motion import exact
from tests.motion.exact import World

KEY, LENGTH, WHITE = jax.random.key(0), 2000, 0.01
AROUND = np.array([[0, 0], [10, 0], [10, 10], [0, 10.0]])
ONE_SIDE = np.array([[0, -3], [3, -4], [7, -3], [10, -4.0]])
OFFSETS = np.array([0.25, 0.05, -0.1, 0.2])
RANGES = pdanse.Sensor(lambda x, anchors: jnp.linalg.norm(x - anchors, axis=1), 2, WHITE)
WORLD = World(*np.array([[0.05], [1.0], [0.5], [2], [1], [1]]))


def ranged(seed, anchors, gain):
    rng, time = np.random.default_rng(seed), np.arange(LENGTH)[:, None]
    states = 5 + 3.5 * np.sin(time / [70, 113] + rng.uniform(0, 6, 2))
    y = gain * np.linalg.norm(states[:, None] - anchors, axis=2) + OFFSETS
    y += np.sqrt(WHITE) * rng.normal(size=y.shape)
    return states, y, np.broadcast_to(anchors, (LENGTH, 4, 2))


def fitted(anchors, gain):
    _, y, context = ranged(0, anchors, gain)
    return pdanse.fit(KEY, RANGES, y, context=context, method="kalman", progress=False).model


def test_large_offsets_and_a_gain_are_learned_and_do_not_pass_for_slow_errors(tmp_path):
    pdanse.save(tmp_path / "a.model", fitted(AROUND, 1.05))
    model = pdanse.load(tmp_path / "a.model", sensor=RANGES)
    assert_allclose(model.noise.gain, 1.04, atol=0.015)  # its prior holds it back
    assert_allclose(7 * model.noise.gain + model.noise.offset, 7 * 1.05 + OFFSETS, atol=0.04)
    assert_allclose(model.noise.white_var, WHITE, rtol=0.2)
    assert not model.noise.slow_var.any()

    states, y, context = ranged(1, AROUND, 1.05)
    found = pdanse.diagnose(
        model, y, pdanse.filter(KEY, model, y, context=context), states, context=context
    )
    assert (found.coverage > 0.85).all() and not found.warnings
    ungained = pdanse.filter(KEY, with_gain(model, noise.SYSTEMATIC, 0.0), y, context=context)
    assert found.rmse < 0.7 * pdanse.metrics.rmse(states, ungained.mean)


def test_one_huge_offset_is_not_shared_out_among_the_others_and_the_gain():
    _, y, context = ranged(0, AROUND, 1)
    y[:, 0] -= 3
    found = pdanse.fit(KEY, RANGES, y, context=context, method="kalman", progress=False).model.noise
    assert_allclose(found.gain, 1, atol=0.01)
    assert_allclose(7 * found.gain + found.offset, 7 + OFFSETS - [3, 0, 0, 0], atol=0.04)


def test_the_start_and_the_loss_give_offsets_one_prior():
    values = np.array([-40, -2.5, 0, 0.5, 1.9, 7])
    pull = jax.grad(lambda offset: noise.penalty({"offset": offset, "white": jnp.zeros(1)}, 1))
    assert_allclose(pull(values), noise.offset_precision(values) * values, rtol=1e-5)


def test_offsets_that_the_geometry_hides_widen_the_intervals():
    model = fitted(ONE_SIDE, 1)
    states, y, context = ranged(1, ONE_SIDE, 1)
    aware, unaware = (
        pdanse.metrics.coverage(states, pdanse.filter(KEY, one, y, context=context)).min()
        for one in (model, model.with_units(error_floor=np.zeros(2)))
    )
    assert aware > 0.8 and unaware < 0.6


def with_gain(model, parts, value):
    learned = offsets.learning(model, parts)
    params = model.params["noise"] | {"gain": jnp.full(1, value)}
    return learned.with_params(model.params | {"noise": params})


def test_the_error_left_in_a_mean_of_channels_is_that_of_their_mean_offset(knowing):
    model = knowing(WORLD, pdanse.Sensor(lambda x: jnp.tile(x, 4), 1, WHITE), 4)
    model = offsets.learning(model, ["offset"])
    zeros = np.zeros((500, 4), np.float32)
    data = Recordings(Row(zeros, None, None, None), None, np.array([500]), track=zeros[:, :2])
    assert_allclose(offsets.unpinned_variance(model, data), WHITE / 4, rtol=1e-3)

    # The three differences between the channels show how large the offsets are.
    apart = np.array([3.0, -3, 1, -1])
    model = model.with_params(model.params | {"noise": model.params["noise"] | {"offset": apart}})
    assert_allclose(offsets.unpinned_variance(model, data), 20 / 3 * WHITE / 4, rtol=0.02)


def test_with_a_gain_the_filter_is_kalmans(knowing):
    matrix, rng = np.array([[1.0], [-0.5]]), np.random.default_rng(0)
    sensor = pdanse.Sensor(lambda x: x * matrix[:, 0], 1, WHITE)
    model = with_gain(knowing(WORLD, sensor, 2, recovery=False), ["gain"], 2.0)
    gain, dt = float(model.noise.gain[0]), np.ones(60)
    assert gain > 1.05 and not model.noise.offset.any()
    y = gain * exact.simulate(rng, WORLD, dt)[:, :1] @ matrix.T + rng.normal(0, 0.1, (60, 2))
    expected = exact.kalman(WORLD, gain * matrix, y, dt, WHITE * np.eye(2)).posterior
    exact.assert_same(pdanse.filter(KEY, model, y, velocity=True), expected)


def test_an_angle_has_no_gain_and_restating_the_noise_changes_none(knowing):
    sensor = pdanse.Sensor(lambda x: jnp.tile(x, 2), 1, WHITE, angles=(1,))
    model = with_gain(knowing(WORLD._replace(white=0.25), sensor, 2), ["offset", "gain"], 0.5)
    assert model.noise.gain[0] > 1.01
    assert_array_equal([model.noise.gain[1], model.noise.offset[1]], [1, 0])
    restated = noise.folded(replace(model, design=model.design._replace(learned_noise=True)))
    assert_allclose(restated.sensor.noise_var, WHITE / 4, rtol=1e-5)
    assert_allclose(restated.noise.gain, model.noise.gain, rtol=1e-5)
    assert_allclose(restated.noise.offset, model.noise.offset, atol=1e-6)


@pytest.mark.parametrize(("size", "expected"), [(0.1, 1), (4, 4)])
def test_labels_widen_the_variance_to_the_errors_and_never_narrow_it(size, expected):
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.2, 2, 5000)
    error = np.sqrt(size * variance) * rng.normal(size=5000)
    factor, floor = calibration._widening(error, variance)
    assert np.mean(factor * variance + floor) == pytest.approx(expected * 1.1, rel=0.08)
