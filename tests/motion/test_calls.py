"""Every way to run a motion model gives one result. This model has every part at once."""

import pickle
from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._arrays import sharding
from pdanse_jax._core.row import Row
from pdanse_jax._training import steps
from pdanse_jax._training.objective import Batch
from tests.motion.exact import World, assert_same

KEY, LENGTH, CHUNK = jax.random.key(0), 262, 131  # a chunk is scanned as two blocks, one padded
STATED = np.array([0.01, 0.001, 0.01])
WORLD = World(
    *np.array([[0.02] * 2, [1, 0.5], [0.1] * 2, [0, 0], [1, 1.5], [1, 1]]),
    time_step=0.05,
    slow_var=STATED / 4,
    time_constant=0.5,
)


def radar(state, base):
    """A cart at state[0] on a rail, seen from a moving base, and its heading."""
    east, north = -base, state[0]
    return jnp.stack([jnp.hypot(east, north), jnp.arctan2(north, east), state[1]])


SENSOR = pdanse.Sensor(radar, 2, STATED, angles=(1, 2), state_angles=(1,), dof=6)


@pytest.fixture(scope="module")
def model(knowing):
    model = knowing(WORLD, SENSOR, 3, inputs=1, context=np.array(3.0), network=True)
    return model.with_units(input_jitter=[0.5])


@pytest.fixture
def data():
    """Two runs in which the bearing and the heading both pass through ±π."""
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.03, 0.07, (2, LENGTH))
    time = dt.cumsum(1) + np.array([[0], [2]])
    states = np.stack([np.cos(time), np.angle(np.exp(1j * time))], -1)
    base = 3 + time / 10
    y = np.stack([np.hypot(base, states[..., 0]), np.arctan2(states[..., 0], -base), time], -1)
    y += np.sqrt(STATED) * rng.normal(size=y.shape)
    y[..., 1:] = np.angle(np.exp(1j * y[..., 1:]))
    y[0, 3], y[0, 7, 1], y[0, 9, 0], y[1, 125:140] = np.nan, np.nan, np.inf, np.nan
    return states, {"y": y, "dt": dt, "context": base, "inputs": rng.normal(size=(2, LENGTH, 1))}


def cut(given, *index):
    return {name: values[index] for name, values in given.items()}


def run(model, given, carry=None):
    """One chunk. Always passing a batch of carries spares a compilation."""
    if carry is None:
        carry = jax.tree.map(lambda part: jnp.stack([part, part]), pdanse.init(model))
    return pdanse.filter(KEY, model, **given, velocity=True, carry=carry)


def first_chunk(model, given):
    return jax.device_get(run(model, cut(given, slice(None), slice(CHUNK)))[1])


def assert_agree(found, expected):
    assert_same(found, expected, 1e-2)
    chex.assert_trees_all_close(found, expected, rtol=1e-2, atol=3e-3)


def test_chunks_and_steps_give_the_result_of_one_call_across_a_restart(model, data, tmp_path):
    _, given = data
    whole = jax.device_get(pdanse.filter(KEY, model, **given, velocity=True))
    carry, first = run(model, cut(given, slice(None), slice(CHUNK)))

    pdanse.save(tmp_path / "a.model", model)
    model, carry = pdanse.load(tmp_path / "a.model", sensor=SENSOR), pickle.dumps(carry)
    carry = pickle.loads(carry)
    second = run(model, cut(given, slice(None), slice(CHUNK, None)), carry)[1]
    assert_agree(jax.tree.map(lambda *parts: np.concatenate(parts, 1), first, second), whole)

    midway = jax.tree.map(lambda part: part[1], carry)
    for row, times, carry in [(0, range(40), pdanse.init(model)), (1, range(CHUNK, 170), midway)]:
        estimates = []
        for t in times:
            carry, estimate = pdanse.step(KEY, model, carry, **cut(given, row, t), velocity=True)
            estimates.append(jax.device_get(estimate))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *estimates)
        assert_agree(stacked, jax.tree.map(lambda a, index=(row, times): a[index], whole))


