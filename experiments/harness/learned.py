"""The one place where the experiments train and run this package's filters."""

import os
import time
import warnings
from dataclasses import asdict
from typing import Any

import jax

import pdanse_jax as pdanse
from pdanse_jax._core.reals import Numbers

from .cells import STAGED, Cell
from .scoring import Scores, keys


def train(
    cell: Cell, sensor: pdanse.Sensor, y: Numbers, states: Numbers | None = None, **given: Any
) -> tuple[pdanse.Model, Scores]:
    """The model, and a record of its training.

    The time includes any compilation. It is CPU time, which other jobs hardly change.
    """
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdanse.FilterWarning)
        result = pdanse.fit(
            keys(cell)[0],
            sensor,
            y,
            states,
            method=cell.method,
            progress=False,
            **_accepted(cell, given),
        )
    if result.interrupted:
        raise KeyboardInterrupt
    model = jax.block_until_ready(result.model)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    record = {
        "resolved_method": asdict(model.method),
        "law": model.design.law,
        "training_seconds": time.process_time() - start,
        "cores": cores,
        "backend": jax.default_backend(),
        "warnings": [str(w.message) for w in caught if w.category is pdanse.FilterWarning],
    }
    if model.noise is not None:
        record |= {"network_gain": model.network_gain, "noise": model.noise._asdict()}
    return model, record


def filter(cell: Cell, model: pdanse.Model, y: Numbers, **given: Any) -> Any:
    return pdanse.filter(keys(cell)[1], model, y, **_accepted(cell, given))


def smooth(cell: Cell, model: pdanse.Model, y: Numbers, **given: Any) -> Any:
    """None for the methods that have no smoother."""
    if not (model.method.motion or model.design.smoother or model.design.law):
        return None
    return pdanse.smooth(keys(cell)[1], model, y, **_accepted(cell, given))


def forecast(cell: Cell, model: pdanse.Model, y: Numbers, horizon: int, **given: Any) -> Any:
    return pdanse.forecast(keys(cell)[1], model, y, horizon, **_accepted(cell, given))


def complaints(
    model: pdanse.Model,
    y: Numbers,
    estimate: pdanse.Estimate | list[pdanse.Estimate],
    context: Numbers | None = None,
) -> list[str]:
    """What a user without the truth would be warned of."""
    return list(pdanse.diagnose(model, y, estimate, context=context).warnings)


def _accepted(cell: Cell, given: dict[str, Any]) -> dict[str, Any]:
    """The paper's methods know nothing of time steps."""
    return {
        name: value
        for name, value in given.items()
        if value is not None and (name != "dt" or cell.filter in STAGED)
    }
