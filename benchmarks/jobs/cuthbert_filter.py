"""cuthbert's bootstrap filter, under `jit`, with our transition and our outputs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic
from jax import Array

import pdanse_jax as pdanse

from ..harness.workers import Sample, Turn
from .compile_clock import compile_seconds
from .simulated_data import read
from .timing import fastest, timed


def bootstrap(path: Path, num_particles: int) -> Turn:
    data = read(path)
    jobs = jax.random.split(jax.random.key(1), len(data.y)), data.y, data.noise_var[:, 0, 0]
    one = partial(_filter, num_particles)

    def run(mapped: Callable[..., tuple[Array, ...]]) -> tuple[Array, ...]:
        return jax.block_until_ready(mapped(jobs))

    side_by_side, in_turn = jax.jit(jax.vmap(one)), jax.jit(partial(jax.lax.map, one))
    best = fastest([partial(run, side_by_side), partial(run, in_turn)])

    def turn() -> Sample:
        seconds, outputs = timed(best)
        nmse = float(np.median(data.nmse_db(np.asarray(outputs[0]))))
        return {"seconds": seconds, "nmse_db": nmse, "compile_seconds": compile_seconds()}

    return turn


def _filter(count: int, job: tuple[Array, Array, Array]) -> tuple[Array, ...]:
    key, y, noise_var = job
    system = pdanse.systems.lorenz63()

    def propagate(key: Array, state: Array, inputs: tuple[Array, Array]) -> Array:
        # cuthbert propagates before every measurement, but the first one is of the initial state.
        return jnp.where(inputs[1], state, system.transition(key, state))

    def log_potential(_: Array, state: Array, inputs: tuple[Array, Array]) -> Array:
        return (
            -jnp.sum((inputs[0] - state**3) ** 2 / noise_var + jnp.log(2 * np.pi * noise_var)) / 2
        )

    inference = particle_filter.build_filter(
        system.initial, propagate, log_potential, count, systematic.resampling
    )
    first_key, later_key = jax.random.split(key)
    first = inference.init_prepare(key=first_key)
    states = cuthbert.filter(inference, (y, jnp.arange(len(y)) == 0), first, key=later_key)
    particles, weights = states.particles[1:], jax.nn.softmax(states.log_weights[1:])
    return (
        *_moments(particles, weights),
        *_moments(particles, jnp.full_like(weights, 1 / count)),
        1 / jnp.sum(weights**2, axis=1),
        jnp.diff(states.log_normalizing_constant),
    )


def _moments(particles: Array, weights: Array) -> tuple[Array, Array]:
    mean = jnp.einsum("tp,tpi->ti", weights, particles)
    deviations = particles - mean[:, None]
    return mean, (deviations * weights[..., None]).mT @ deviations
