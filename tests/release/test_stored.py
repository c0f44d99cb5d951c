"""Models and checkpoints that release 0.1.0 wrote give what they gave then."""

import io
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.release import cases
from tests.release.cases import CASES, STORED

pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
# Rounding differs between processors and versions of JAX, and training steps add to it.
FILTERING, TRAINING = 1e-3, 2e-2
FIRST_FILES = Path(__file__).parents[1] / "data"


def load(name):
    return pdanse.load(STORED / f"{name}.model", sensor=CASES[name].sensor)


def assert_as_released(name, results, tolerance):
    with np.load(STORED / f"{name}.npz") as released:
        for field, values in results.items():
            assert np.shape(values) == released[field].shape, field
            np.testing.assert_allclose(
                values, released[field], rtol=tolerance, atol=tolerance / 4, err_msg=field
            )


def assert_table_as_released(text, tolerance):
    now, released = (
        np.genfromtxt(io.StringIO(table), delimiter=",", names=True, dtype=None)
        for table in (text, (STORED / "command.csv").read_text())
    )
    assert now.dtype.names == released.dtype.names
    assert now["sequence"].tolist() == released["sequence"].tolist()
    for column in released.dtype.names[1:]:
        np.testing.assert_allclose(
            now[column], released[column], rtol=tolerance, atol=tolerance / 4, err_msg=column
        )


@pytest.fixture
def checkpoints_written(tmp_path, monkeypatch):
    """Works in a copy of `stored`. A run that began afresh would write several checkpoints."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    written, replace = [], os.replace

    def count(source, target):
        written.extend([target] if Path(target).suffix == ".checkpoint" else [])
        replace(source, target)

    monkeypatch.setattr(os, "replace", count)
    return written


@pytest.mark.parametrize("name", CASES)
def test_a_model_gives_the_same_estimates_also_when_saved_again(name, tmp_path):
    case, model = CASES[name], load(name)
    pdanse.save(tmp_path / "again.model", model)
    for each in (model, pdanse.load(tmp_path / "again.model", sensor=case.sensor)):
        assert_as_released(name, cases.filtered(case, each), FILTERING)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_the_first_files_of_format_1_give_the_same_estimates(method):
    model = pdanse.load(FIRST_FILES / f"version1-{method}.model", sensor=pdanse.sensors.cubic(2))
    stored = json.loads((FIRST_FILES / f"version1-{method}.json").read_text())
    estimate = pdanse.filter(jax.random.key(0), model, np.array(stored["y"]))
    np.testing.assert_allclose(estimate.mean, stored["mean"], atol=1e-3)
    np.testing.assert_allclose(estimate.cov, stored["cov"], atol=1e-4)


def test_a_model_shows_its_sensor_and_method():
    model = load("everything")
    assert_as_released("everything", {"noise_var": model.sensor.noise_var}, 1e-6)
    assert (model.sensor.h, model.sensor.angles, model.sensor.dof) == (cases.seen_from, (1,), 4)
    assert isinstance(model.method, pdanse.Method)
    assert (model.method.cell, model.method.hidden_size, model.method.steps) == ("lstm", 8, 96)


def test_a_model_forecasts_and_steps_as_before():
    case, model = CASES["default"], load("default")
    assert_as_released("default", cases.forecast(case, model), FILTERING)
    carry, means = pdanse.init(model), []
    for measurement in cases.first_sequence(case)["y"]:
        carry, estimate = pdanse.step(jax.random.key(1), model, carry, measurement)
        means.append(estimate.mean)
    assert_as_released("default", {"mean": np.array(means)}, FILTERING)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.resumed])
def test_a_checkpoint_resumes_from_the_same_call(name, checkpoints_written):
    model, history, interrupted = cases.fit(CASES[name], f"{name}.checkpoint")
    assert len(checkpoints_written) == 1 and interrupted is False
    assert history._fields == ("step", "train_loss", "validation_loss", "skipped")
    assert model.method == load(name).method
    assert_as_released(name, history._asdict() | cases.filtered(CASES[name], model), TRAINING)


def test_a_model_from_the_command_line_gives_the_same_output(monkeypatch):
    monkeypatch.chdir(STORED)
    assert_table_as_released(cases.command(cases.FILTER_COMMAND), FILTERING)
    scores = json.loads(cases.command("evaluate command.model log.csv --json"))
    for name, released in json.loads(Path("command.json").read_text()).items():
        assert name in scores
        if name != "warnings":
            assert scores[name] == pytest.approx(released, rel=FILTERING, abs=FILTERING), name


def test_the_same_command_resumes_its_checkpoint(checkpoints_written):
    os.remove("command.model")
    cases.command(cases.FIT_COMMAND)
    assert len(checkpoints_written) == 1
    assert_table_as_released(cases.command(cases.FILTER_COMMAND), TRAINING)
