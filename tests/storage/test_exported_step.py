from pathlib import Path

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.release.cases import CASES, STORED, first_sequence


def load(name):
    return pdanse.load(STORED / f"{name}.model", sensor=CASES[name].sensor)


def test_jax_alone_gives_what_the_release_gave(tmp_path, python, finish):
    names = ("everything", "paper")  # between them inputs, context, angles and noise_var
    for name in names:
        program = pdanse.export(tmp_path / f"{name}.step", load(name), key=jax.random.key(1))
        assert program.platforms == ("cpu", "cuda", "tpu")
        rows = first_sequence(CASES[name])
        if "noise_var" in rows:
            rows["noise_var"] = np.broadcast_to(rows["noise_var"], rows["y"].shape)
        np.savez(tmp_path / f"{name}.npz", **rows)
    finish(python(Path(__file__).with_name("run_exported.py"), *names, cwd=tmp_path, PYTHONPATH=""))
    for name in names:
        with np.load(tmp_path / f"{name}.out.npz") as now, np.load(STORED / f"{name}.npz") as then:
            assert len(now) == 7
            for field in now:
                np.testing.assert_allclose(now[field], then[field], 1e-3, 3e-4, err_msg=field)


def test_only_a_carry_of_all_zeros_is_the_start(tmp_path):
    program = pdanse.export(tmp_path / "step", load("danse"), platforms=["cpu"])
    step, y = jax.jit(program.call), np.ones(2, np.float32)
    zeros = tuple(np.zeros(part.shape, part.dtype) for part in program.in_avals[:2])
    (memory, time), first = step(zeros, y)
    second, wrapped = (step((memory, count), y)[1]["mean"] for count in (time, zeros[1]))
    np.testing.assert_array_equal(wrapped, second)
    assert np.abs(second - first["mean"]).max() > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": True}, "dt needs a motion model"),
        ({"dt": 0.1}, "True or False"),
        ({"velocity": True}, "needs a motion model"),
        ({"platforms": ["gpu"]}, "platforms may name"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdanse.export(tmp_path / "step", load("danse"), **options)
    assert not list(tmp_path.iterdir())
