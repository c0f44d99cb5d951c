import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import pdanse_jax as pdanse
from pdanse_jax._core.method import sized
from pdanse_jax._core.model import Design, Scaling
from pdanse_jax._recurrent.prediction import initial_params

# Compiling is most of the suite's time. These flags shorten it, and the second exists only in
# older versions. Processes that the tests start inherit them.
QUICK_COMPILING = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    QUICK_COMPILING.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILING))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def untrained():
    """Builds a small model with random weights, which spares the compiling of a training step."""

    def build(sensor, channels, method="default", *, inputs=0, context=None, **changes):
        sizes = {"hidden_size": 8, "head_size": 8, "steps": 10, "motion": False}
        size, method = sensor.state_dim, pdanse.Method.named(method, **sizes | changes)
        scaling = Scaling(
            y_centre=np.linspace(-1, 1, channels),
            y_scale=np.linspace(2, 3, channels),
            y_limit=np.full(channels, 1e4),
            state_centre=np.linspace(0.5, -0.5, size),
            state_scale=np.linspace(1, 2, size),
            state_obscurity=np.zeros(size),
            state_clarity=np.zeros(size),
            input_centre=np.zeros(inputs),
            input_scale=np.ones(inputs),
            longest_gap=25,
            context=context,
        )
        scaling = jax.tree.map(lambda part: np.asarray(part, np.float32), scaling)
        model = pdanse.Model({}, scaling, sensor, Design(sized(method, size, False), False, False))
        shapes = jax.eval_shape(initial_params, jax.random.key(0), model)
        rng = np.random.default_rng(0)

        def weights(leaf):
            return rng.normal(0, 0.2 if leaf.ndim == 2 else 0.03, leaf.shape).astype(np.float32)

        return replace(model, params=jax.tree.map(weights, shapes))

    return build


@pytest.fixture(scope="session")
def python():
    """Starts Python in a new process, for whatever needs other global settings or gets killed."""

    def start(*arguments, cwd=None, **environment):
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | environment,
            cwd=cwd,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


@pytest.fixture(scope="session")
def finish():
    """The output of a process, which must end well."""

    def wait(process):
        try:
            output = process.communicate(timeout=900)[0]
        finally:
            process.kill()
        assert process.returncode == 0, output
        return output

    return wait
