import struct
from dataclasses import replace

import chex
import jax
import pytest

import pdanse_jax as pdanse
from pdanse_jax._storage import tensor_file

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
