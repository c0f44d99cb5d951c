"""Several devices and several processes against one device; lowering for accelerators."""

import socket
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._arrays import sharding
from pdanse_jax._core.row import Row
from pdanse_jax._inference import scanning
from pdanse_jax._training import objective, steps
from tests.motion import exact

SCRIPT = """
import sys, jax, numpy as np, optax, pdanse_jax as pdanse
from jax.experimental.multihost_utils import process_allgather

output, devices, *cluster = sys.argv[1:]
pdanse.configure(cpu_devices=int(devices), cache=False)
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("any",))

# Neither the batch of 7 nor the 11 sequences divide among the devices.
key, y = jax.random.key(0), np.random.default_rng(0).normal(size=(11, 12, 1)).cumsum(1)
method = pdanse.Method(
    motion=False, hidden_size=4, head_size=4, steps=6, batch_size=7, truncation=6, recovery=False
)
options = {"method": method, "state_range": (-3, 3), "optimizer": optax.sgd(1e-3), "mesh": mesh}
model, history, _ = pdanse.fit(key, pdanse.sensors.cubic(1, 1.0), y, **options)
mean = process_allgather(pdanse.filter(key, model, y, mesh=mesh).mean, tiled=True)
weights = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.params)])
draw = lambda key: jax.random.normal(key, (1,))
walk = pdanse.systems.System(1, draw, lambda key, x: x + draw(key))
baseline = pdanse.baselines.particle_filter(key, walk, model.sensor, y[:6], num_particles=50).mean
results = {"weights": weights, "mean": mean, "loss": history.train_loss, "baseline": baseline}
np.savez(output, devices=mesh.size, **results)
"""


def test_devices_and_processes_give_the_result_of_one_device(python, finish, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    runs = {"one": [1], "three": [3], "first": [1, address, 0], "second": [1, address, 1]}
    processes = [python("-c", SCRIPT, tmp_path / name, *rest) for name, rest in runs.items()]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    one, *others = (dict(np.load(tmp_path / f"{name}.npz")) for name in runs)
    assert [int(result["devices"]) for result in others] == [3, 2, 2]
    for result in others:
        assert_allclose(result["weights"], one["weights"], atol=1e-6)
        assert_allclose(result["loss"], one["loss"], rtol=1e-5)
        assert_allclose(result["mean"], one["mean"], atol=1e-4)
        assert_allclose(result["baseline"], one["baseline"], atol=1e-4)


PLACEMENTS = """
import jax, numpy as np, pdanse_jax as pdanse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from tests.release.cases import STORED

pdanse.configure(cpu_devices=2, cache=False)
model = pdanse.load(STORED / "paper.model", sensor=pdanse.sensors.cubic(2, 0.1))
key, y = jax.random.key(0), np.random.default_rng(0).normal(size=(16, 3, 2))
expected, second = np.asarray(pdanse.filter(key, model, y).mean), jax.devices()[1]
explicit = jax.make_mesh((2,), ("a",), (AxisType.Explicit,))
split = jax.device_put(y, NamedSharding(explicit, PartitionSpec("a")))

def check(function, key, y, **options):
    np.testing.assert_allclose(function(key, model, y, **options).mean, expected, atol=1e-5)

check(jax.jit(pdanse.filter), jax.random.PRNGKey(0), jax.device_put(y, second))
check(jax.jit(pdanse.filter), key, split)
check(pdanse.filter, key, jax.device_put(y, second), mesh=explicit)
check(pdanse.filter, key, split, mesh=explicit)
with jax.set_mesh(explicit):
    check(pdanse.filter, key, y, mesh=explicit)
jitted = jax.jit(pdanse.filter, static_argnames="mesh")
check(jitted, key, split, mesh=explicit)
mapped = jax.vmap(lambda y: pdanse.filter(key, model, y, mesh=explicit).mean)
np.testing.assert_allclose(mapped(jax.device_put(y[None], second))[0], expected, atol=1e-5)
with np.testing.assert_raises_regex(ValueError, "device_put_the_arguments_on_the_mesh"):
    jitted(key, model, jax.device_put(y, second), mesh=explicit)

# Five sequences, each with an initial state of its own, do not divide between two devices.
model = pdanse.load("motion.model", sensor=pdanse.sensors.linear(np.eye(2), 0.1))
initial = pdanse.Gaussian(y[:5, 0], 0.5)
np.savez("smoothed", y[:5], *pdanse.smooth(key, model, y[:5], initial=initial, mesh=explicit)[:2])
"""


def test_filtering_takes_data_wherever_it_lies(python, finish, knowing, tmp_path):
    world, dt = exact.World(*np.linspace(0.2, 2, 12).reshape(6, 2)), np.ones(3)
    model = knowing(world, pdanse.sensors.linear(np.eye(2), 0.1), 2, recovery=False)
    pdanse.save(tmp_path / "motion.model", model)
    assert "all agree" in finish(python("-c", PLACEMENTS + "print('all agree')", cwd=tmp_path))
    for y, mean, cov in zip(*np.load(tmp_path / "smoothed.npz").values(), strict=True):
        filtered = exact.kalman(world, np.eye(2), y, dt, 0.1 * np.eye(2), (y[0], 0.5 * np.eye(2)))
        expected = exact.rauch_tung_striebel(world, filtered, dt).first(2)
        exact.assert_same(exact.Moments(mean, cov), expected)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_training_and_filtering_lower_for_accelerators(untrained, method, monkeypatch):
    monkeypatch.setattr(sharding, "is_cpu", lambda mesh: False)
    model, key = untrained(pdanse.sensors.spherical(1.0), 3, method), jax.random.key(0)
    y, optimizer = np.zeros((1, 1, 5, 3, 32), np.float32), optax.adam(1e-3)
    batches = objective.Batch(Row(y, None, None, None), y, y[..., 0, :], None)
    state = jax.eval_shape(partial(steps.initial_state, optimizer=optimizer), model.params)
    training = jax.jit(steps.make_dispatch(optimizer, sharding.batch_mesh(None, 1)))
    options = {"task": scanning.Task(16), "mesh": None, "on_cpu": False}
    traced = SimpleNamespace(
        training=training.trace(state, model, batches, jax.random.key_data(key), 1),
        filtering=jax.jit(partial(scanning.scan, **options)).trace(
            key, model, Row(y[0, ..., 0], None, None, None), None
        ),
    )
    for platform in ("cuda", "tpu"):
        texts = [t.lower(lowering_platforms=(platform,)).as_text() for t in vars(traced).values()]
        assert all("callback" not in text and "lapack" not in text for text in texts)
        # Only the network, whose sizes are 8 and 24, may multiply at reduced precision.
        products = [line for line in texts[1].splitlines() if "dot_general" in line]
        reduced = [line for line in products if "HIGHEST" not in line]
        assert len(reduced) < len(products)
        assert all(any(size in line for size in ("<8x", "<24x", "<16x")) for line in reduced)
