"""The motion model's training loss. Arrays are (T, ..., B)."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.model import Model, Params
from .._core.row import Row
from .._update.log_scores import log_density
from . import noise, recursion
from .belief import Memory

_ALIKE = 0.02
_BRISK = -2.0  # log σₓ at which a component crosses its range in fifty steps
_START_SPREAD = 0.5  # of the logarithms of the start's widths
# A filter's error lasts, so a stretch of labels says the same thing again and again. At full weight
# the steering and the sensor's offsets would be fitted to that stretch.
_LABEL_SHARE = 0.02


def trainable(model: Model) -> Model:
    """The model with no gradient for what is held. The network leaves the motion model as fitted,
    so that the filter can fall back on it.
    """
    params: Params = model.params | {"noise": noise.only_learned(model, model.params["noise"])}
    held = {"lead", *("motion", "steering", "coupling") * model.design.network}
    params |= jax.lax.stop_gradient({name: params[name] for name in held & set(params)})
    return model.with_params(params)


def start_memory(model: Model, track: Array) -> Memory:
    """For windows that begin at `track`: a mean (m, B) stacked on variances.

    Where that is NaN, the window begins with its recording.
    """
    blank = recursion.blank_memory(model, track.shape[-1])
    mean, variance = jnp.split(jnp.nan_to_num(track), 2)
    variance = jnp.minimum(4 * variance, model.scaling.state_scale[:, None] ** 2)
    midway = recursion.starting_at(model, blank, Gaussian(mean, linalg.from_diagonal(variance)))
    return jax.tree.map(lambda a, b: linalg.choose(jnp.isnan(track[0]), a, b), blank, midway)


def scores(
    model: Model, memory: Memory, rows: Row, states: Array | None, draws: Array
) -> tuple[Memory, Array, Memory]:
    """The last memory, each step's score (T, B), and each step's memory."""

    def step(memory: Memory, data: tuple[Row, Array | None, Array]) -> tuple[Memory, tuple]:
        row, state, draw = data
        memory, found = recursion.take_step(model, memory, row, draw, training=True)
        return memory, (score(model, memory, found.outcome.log_likelihood, state), memory)

    memory, (each, memories) = jax.lax.scan(step, memory, (rows, states, draws))
    return memory, each, memories


def score(model: Model, memory: Memory, log_likelihood: Array, state: Array | None) -> Array:
    """log p(y | the past), and where there is a label, log p(label | y and the past).

    Labels may differ from the state by an error of learned size: a real sensor's shared error
    looks like one, and the filter must not be bent to explain it.
    """
    method, size = model.method, model.sensor.state_dim
    if method.supervised_only:
        log_likelihood = jnp.zeros_like(log_likelihood)
    if state is None:
        return log_likelihood
    error = jnp.exp(2 * model.params["label_error"]) * model.units.resolution
    cov = linalg.gram(memory.belief.factor[:size]) + linalg.from_diagonal(error[:, None])
    scale = model.scaling.state_scale[:, None]
    posterior = Gaussian(memory.belief.mean[:size], cov * linalg.outer(scale, scale))
    density = log_density(posterior, state, model.sensor.state_angles)
    teaches_network = model.design.network and "slow" not in model.design.learned
    share = 1 if teaches_network or method.supervised_only else _LABEL_SHARE
    return log_likelihood + share * method.label_weight * density


def penalty(model: Model) -> Array:
    """-log of the priors, per measured step.

    In their own units the components are about equally lively. Otherwise one that the sensor sees
    poorly is frozen, with false confidence, and the others make up for it. One that another
    moves needs no life of its own. And one recording does not show how others start: each start
    that is seen narrows the first prior only a little.

    A log holds few samples of a sluggish component, and the likeliest noise is often none. So its
    prior is flat in the variance until that is brisk, and it may be livelier than the others.
    """
    motion = model.params["motion"]
    liveliness = jnp.logaddexp(2 * motion["state"], 2 * motion["velocity"]) / 2
    is_free = True if model.units.coupling is None else ~model.units.coupling.any(1)
    is_sluggish = model.units.is_sluggish
    peers = jnp.logical_and(is_free, ~is_sluggish)
    excess = jnp.sum(liveliness[:, None] - liveliness[None], 1, where=peers[None])
    excess /= jnp.maximum(peers.sum(), 1)
    unlike = jnp.sum(jnp.where(is_sluggish, jnp.minimum(excess, 0), excess) ** 2, where=is_free) / 2
    stillness = -2 * jnp.sum(jnp.minimum(motion["state"], _BRISK), where=is_sluggish)
    steps, steering = model.units.num_steps, jnp.sum(model.params.get("steering", 0.0) ** 2) / 2
    start = jnp.sum((model.params["start"]["width"] / _START_SPREAD) ** 2) / 2
    sensor = noise.penalty(model.params["noise"], steps)
    return sensor + _ALIKE * unlike + (steering + start + stillness) / steps
