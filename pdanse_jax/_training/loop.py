"""The host side of training: feed batches, validate, keep the best weights, write checkpoints."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from rich.console import Console
from rich.progress import Progress

from .._arrays import sharding
from .._core.model import Model
from .._storage import tensor_file
from . import checkpoints, schedule, steps
from .checkpoints import Run
from .objective import Batch
from .validation import Validation, validate

_MOST_SKIPPED_IN_A_ROW = 50
_STEPS_PER_DISPATCH = 32
_BYTES_PER_DISPATCH = 2**26
_VALIDATIONS = 12


class History(NamedTuple):
    """One entry for each validation. Losses are in nats per time step."""

    step: np.ndarray
    train_loss: np.ndarray
    validation_loss: np.ndarray
    skipped: np.ndarray  # optimiser steps so far whose gradient was not finite


class Trained(NamedTuple):
    model: Model
    history: History
    interrupted: bool
    validation: Validation  # of that model
    held_out: Batch


def train(
    key: Array,
    model: Model,
    sample: Callable[[int], Batch],
    validation: Batch,
    *,
    optimizer: optax.GradientTransformation,
    dispatch: steps.Dispatch,
    mesh: Mesh,
    checkpoint: tensor_file.PathLike | None,
    identity: checkpoints.Identity | None,
    progress: bool,
    open_ended: bool,
) -> Trained:
    """Train, and return the model with the best validation loss.

    `sample(i)` is the i-th batch of windows. It depends on i alone, which makes a run resumable.
    """
    method, first = model.method, sample(0)
    assert method.steps is not None
    pieces = -(-len(first.weight) // (method.truncation or len(first.weight)))
    batch_bytes = sum(part.nbytes for part in jax.tree.leaves(first))
    windows = max(1, min(_STEPS_PER_DISPATCH // pieces, _BYTES_PER_DISPATCH // batch_bytes))
    stride = windows * pieces
    validations = 10 * _VALIDATIONS if method.schedule == "paper" else _VALIDATIONS
    interval = stride * max(1, round(method.steps / validations / stride))

    state = jax.device_get(jax.jit(steps.initial_state, static_argnums=1)(model.params, optimizer))
    run = Run(state, state.params, [])
    if checkpoint and identity and os.path.exists(checkpoint):
        run, model = checkpoints.resume(checkpoint, run, model, identity)
    validate.compile_ahead(key, replace(model, params=run.best), validation)
    state, fixed, key_data = sharding.place(
        (run.state, replace(model, params={}), jax.random.key_data(key)), mesh
    )

    interrupted, done = False, int(run.state.step)
    try:
        with Progress(
            console=Console(stderr=True),
            disable=not progress,
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task("Training", total=method.steps, completed=done)
            while done < method.steps and not schedule.has_stalled(
                method, run.records, open_ended=open_ended
            ):
                losses, counts = [], []
                for start in range(done, min(done + interval, method.steps), stride):
                    batches = _stacked(
                        [sample(start // pieces + i) for i in range(windows)], pieces, mesh.size
                    )
                    batches = sharding.place(batches, mesh, sharding.split_last(batches))
                    # The batches above were made while the last dispatch ran.
                    _check_progress(state)
                    bar.update(task, completed=start)
                    counts.append(min(stride, method.steps - start))
                    state, loss = dispatch(state, fixed, batches, key_data, np.int32(counts[-1]))
                    losses.append(loss)
                _check_progress(state)
                train_loss = np.average(sharding.fetch(losses), weights=counts)
                run = _validated(key, model, run, sharding.fetch(state), train_loss, validation)
                done = int(run.state.step)
                bar.update(task, description=f"Training (validation loss {run.records[-1][2]:.4g})")
                if checkpoint and identity and jax.process_index() == 0:
                    checkpoints.write(checkpoint, run, model, identity)
    except KeyboardInterrupt:
        if not run.records:
            raise
        interrupted = True

    step, train_losses, validation_losses, skipped = np.array(run.records).T
    if not np.isfinite(validation_losses).any():
        raise FloatingPointError(f"the validation loss was never finite. {_LIKELY_CAUSES}")
    history = History(step.astype(int), train_losses, validation_losses, skipped.astype(int))
    model = replace(model, params=run.best)
    return Trained(model, history, interrupted, validate(key, model, validation), validation)


_LIKELY_CAUSES = (
    "Most likely h or its derivative is not finite where the particles go (a square root, "
    "logarithm, norm or division at zero), or the noise variance is far too small, or the "
    "learning rate is too large"
)


def _check_progress(state: steps.TrainState) -> None:
    step, in_a_row = sharding.fetch((state.step, state.skipped_in_a_row))
    if in_a_row >= _MOST_SKIPPED_IN_A_ROW or 0 < step == in_a_row:
        raise FloatingPointError(
            f"training stopped at step {step}: the gradient was not finite {in_a_row} times in a "
            f"row. {_LIKELY_CAUSES}"
        )


def _stacked(batches: list[Batch], pieces: int, devices: int) -> Batch:
    """(windows, pieces, T, ..., B), padded with weightless copies to divide evenly."""

    def stack(*parts: np.ndarray, mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
        array = np.stack(parts)
        padding = [(0, 0)] * array.ndim
        padding[1], padding[-1] = (0, -array.shape[1] % pieces), (0, -array.shape[-1] % devices)
        if padding[1][1] or padding[-1][1]:
            array = np.pad(array, padding, mode)
        return array.reshape(len(array), pieces, -1, *array.shape[2:])

    weight = stack(*(batch.weight for batch in batches), mode="constant")
    return jax.tree.map(stack, *batches)._replace(weight=weight)


def _validated(
    key: Array,
    model: Model,
    run: Run,
    state: steps.TrainState,
    train_loss: float,
    validation: Batch,
) -> Run:
    loss = float(validate(key, replace(model, params=state.averaged), validation)[0])
    earlier = [record[2] for record in run.records if np.isfinite(record[2])]
    best = state.averaged if loss < min(earlier, default=np.inf) else run.best
    return Run(
        state, best, [*run.records, [int(state.step), float(train_loss), loss, int(state.skipped)]]
    )
