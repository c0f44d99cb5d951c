import struct
from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._storage import tensor_file
from tests.motion.exact import World

SENSOR = pdanse.sensors.cubic(2, [0.5, 2.0])


@pytest.fixture
def saved(untrained, tmp_path):
    pdanse.save(tmp_path / "a.model", untrained(SENSOR, 2))
    return tmp_path / "a.model"


def test_a_model_comes_back_whole(untrained, saved):
    model, loaded = untrained(SENSOR, 2), pdanse.load(saved, sensor=pdanse.sensors.cubic(2))
    assert loaded.design == model.design
    chex.assert_trees_all_equal(jax.tree.leaves(loaded), jax.tree.leaves(model))
    assert pdanse.load(saved, sensor=pdanse.sensors.cubic(2, 7.0)).sensor.noise_var == 7


@pytest.fixture
def motion_model(knowing):
    world = World(*np.linspace(0.1, 2, 12).reshape(6, 2), 0.1, 2.0, np.array([1, 3]), 5.0, 0.3)
    return knowing(world, SENSOR, 2, inputs=1, network=True, cell="lstm")


def test_a_motion_model_comes_back_whole(motion_model, tmp_path):
    pdanse.save(tmp_path / "a.model", motion_model)
    loaded = pdanse.load(tmp_path / "a.model", sensor=pdanse.sensors.cubic(2))
    assert loaded.design == motion_model.design
    chex.assert_trees_all_equal(jax.tree.leaves(loaded), jax.tree.leaves(motion_model))
    with pytest.raises(ValueError, match="rules out a noise_cov"):
        pdanse.load(tmp_path / "a.model", sensor=pdanse.Sensor(SENSOR.h, 2, noise_cov=np.eye(2)))


@pytest.mark.parametrize(
    "name", ["scaling/units/reach", "scaling/units/noise_std", "params/noise/white"]
)
@pytest.mark.parametrize("damage", [lambda a: np.r_[a, a], lambda a: a * np.nan, None])
def test_a_motion_model_with_a_bad_array_is_refused(motion_model, tmp_path, name, damage):
    pdanse.save(path := tmp_path / "a.model", motion_model)
    header, arrays = tensor_file.read(path, "pdanse-jax model", 2)
    array = arrays.pop(name)
    tensor_file.write(
        path, "pdanse-jax model", 2, header, arrays | ({name: damage(array)} if damage else {})
    )
    with pytest.raises(ValueError, match="damaged"):
        pdanse.load(path, sensor=SENSOR)


def test_numpy_scalars_in_a_method_can_be_saved(untrained, tmp_path):
    changes = {"steps": np.int64(7), "learning_rate": np.float32(0.5), "recovery": np.False_}
    pdanse.save(tmp_path / "a.model", untrained(SENSOR, 2, **changes))
    method = pdanse.load(tmp_path / "a.model", sensor=SENSOR).method
    assert (method.steps, method.learning_rate, method.recovery) == (7, 0.5, False)


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        (pdanse.sensors.rectified(2), "not the function"),
        (pdanse.sensors.cubic(3), "state_dim=2"),
        (replace(SENSOR, angles=(0,)), "angles="),
    ],
)
def test_another_sensor_is_refused(saved, sensor, cause):
    with pytest.raises(ValueError, match=cause):
        pdanse.load(saved, sensor=sensor)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: b"", "damaged"),
        (lambda content: content[:-9], "damaged"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (lambda content: struct.pack("<Q", 2**60) + content[8:], "damaged"),
        (lambda content: content.replace(b'"version":"2"', b'"version":"3"'), "upgrade"),
    ],
)
def test_a_damaged_file_is_refused(saved, damage, cause):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        pdanse.load(saved, sensor=SENSOR)


@pytest.mark.parametrize("field", ["hidden_size", "num_layers", "filter_particles"])
def test_a_header_that_lies_about_its_size_is_refused(saved, field):
    header, arrays = tensor_file.read(saved, "pdanse-jax model", 2)
    header["method"][field] = 10**8
    tensor_file.write(saved, "pdanse-jax model", 2, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        pdanse.load(saved, sensor=SENSOR)


def test_a_failed_save_leaves_the_old_file(untrained, saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        pdanse.save(saved, untrained(SENSOR, 2, "paper"))
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
