"""Store a training run, and take it up again. `docs/model-file.md` describes the format."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.model import Model
from .._storage import probes, tensor_file
from .._storage.tensor_file import PathLike
from .steps import TrainState
from .windows import Recordings

_KIND = "pdanse-jax checkpoint"
_VERSION = 1


class Run(NamedTuple):
    """Everything that the run needs to go on as if unbroken."""

    state: TrainState
    best: Any
    records: list[list[float]]


def fingerprint(seed: list[int], model: Model, data: Recordings, state_range: Any) -> str:
    """Tells one run from another, so that a checkpoint is never resumed into the wrong one."""
    sensor = model.sensor
    settings: list[Any] = [seed, asdict(model.method), model.design[1:]]
    settings += [sensor.angles, sensor.state_angles, sensor.dof]
    arrays = tensor_file.named_leaves((data.rows, data.states, data.lengths, sensor, state_range))
    return tensor_file.digest(json.dumps(settings), jax.tree.map(np.asarray, arrays))


def write(path: PathLike, run: Run, model: Model, fingerprint: str) -> None:
    arrays = tensor_file.named_leaves(_arrays(run, model)) | probes.record(
        model.sensor, model.scaling
    )
    tensor_file.write(
        path, _KIND, _VERSION, {"fingerprint": fingerprint, "records": run.records}, arrays
    )


def resume(path: PathLike, fresh: Run, model: Model, fingerprint: str) -> tuple[Run, Model]:
    """The stored run, and `model` in the units that its weights were trained in."""
    header, arrays = tensor_file.read(path, _KIND, _VERSION)
    advice = "Repeat that run's arguments to resume it, or choose another checkpoint path"
    if header["fingerprint"] != fingerprint or not probes.match(
        model.sensor, model.scaling, arrays
    ):
        raise ValueError(f"{path} is from a run with other data, key, sensor or settings. {advice}")
    try:
        stored = tensor_file.fill(_arrays(fresh, model), arrays)
    except ValueError as error:
        raise ValueError(f"{path} is from a run with another optimiser. {advice}") from error
    run = Run(stored["state"], stored["best"], header["records"])
    return run, Model(model.params, stored["scaling"], model.sensor, model.design)


def _arrays(run: Run, model: Model) -> dict[str, Any]:
    return {"state": run.state, "best": run.best, "scaling": model.scaling}
