"""This library's side, through the calls that a user makes."""

import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import pdanse_jax as pdanse

from ..harness.workers import Sample, Turn
from ..plan import Plan, Recording, Trained
from .compile_clock import clocked, compile_seconds
from .fixtures import load_model, named_method
from .program_size import program_bytes
from .simulated_data import Data, read
from .timing import latencies

if TYPE_CHECKING:  # the first release, which runs this module too, keeps it elsewhere
    from pdanse_jax._inference.carry import Carry

# A multiply and an add for each weight: once forwards, and twice backwards.
_FLOP_PER_WEIGHT = 6


def training(plan: Plan, configured: bool) -> Turn:
    """A step's time is the difference of two fits, which cancels the work done once in each."""
    if configured:
        pdanse.configure()
    data, warm = read(plan.train.path(plan.scratch)), False

    def fit(steps: int) -> tuple[Sample, pdanse.FitResult]:
        return clocked(lambda: _fit(data, method="paper", batch_size=plan.batch_size, steps=steps))

    def turn() -> Sample:
        nonlocal warm
        short, result = fit(1)
        if not warm:
            warm = True
            leaves = jax.tree.leaves(result.model.params)
            weights = sum(leaf.size for leaf in leaves if leaf.ndim == 2)
            flop = _FLOP_PER_WEIGHT * weights * plan.batch_size * plan.train.length
            return {"compile_seconds": short["compile_seconds"], "flop": flop}
        long, longer = fit(1 + plan.timed_steps)
        running = [run["seconds"] - run["compile_seconds"] for run in (short, long)]
        return {
            "seconds": (running[1] - running[0]) / plan.timed_steps,
            "short_fit_seconds": short["seconds"],
            "long_fit_seconds": long["seconds"],
            "validations": len(longer.history.step) - len(result.history.step),
        }

    return turn


def filtering(
    scratch: Path,
    trained: Trained,
    recording: Recording,
    configured: bool,
    num_particles: int | None = None,
) -> Turn:
    if configured:
        pdanse.configure()
    key, model = jax.random.key(1), load_model(scratch, trained)
    data = read(recording.path(scratch))
    run = partial(pdanse.filter, noise_var=data.noise_var, num_particles=num_particles)

    def turn() -> Sample:
        sample, estimate = clocked(partial(run, key, model, data.y))
        return sample | {
            "nmse_db": float(data.nmse_db(estimate.mean).mean()),
            "array_bytes": sum(array.nbytes for array in jax.tree.leaves((data.y, estimate))),
        }

    return turn


def online(plan: Plan, trained: Trained) -> Turn:
    pdanse.configure()
    data = read(plan.test.path(plan.scratch))
    key, model = jax.random.key(1), load_model(plan.scratch, trained, data.noise_var[0].item())

    def step(carry: "Carry", y: np.ndarray) -> "Carry":
        carry, estimate = pdanse.step(key, model, carry, y)
        estimate.mean.block_until_ready()
        return carry

    def turn() -> Sample:
        whole, each = clocked(lambda: latencies(step, pdanse.init(model), data.y[0]))
        return whole | each

    return turn


def cold_start(plan: Plan, method: str) -> Turn:
    def turn() -> Sample:
        pdanse.configure()
        train, test = (read(part.path(plan.scratch)) for part in (plan.train, plan.test))
        model = _fit(train, method=named_method(method), steps=plan.cold_start_steps).model
        estimate = pdanse.filter(jax.random.key(1), model, test.y, noise_var=test.noise_var)
        nmse = float(test.nmse_db(estimate.mean).mean())
        return {"nmse_db": nmse, "compile_seconds": compile_seconds()}

    return turn


def smoother_fit(plan: Plan, smoother: bool) -> Turn:
    pdanse.configure()
    data = read(plan.train.path(plan.scratch))
    method = pdanse.Method(motion=False, steps=plan.smoother_steps)

    def turn() -> Sample:
        sample, result = clocked(lambda: _fit(data, method=method, smoother=smoother))
        pdanse.save(plan.smoother_path, result.model)
        return sample

    return turn


def smoother_run(plan: Plan, name: str) -> Turn:
    pdanse.configure()
    data = read(plan.test.path(plan.scratch))
    model = pdanse.load(plan.smoother_path, sensor=pdanse.sensors.cubic())
    run = partial(getattr(pdanse, name), jax.random.key(1), model, data.y, noise_var=data.noise_var)
    return lambda: clocked(run)[0]


def smoother_memory(path: Path, length: int) -> Turn:
    model = pdanse.load(path, sensor=pdanse.sensors.cubic(noise_var=1.0))

    def needed(steps: int) -> int:
        y = jax.ShapeDtypeStruct((steps, 3), np.float32)
        return program_bytes(jax.jit(pdanse.smooth).lower(jax.random.key(1), model, y).compile())

    return lambda: {"short_bytes": needed(length // 10), "long_bytes": needed(length)}


def bootstrap(path: Path, num_particles: int) -> Turn:
    pdanse.configure()
    data = read(path)
    run = partial(
        pdanse.baselines.particle_filter,
        jax.random.key(1),
        pdanse.systems.lorenz63(),
        pdanse.sensors.cubic(),
        data.y,
        noise_var=data.noise_var,
        num_particles=num_particles,
    )

    def turn() -> Sample:
        sample, estimate = clocked(run)
        return sample | {"nmse_db": float(np.median(data.nmse_db(estimate.mean)))}

    return turn


def _fit(data: Data, **options: Any) -> pdanse.FitResult:
    key, sensor = jax.random.key(0), pdanse.sensors.cubic()
    with warnings.catch_warnings(action="ignore", category=pdanse.FilterWarning):
        return pdanse.fit(key, sensor, data.y, noise_var=data.noise_var, progress=False, **options)
