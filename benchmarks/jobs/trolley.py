"""This library's side on the simulated trolley."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax._inference.carry import Carry

from ..harness.workers import Sample, Turn
from .beacons import NOISE_VAR, Trolley, position_error
from .compile_clock import clocked
from .timing import latencies


def fitting(trolley: Trolley, steps: int | None, path: Path | None) -> Turn:
    pdanse.configure()
    warnings.simplefilter("ignore", pdanse.FilterWarning)
    y = trolley.simulate(0)[1]
    fit = partial(pdanse.fit, jax.random.key(0), _sensor(trolley), y, steps=steps, progress=False)

    def turn() -> Sample:
        sample, result = clocked(fit)
        if path is not None:
            pdanse.save(path, result.model)
        return sample

    return turn


def online(trolley: Trolley, path: Path) -> Turn:
    pdanse.configure()
    key, model = jax.random.key(1), pdanse.load(path, sensor=_sensor(trolley))
    y = trolley.simulate(1)[1][0]

    def step(carry: Carry, y: np.ndarray) -> Carry:
        carry, estimate = pdanse.step(key, model, carry, y)
        estimate.mean.block_until_ready()
        return carry

    def turn() -> Sample:
        whole, each = clocked(lambda: latencies(step, pdanse.init(model), y))
        return whole | each

    return turn


def batch(trolley: Trolley, path: Path, function: str) -> Turn:
    """`function` is "filter" or "smooth"."""
    pdanse.configure()
    key, model = jax.random.key(1), pdanse.load(path, sensor=_sensor(trolley))
    (states,), (y,) = trolley.simulate(1)

    def turn() -> Sample:
        sample, estimate = clocked(partial(getattr(pdanse, function), key, model, y))
        return sample | {"rmse": position_error(states, estimate.mean)}

    return turn


def _sensor(trolley: Trolley) -> pdanse.Sensor:
    ranges: Callable[..., Any] = partial(trolley.ranges, xp=jnp)
    return pdanse.Sensor(ranges, 3, NOISE_VAR, state_angles=(2,))
