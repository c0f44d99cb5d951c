"""Store a training run, and take it up again. `docs/model-file.md` describes the format."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._core.model import Model, Params, Scaling
from .._storage import probes, tensor_file
from .._storage.tensor_file import PathLike
from .steps import TrainState
from .windows import Recordings

_KIND = "pdanse-jax checkpoint"
VERSION = 2
_FORMAT_1_FIELDS = frozenset(
    """
    cell hidden_size num_layers head_size feedback covariance update proposal_iterations
    num_particles filter_particles recovery bound label_weight label_warmup fresh_noise
    supervised_only anchoring gap_fraction steps batch_size window truncation learning_rate
    weight_decay schedule averaging validation_fraction
    """.split()  # noqa: SIM905
)
_Optimised = tuple[Params, optax.OptState]


class Run(NamedTuple):
    """Everything that the run needs to go on as if unbroken."""

    state: TrainState
    best: Params
    records: list[list[float]]


class _Arrays(TypedDict):
    state: TrainState
    best: Params
    scaling: Scaling


class Identity(NamedTuple):
    """Tells one run from another, so that a checkpoint is never resumed into the wrong one."""

    version: int
    fingerprint: str
    optimizer: list[float]  # what the user's optimiser does to a made-up run; empty if none


def stored_version(path: PathLike | None) -> int:
    """The format of the run: that of the file at `path`, or the newest if there is none yet."""
    if path is None:
        return VERSION
    if not os.path.exists(path):
        folder = Path(path).resolve().parent
        if not folder.is_dir():
            raise FileNotFoundError(f"cannot write {path}: the folder {folder} does not exist")
        return VERSION
    return tensor_file.version(path, _KIND, VERSION)


def fingerprint(
    version: int, seed: list[int], model: Model, data: Recordings, *others: object
) -> str:
    """`others` are `state_range`, and then the arguments of `fit` that format 1 did not have."""
    sensor, method, design = model.sensor, asdict(model.method), model.design
    if version == 1:
        method = {name: value for name, value in method.items() if name in _FORMAT_1_FIELDS}
    settings: list[object] = [seed, method, [design.by_component, design.learned_noise]]
    settings += [sensor.angles, sensor.state_angles, sensor.dof]
    settings += [] if model.grid is None else [asdict(model.grid)]
    arrays = tensor_file.named_leaves((data.rows, data.states, data.lengths, sensor, *others))
    return tensor_file.digest(json.dumps(settings), jax.tree.map(np.asarray, arrays))


def optimizer_trace(optimizer: optax.GradientTransformation, model: Model) -> list[float]:
    """An optimiser is only functions, so it is known by how far it moves the weights."""
    assert model.method.steps is not None
    steps, extended = min(model.method.steps, 10_000), optax.with_extra_args_support(optimizer)

    def step(state: _Optimised, index: jax.Array) -> tuple[_Optimised, jax.Array]:
        def value_fn(params: Params) -> jax.Array:
            leaves = jax.tree.leaves(params)
            return sum(jnp.sum((leaf - 1) ** 2) for leaf in leaves) * (1.5 + jnp.cos(index)) / 100

        value, gradient = jax.value_and_grad(value_fn)(state[0])
        updates, inner = extended.update(
            gradient, state[1], state[0], value=value, grad=gradient, value_fn=value_fn
        )
        return (state[0], inner), optax.tree.norm(updates)

    params = jax.tree.map(lambda leaf: jnp.full_like(leaf, 0.5), model.params)
    moves = jax.jit(lambda p: jax.lax.scan(step, (p, extended.init(p)), jnp.arange(steps))[1])(
        params
    )
    return [float(part.sum()) for part in np.array_split(np.nan_to_num(moves), 8)]


def write(path: PathLike, run: Run, model: Model, identity: Identity) -> None:
    arrays = tensor_file.named_leaves(_arrays(run, model)) | probes.record(
        model.sensor, model.scaling
    )
    header = {
        "fingerprint": identity.fingerprint,
        "records": run.records,
        "optimizer": identity.optimizer,
    }
    tensor_file.write(path, _KIND, identity.version, header, arrays)


def resume(path: PathLike, fresh: Run, model: Model, identity: Identity) -> tuple[Run, Model]:
    """The stored run, and `model` in the units that its weights were trained in."""
    header, arrays = tensor_file.read(path, _KIND, VERSION)
    advice = "Repeat that run's arguments to resume it, or choose another checkpoint path"
    if header["fingerprint"] != identity.fingerprint or not probes.match(
        model.sensor, model.scaling, arrays
    ):
        raise ValueError(f"{path} is from a run with other data, key, sensor or settings. {advice}")
    try:
        stored = tensor_file.fill(_arrays(fresh, model), arrays)
        # The first release did not record its optimiser.
        trace = header.get("optimizer", identity.optimizer)
        if len(trace) != len(identity.optimizer) or not np.allclose(
            trace, identity.optimizer, rtol=1e-3, atol=0
        ):
            raise ValueError("it moves the weights differently")
    except ValueError as error:
        raise ValueError(f"{path} is from a run with another optimiser. {advice}") from error
    run = Run(stored["state"], stored["best"], header["records"])
    return run, Model(model.params, stored["scaling"], model.sensor, model.design)


def _arrays(run: Run, model: Model) -> _Arrays:
    return {"state": run.state, "best": run.best, "scaling": model.scaling}
