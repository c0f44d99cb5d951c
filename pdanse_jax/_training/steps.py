"""Jitted optimiser steps, many to a dispatch, data-parallel over a mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from .._arrays import sharding
from .._core.compiling import jit_small_matrices
from .._core.model import Model, Params
from .._inference.engines import Memory, engine
from . import objective
from .objective import Batch

# What the backward pass keeps of this many windows still fits a CPU's cache.
_CPU_WINDOWS = 16

Tree = TypeVar("Tree")


class TrainState(NamedTuple):
    params: Params
    averaged: Params
    optimizer: optax.OptState
    step: Array
    skipped: Array  # steps whose gradient was not finite
    skipped_in_a_row: Array


Dispatch = Callable[[TrainState, Model, Batch, Array, ArrayLike], tuple[TrainState, Array]]


def initial_state(params: Params, optimizer: optax.GradientTransformation) -> TrainState:
    zero = jnp.zeros((), jnp.int32)
    return TrainState(params, params, optimizer.init(params), zero, zero, zero)


def make_dispatch(optimizer: optax.GradientTransformation, mesh: Mesh) -> Dispatch:
    """A function that takes `count` steps on `batches` (windows, pieces, T, ..., B).

    Each piece of a window is one optimiser step, and the filter's memory runs on to the next.
    It returns the new state and the mean loss.
    """

    on_cpu = sharding.is_cpu(mesh)

    def on_device(
        state: TrainState, model: Model, batches: Batch, key_data: Array, count: ArrayLike
    ) -> tuple[TrainState, Array]:
        method, num_particles = model.method, model.method.num_particles
        assert method.steps is not None and num_particles is not None
        _, pieces, length, batch_size = batches.weight.shape
        key = jax.random.wrap_key_data(key_data)
        memory_span = max(method.averaging * method.steps, 1)

        def step(
            i: Array, carry: tuple[TrainState, Memory, Array]
        ) -> tuple[TrainState, Memory, Array]:
            state, memory, loss_sum = carry
            batch = jax.tree.map(lambda part: part[i // pieces, i % pieces], batches)
            draws = engine(model).draws_at(
                jax.random.fold_in(key, state.step), jnp.arange(length), model, num_particles
            )

            arguments = memory, batch._replace(weight=pieces * batch.weight)

            def value_fn(params: Params) -> Array:  # for optimisers that search along a line
                value = _loss(params, model, draws, i % pieces == 0, *arguments)[0]
                return jax.lax.psum(value, sharding.AXIS)

            value, memory, gradient = _in_parts(
                partial(_gradient, replace(model, params=state.params), draws, i % pieces == 0),
                arguments,
                _CPU_WINDOWS if on_cpu and objective.is_open_loop(method) else batch_size,
            )
            value, gradient = jax.lax.psum((value, gradient), sharding.AXIS)
            finite = jnp.isfinite(
                value + sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient))
            )
            updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
                gradient,
                state.optimizer,
                state.params,
                value=value,
                grad=gradient,
                value_fn=value_fn,
            )
            params = _choose(finite, optax.apply_updates(state.params, updates), state.params)
            share = 1 / jnp.minimum(memory_span, 1 + state.step / 10)
            state = TrainState(
                params,
                optax.incremental_update(params, state.averaged, share.astype(value.dtype)),
                _choose(finite, optimizer_state, state.optimizer),
                state.step + 1,
                state.skipped + ~finite,
                jnp.where(finite, 0, state.skipped_in_a_row + 1),
            )
            return state, memory, loss_sum + jnp.where(finite, value, 0)

        blank = engine(model).blank_memory(replace(model, params=state.params), batch_size)
        end, _, loss_sum = jax.lax.fori_loop(
            0, count, step, (state, blank, jnp.zeros((), batches.weight.dtype))
        )
        return end, loss_sum / (count - (end.skipped - state.skipped))

    def dispatch(
        state: TrainState, model: Model, batches: Batch, key_data: Array, count: ArrayLike
    ) -> tuple[TrainState, Array]:
        whole = PartitionSpec()
        specs = (whole, whole, sharding.split_last(batches), whole, whole)
        run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
        return run(state, model, batches, key_data, count)

    return jit_small_matrices(dispatch)


def _loss(
    params: Params, model: Model, draws: Array, is_start: Array, memory: Memory, batch: Batch
) -> tuple[Array, Memory]:
    current = replace(model, params=params)
    start = _choose(is_start, objective.start_memory(current, batch), memory)
    return objective.loss(current, start, batch, draws)


def _gradient(
    model: Model, draws: Array, is_start: Array, memory: Memory, batch: Batch
) -> tuple[Array, Memory, Params]:
    (value, end), gradient = jax.value_and_grad(_loss, has_aux=True)(
        model.params, model, draws, is_start, memory, batch
    )
    return value, end, gradient


def _in_parts(
    gradient: Callable[[Memory, Batch], tuple[Array, Memory, Params]],
    arguments: tuple[Memory, Batch],
    most: int,
) -> tuple[Array, Memory, Params]:
    """`gradient(*arguments)`, from equal parts of the batch of at most `most` windows."""
    size = arguments[1].weight.shape[-1]
    width = max(width for width in range(1, most + 1) if size % width == 0)
    if width == size or 2 * width < most:
        return gradient(*arguments)
    parts = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, width), -2, 0), arguments
    )
    values, memory, gradients = jax.lax.map(lambda part: gradient(*part), parts)
    memory = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], size), memory)
    return values.sum(), memory, jax.tree.map(lambda a: a.sum(0), gradients)


def _choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