def test_angles_pass_through_pi(model, data):
    states, given = data
    found = first_chunk(model, given)
    error = np.angle(np.exp(1j * (found.mean[..., :2] - states[:, :CHUNK])))
    assert np.abs(error[:, 5:125]).max() < 0.3 and np.abs(found.mean[..., 1]).max() <= np.pi + 1e-6
    assert np.abs(found.mean[:, 30:125, 3] - 1).max() < 0.7  # the heading turns at a rate of one
    given["y"] += 2 * np.pi * np.array([0, 1, -1])
    assert_same(first_chunk(model, given), found, 1e-2)


def test_a_measurement_changes_nothing_before_it_or_beside_it(model, data):
    _, given = data
    before = first_chunk(model, given)
    given["y"][0, 50] += 0.1
    after = first_chunk(model, given)
    for index in (np.s_[0, :50], 1):
        chex.assert_trees_all_equal(*jax.tree.map(lambda a, i=index: a[i], (before, after)))
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[0, 50], (before.prior, after.prior)))
    assert np.abs(after.mean[0, 50] - before.mean[0, 50]).max() > 0.01


@pytest.mark.parametrize("value", [np.inf, -1e30, 1e7])
def test_an_absurd_measurement_counts_as_missing(model, data, value):
    _, given = data
    given["y"][1, 10, 0] = np.nan
    expected = first_chunk(model, given)
    given["y"][1, 10, 0] = value
    found = first_chunk(model, given)
    assert_array_equal(found.mean, expected.mean)
    assert np.flatnonzero(found.rejected[1]).tolist() == [10]


def test_a_gap_returns_the_prior_and_forgets_no_uncertainty(model, data):
    found = jax.tree.map(lambda a: a[1, 125:], first_chunk(model, data[1]))
    assert_allclose(found.mean[:, :2], found.prior.mean[:, :2], atol=1e-5)
    slow_share = (found.cov - found.prior.cov)[:, :2, :2]  # which the prior leaves out
    assert (np.linalg.eigvalsh(slow_share) > 0).all()
    assert not found.log_likelihood.any() and (np.diff(found.cov[:, 0, 0]) > 0).all()


@pytest.mark.parametrize("dt", [0.0, 100, 1e4, 1e7])
def test_the_state_is_found_after_a_step_of_any_length(model, data, dt):
    states, given = data
    given["dt"][:, 60] = dt
    found = first_chunk(model, given)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(found))
    assert np.abs(found.mean[:, 60:120, 0] - states[:, 60:120, 0]).max() < 0.3


def test_under_jit_a_bad_time_step_rejects_its_measurement(model, data):
    given = cut(data[1], slice(None), slice(CHUNK))
    given["dt"][1, [20, 30, 40]] = -1, np.nan, np.inf
    found = jax.jit(partial(run, model))(given)[1]
    assert np.flatnonzero(found.rejected[1]).tolist() == [20, 30, 40]
    assert np.isfinite(found.mean).all()


def test_the_filter_composes_with_vmap_and_both_modes_of_differentiation(knowing):
    world = World(*np.array([[0.3], [0.1], [0.1], [1], [0.5], [0.2]]))
    model = knowing(world, pdanse.sensors.cubic(1, 0.2), 1, filter_particles=8)
    y = np.random.default_rng(0).normal(1, 0.3, (2, 5, 1))

    def last(y):
        return pdanse.filter(KEY, model, y).mean[-1, 0]

    both = jax.jit(jax.vmap(lambda y: jax.jvp(last, (y,), (jnp.ones_like(y),))))
    forward = both(y)[1]
    assert_allclose(forward, (both(y + 0.01)[0] - both(y - 0.01)[0]) / 0.02, rtol=0.02)
    assert_allclose(jax.jit(jax.grad(last))(y[0]).sum(), forward[0], rtol=1e-3)


