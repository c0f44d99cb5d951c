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
from pdanse_jax._core.model import Design, Scaling, Units
from pdanse_jax._motion import recursion
from pdanse_jax._recurrent.prediction import initial_params

# Compiling is most of the suite's time. These flags shorten it, and the last exists only in
# older versions. Processes that the tests start inherit them.
QUICK_COMPILING = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    QUICK_COMPILING.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILING))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on other workers' cores

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def _floats(tree):
    return jax.tree.map(lambda part: np.asarray(part, jax.numpy.result_type(float)), tree)


def _scaling(channels, centre, scale, inputs, context):
    return Scaling(
        y_centre=np.linspace(-1, 1, channels),
        y_scale=np.linspace(2, 3, channels),
        y_limit=np.full(channels, 1e4),
        state_centre=centre,
        state_scale=scale,
        state_obscurity=np.zeros_like(centre),
        state_clarity=np.zeros_like(centre),
        input_centre=np.zeros(inputs),
        input_scale=np.ones(inputs),
        longest_gap=25,
        context=context,
    )


def _random_weights(shapes, size=0.2):
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda leaf: _floats(rng.normal(0, size if leaf.ndim == 2 else 0.03, leaf.shape)), shapes
    )


@pytest.fixture(scope="session")
def untrained():
    """Builds a small model with random weights, which spares the compiling of a training step."""

    def build(sensor, channels, method="default", *, inputs=0, context=None, **changes):
        sizes = {"hidden_size": 8, "head_size": 8, "steps": 10, "motion": False}
        size, method = sensor.state_dim, pdanse.Method.named(method, **sizes | changes)
        centre, scale = np.linspace(0.5, -0.5, size), np.linspace(1, 2, size)
        scaling = _floats(_scaling(channels, centre, scale, inputs, context))
        model = pdanse.Model({}, scaling, sensor, Design(sized(method, size, False), False, False))
        shapes = jax.eval_shape(initial_params, jax.random.key(0), model)
        return replace(model, params=_random_weights(shapes))

    return build


@pytest.fixture(scope="session")
def knowing():
    """Builds the motion model of a `World`, in units of its own that must not show in results.

    A `network` has small random weights.
    """

    def build(world, sensor, channels, *, inputs=0, context=None, network=False, **changes):
        size, step, slow = sensor.state_dim, world.time_step, world.slow_var is not None
        stated = sensor.noise_var if sensor.noise_cov is None else np.diag(sensor.noise_cov)
        stated, scale = np.broadcast_to(stated, channels), 1.5 * world.spread
        speed = world.speed * step / scale
        slow_var = world.slow_var if slow else np.zeros(channels)
        units = Units(
            time_step=step,
            noise_std=np.sqrt(stated),
            least_var=np.zeros(channels),
            slow_share=slow_var / (slow_var + world.white * stated),
            slow_time=world.time_constant if slow else 0.0,
            parameter_step=np.zeros(0),
            steering_speed=speed,
            velocity_scale=1.3 * speed,
            drift_scale=np.r_[speed, speed / 10],
            resolution=stated.mean() / 4 / scale**2,
            reach=np.full(2 * size + inputs + 1, 4.0),
            num_steps=1000,
            delay=0.0,
            error_factor=np.ones(size),
            error_floor=np.zeros(size),
            network_gain=0.0,
        )
        scaling = _scaling(channels, world.centre - 0.2 * scale, scale, inputs, context)
        method = pdanse.Method(network=network, hidden_size=8, head_size=8, steps=10, **changes)
        design = Design(sized(method, size, False), False, False, slow=slow, network=network)
        model = pdanse.Model({}, _floats(scaling._replace(units=units)), sensor, design)
        shapes = jax.eval_shape(recursion.initial_params, jax.random.key(0), model)
        params = jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)
        params["motion"] |= {
            "state": np.log(world.walk * step**0.5 / scale),
            "velocity": np.log(world.shove * step**1.5 / scale),
            "damping": np.log(world.damping * step),
        }
        params["start"] |= {"mean": np.full(size, 0.2), "width": -np.log([1.5, 1.3]).repeat(size)}
        params["noise"]["white_each"] += np.log(world.white + slow_var / stated)
        params["noise"]["outliers"] -= 16
        params["noise"]["offset"] += world.offset / np.sqrt(stated)
        if network:
            params["network"] = _random_weights(shapes["network"], 0.05)
        return replace(model, params=_floats(params))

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
