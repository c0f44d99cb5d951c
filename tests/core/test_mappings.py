import mmap
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core import mappings

PRIOR = pdanse.Gaussian(np.zeros((1, 2)), np.full((1, 2), 100.0))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")


@pytest.fixture
def clearings(monkeypatch):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    monkeypatch.setattr(mappings, "_PERIOD", 0)
    return calls


def used():
    return len(Path("/proc/self/maps").read_text().splitlines())


@on_linux
def test_a_loop_over_new_sensors_stays_within_the_limit(python, finish, tmp_path):
    """In a process of its own, which has no other tests' compiled code to lose."""
    finish(python(__file__, tmp_path))


@on_linux
def test_mappings_that_others_hold_do_not_cause_endless_compiling(clearings, monkeypatch, tmp_path):
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "limit")
    (tmp_path / "limit").write_text(str(used() + 200))
    watch = mappings.Mappings(held=used())
    watch.make_room()
    assert not clearings
    held = [mmap.mmap(-1, 1) for _ in range(180)]
    for _ in range(3):
        watch.make_room()
    assert len(clearings) == 1
    for each in held:
        each.close()


def test_a_system_without_the_limit_is_left_alone(clearings, monkeypatch, tmp_path):
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "absent")
    mappings.Mappings().make_room()
    assert not clearings


def loop_over_new_sensors(folder):
    def condition(shift):
        sensor = pdanse.Sensor(lambda state: state - shift, 2, 1e-4)
        found = pdanse.condition(jax.random.key(0), PRIOR, np.zeros((1, 2)), sensor)
        assert_allclose(found.mean, shift, atol=0.02)
        return used()

    first, second = condition(0), condition(1)
    limit = second + 5 * (second - first)
    mappings._LIMIT, mappings._PERIOD = folder / "limit", 0
    mappings._LIMIT.write_text(str(limit))
    assert max(condition(shift) for shift in range(2, 10)) < limit


if __name__ == "__main__":
    loop_over_new_sensors(Path(sys.argv[1]))