def test_training_and_smoothing_lower_for_accelerators(model, data, monkeypatch):
    monkeypatch.setattr(sharding, "is_cpu", lambda mesh: False)
    y, one = np.zeros((1, 1, 5, 3, 4), np.float32), np.ones((1, 1, 5, 4), np.float32)
    rows, optimizer = Row(y, None, y[..., :1, :], one, one), optax.adam(1e-3)
    batches = Batch(rows, y[..., :2, :], one, None, np.ones((1, 1, 5, 4, 4), np.float32))
    state = jax.eval_shape(partial(steps.initial_state, optimizer=optimizer), model.params)
    training = jax.jit(steps.make_dispatch(optimizer, sharding.batch_mesh(None, 1)))
    for traced in (
        training.trace(state, model, batches, jax.random.key_data(KEY), 1),
        jax.jit(partial(pdanse.smooth, velocity=True)).trace(KEY, model, **data[1]),
    ):
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
        assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("function", [pdanse.filter, pdanse.smooth])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dt": -0.1}, "dt must be finite and not negative"),
        ({"dt": np.full((2, LENGTH), np.nan)}, "dt must be finite"),
        ({"dt": np.ones(LENGTH)}, "dt has shape"),
        ({"dt": np.ones((2, LENGTH, 1))}, "dt has shape"),
        ({"initial": (np.zeros(3), 1.0)}, "must end in 2, or in 4"),
        ({"initial": (np.zeros(2), np.ones(3))}, "initial cov has shape"),
        ({"initial": (np.zeros((3, 2)), 1.0)}, r"batch of shape \(3,\)"),
        ({"initial": ([0, np.nan], 1.0)}, "must be finite"),
        ({"initial": (np.zeros(2), [[1, 2], [2, 1]])}, "positive semi-definite"),
        ({"initial": (np.zeros(2), [1e6, -1])}, "positive semi-definite"),
    ],
)
def test_bad_arguments_are_named(model, data, function, change, cause):
    with pytest.raises(ValueError, match=cause):
        function(KEY, model, **data[1] | change)


def test_a_step_refuses_a_bad_time_step_and_a_batch_of_carries(model, data):
    now, carry = cut(data[1], 0, 0), pdanse.init(model)
    for dt in (-1.0, np.nan, np.ones(2)):
        with pytest.raises(ValueError, match=r"dt (must be finite|has shape)"):
            pdanse.step(KEY, model, carry, **now | {"dt": dt})
    with pytest.raises(ValueError, match="batch of carries"):
        pdanse.step(KEY, model, jax.tree.map(lambda part: np.stack([part] * 2), carry), **now)


def test_a_carry_from_another_model_is_refused(model, knowing, data):
    retrained = replace(model, params=jax.tree.map(lambda leaf: 1.01 * leaf, model.params))
    smaller = pdanse.init(knowing(WORLD, SENSOR, 3, inputs=1, context=np.array(3.0)))
    for carry in (pdanse.init(retrained), smaller):
        with pytest.raises(ValueError, match="another model"):
            pdanse.step(KEY, model, carry, **cut(data[1], 0, 0))
        with pytest.raises(ValueError, match="another model"):
            pdanse.filter(KEY, model, **data[1], carry=carry)
    with pytest.raises(ValueError, match="another model"):
        jax.jit(pdanse.step)(KEY, model, smaller, **cut(data[1], 0, 0))
    with pytest.raises(TypeError, match="carry must come from init"):
        pdanse.filter(KEY, model, **data[1], carry=tuple(smaller))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (pdanse.smooth, {}),
        (pdanse.filter, {"dt": 0.1}),
        (pdanse.filter, {"velocity": True}),
        (pdanse.filter, {"initial": (np.zeros(2), 1.0)}),
    ],
)
def test_what_needs_a_motion_model_says_so(untrained, function, options):
    with pytest.raises(ValueError, match="needs a motion model"):
        function(KEY, untrained(pdanse.sensors.cubic(1, 1.0), 1), np.zeros((5, 1)), **options)
