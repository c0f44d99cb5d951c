import runpy
import time
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pytest

import pdanse_jax as pdanse
from pdanse_jax._training import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
SCRIPT = """
import sys, jax, numpy as np, pdanse_jax as pdanse

def train(checkpoint, sensor=pdanse.sensors.cubic(1, 0.1), seed=0, steps=1500, **more):
    y = np.random.default_rng(0).normal(size=(20, 20, 1)).cumsum(1)
    method = pdanse.Method.named("paper", hidden_size=8, head_size=8, num_layers=1, steps=steps)
    options = {"method": method, "checkpoint": checkpoint, "state_range": (-2, 2)}
    return pdanse.fit(jax.random.key(seed), sensor, y, **options, **more)

if __name__ == "__main__":
    train(sys.argv[1])
"""


@pytest.fixture
def train(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    return runpy.run_path(str(tmp_path / "train.py"))["train"]


def test_a_killed_run_resumes_to_the_same_weights(train, python, tmp_path, monkeypatch):
    path = tmp_path / "run.checkpoint"
    with python(tmp_path / "train.py", path) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        assert path.exists(), process.stdout.read()

    written, write = [], checkpoints.write
    monkeypatch.setattr(checkpoints, "write", lambda *run: written.append(write(*run)))
    resumed, unbroken = train(path), train(None)
    assert 0 < len(written) < len(unbroken.history.step)
    chex.assert_trees_all_equal(resumed.model.params, unbroken.model.params)
    chex.assert_trees_all_equal(resumed.history, unbroken.history)

    for other in ({"seed": 1}, {"steps": 10}, {"sensor": pdanse.sensors.rectified(1, 0.1)}):
        with pytest.raises(ValueError, match="other data, key, sensor or settings"):
            train(path, **other)


def test_ctrl_c_keeps_the_best_model_so_far(train, tmp_path, monkeypatch):
    runs = []

    def interrupt(path, run, *_):
        runs.append(run)
        if len(runs) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "write", interrupt)
    model, history, interrupted = train(tmp_path / "run.checkpoint")
    assert interrupted and len(history.step) == 3
    best = runs[np.argmin(history.validation_loss)].state.averaged
    chex.assert_trees_all_equal(jax.device_get(model.params), best)


def test_another_optimiser_is_refused(train, tmp_path):
    path = tmp_path / "run.checkpoint"
    first = train(path, steps=96, optimizer=optax.adam(1e-3))
    again = train(path, steps=96, optimizer=optax.adam(1e-3))
    chex.assert_trees_all_equal(again.model.params, first.model.params)
    for other in (optax.adam(2e-3), optax.sgd(1e-3), None):
        with pytest.raises(ValueError, match="another optimiser"):
            train(path, steps=96, optimizer=other)


def test_a_missing_folder_is_found_before_any_work(train, tmp_path):
    def unreachable(state):
        raise AssertionError("h was called")

    with pytest.raises(FileNotFoundError, match="does not exist"):
        train(tmp_path / "absent" / "run.checkpoint", pdanse.Sensor(unreachable, 1, 1.0))


def test_a_checkpoint_of_format_version_1_resumes(train, tmp_path):
    stored = Path(__file__).parents[1] / "data" / "version1.checkpoint"
    (tmp_path / "run.checkpoint").write_bytes(stored.read_bytes())
    history = train(tmp_path / "run.checkpoint", steps=96).history
    # The stored run had taken 32 steps, and its validation loss was then overwritten with this.
    assert history.step.tolist() == [32, 64, 96] and history.validation_loss[0] == 1234.5
