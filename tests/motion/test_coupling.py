"""A state that holds a position, its velocity and its acceleration, against exact answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from tests.motion import exact
from tests.motion.exact import World, assert_same

KEY, LENGTH, STATED = jax.random.key(0), 80, np.array([0.5, 0.3, 4.0])
SENSOR = pdanse.Sensor(lambda state: state, 3, STATED)
WORLD = World(
    walk=np.array([0.05, 0.3, 1.0]),
    shove=np.array([0.01, 0.02, 0.5]),
    damping=np.array([0.2, 0.5, 1.5]),
    centre=np.array([300.0, -4.0, 1.0]),
    spread=np.array([20.0, 3.0, 2.0]),
    speed=np.array([0.1, 0.1, 0.5]),
    time_step=0.1,
    coupling=np.array([[0, 1 / 3.6, 0], [0, 0, 3.6], [0, 0, 0]]),
)
DT = np.random.default_rng(0).choice([0, 0.03, 0.1, 0.1, 0.2], LENGTH)
Y = exact.simulate(np.random.default_rng(1), WORLD, DT)[:, :3]
Y += np.sqrt(STATED) * np.random.default_rng(2).normal(size=Y.shape)
Y[20:30] = Y[40:60, 0] = np.nan
KALMAN = exact.kalman(WORLD, np.eye(3), Y, DT, np.diag(STATED))
# The trapezoidal rule is exact only as the step shrinks.
TOLERANCE = 0.03


@pytest.fixture(scope="module")
def model(knowing):
    plain = knowing(WORLD, SENSOR, 3, recovery=False)
    scale = np.asarray(plain.scaling.state_scale)
    coupling = WORLD.coupling * WORLD.time_step * scale / scale[:, None]
    coupled = plain.with_units(coupling=coupling / 2)
    return coupled.with_params(plain.params | {"coupling": np.full(3, np.log(2), np.float32)})


def with_whole_rates(moments):
    """The exact vector holds each component's own velocity, to which the coupling adds."""
    matrix = np.block([[np.eye(3), np.zeros((3, 3))], [WORLD.coupling, np.eye(3)]])
    return exact.Moments(moments.mean @ matrix.T, matrix @ moments.cov @ matrix.T)


def test_the_smoother_is_rauch_tung_and_striebels_for_the_state_and_its_rate(model):
    found = pdanse.smooth(KEY, model, Y, dt=DT, velocity=True)
    assert_same(found, with_whole_rates(exact.rauch_tung_striebel(WORLD, KALMAN, DT)), TOLERANCE)
    assert_same(found.prior, with_whole_rates(KALMAN.prior), TOLERANCE)


def test_an_exported_step_of_a_stored_model_is_kalmans(model, tmp_path):
    pdanse.save(tmp_path / "model", model)
    loaded = pdanse.load(tmp_path / "model", sensor=SENSOR)
    assert loaded.rates == {1: 0, 2: 1}
    assert_array_equal(loaded.params["coupling"], model.params["coupling"])

    pdanse.export(tmp_path / "step", loaded, dt=True, platforms=("cpu",))
    program = jax.export.deserialize(bytearray((tmp_path / "step").read_bytes()))
    step, found = jax.jit(program.call), []
    carry = tuple(np.zeros(part.shape, part.dtype) for part in program.in_avals[:2])
    for y, dt in zip(Y.astype(np.float32), DT.astype(np.float32), strict=True):
        carry, estimate = step(carry, y, dt=dt)
        found.append((estimate["mean"], estimate["cov"]))
    found = exact.Moments(*map(np.array, zip(*found, strict=True)))
    assert_same(found, KALMAN.posterior.first(3), TOLERANCE)


def test_a_forecast_moves_the_position_by_its_rates(model):
    found = pdanse.forecast(KEY, model, Y, 10, dt=np.full(LENGTH, 0.1))
    filtered = exact.kalman(WORLD, np.eye(3), Y, np.full(LENGTH, 0.1), np.diag(STATED)).posterior
    move, noise = exact.transition(WORLD, 1.0)
    assert_allclose(found.mean[5], (move @ filtered.mean[5])[:3], atol=0.01)
    assert_allclose(found.cov[5], (move @ filtered.cov[5] @ move.T + noise)[:3, :3], rtol=0.02)
