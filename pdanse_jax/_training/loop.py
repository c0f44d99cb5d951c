"""The host side of training: feed batches, validate, keep the best weights, write checkpoints."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from rich.console import Console
from rich.progress import Progress

from .._arrays import axes, sharding
from .._core.gaussian import Estimate
from .._core.model import Model
from .._recurrent import recursion
from .._storage import tensor_file
from . import checkpoints, objective, steps
from .checkpoints import Run
from .objective import Batch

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


@jax.jit
def validate(key: Array, model: Model, batch: Batch) -> tuple[Array, Estimate]:
    """The loss on held-out windows, and the estimates (T, ..., B)."""
    model = objective.with_learned_noise(model)
    assert model.method.filter_particles is not None
    length, batch_size = batch.weight.shape
    draws = recursion.draws_at(key, jnp.arange(length), model, model.method.filter_particles)
    _, estimate = jax.lax.scan(
        lambda memory, step: recursion.advance(model, memory, *step),
        recursion.blank_memory(model, batch_size),
        (batch.rows, draws),
    )
    loss = objective.weighted_loss(model, batch, estimate.prior, estimate.log_likelihood, draws)
    return loss, jax.vmap(axes.with_full_covariances)(estimate)


def train(
    key: Array,
    model: Model,
    sample: Callable[[int], Batch],
    validation: Batch,
    *,
    optimizer: optax.GradientTransformation,
    mesh: Mesh,
    checkpoint: tensor_file.PathLike | None,
    fingerprint: str,
    progress: bool,
) -> tuple[Model, History, bool]:
    """The best model, the history and whether the run was interrupted.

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
    if checkpoint is not None and os.path.exists(checkpoint):
        run, model = checkpoints.resume(checkpoint, run, model, fingerprint)
    dispatch = steps.make_dispatch(optimizer, mesh)
    state, fixed, key_data = sharding.place(
        (run.state, replace(model, params={}), jax.random.key_data(key)), mesh
    )

    interrupted, done = False, int(run.state.step)
    try:
        with Progress(console=Console(stderr=True), disable=not progress, transient=True) as bar:
            task = bar.add_task("Training", total=method.steps, completed=done)
            while done < method.steps and not _has_stalled(model, run.records):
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
                if checkpoint is not None and jax.process_index() == 0:
                    checkpoints.write(checkpoint, run, model, fingerprint)
    except KeyboardInterrupt:
        if not run.records:
            raise
        interrupted = True

    step, train_losses, validation_losses, skipped = np.array(run.records).T
    if not np.isfinite(validation_losses).any():
        raise FloatingPointError(f"the validation loss was never finite. {_LIKELY_CAUSES}")
    history = History(step.astype(int), train_losses, validation_losses, skipped.astype(int))
    return replace(model, params=run.best), history, interrupted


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

    def stack(*parts: np.ndarray, mode: Any = "edge") -> np.ndarray:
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


def _has_stalled(model: Model, records: list[list[float]]) -> bool:
    """The paper's early stopping: only after a third of the schedule."""
    if model.method.schedule != "paper" or not records:
        return False
    assert model.method.steps is not None
    best_step, step = min(records, key=lambda record: record[2])[0], records[-1][0]
    return step >= model.method.steps / 3 and step - best_step > model.method.steps / 10
