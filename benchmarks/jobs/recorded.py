"""A default `fit` on a public recording, by today's package or the first release."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import jax

import pdanse_jax as pdanse
from experiments.harness import recordings

from ..harness.workers import Sample, Turn
from .compile_clock import clocked


def fitting(name: str, data: Path) -> Turn:
    pdanse.configure()
    warnings.simplefilter("ignore", pdanse.FilterWarning)
    sensor, runs, *_ = recordings.load(name, data)
    given: dict[str, Any] = {
        option: [getattr(run, option) for run in runs]
        for option in ("y", "dt", "inputs", "context")
        if getattr(runs[0], option) is not None
        and option in inspect.signature(pdanse.fit).parameters
    }

    def turn() -> Sample:
        return clocked(lambda: pdanse.fit(jax.random.key(0), sensor, progress=False, **given))[0]

    return turn
