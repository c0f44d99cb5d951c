"""The priors of a whole window, for a network that reads the measurements alone.

Nothing here waits for an update, so each layer can run over the window by itself.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Gaussian
from .._core.model import Model
from .._core.reals import AnyArray
from .._core.row import Row
from .._recurrent import gru, recursion
from .._recurrent import prediction as priors
from .._recurrent.recursion import Memory
from . import backpropagation


def unroll(
    model: Model, memory: Memory, rows: Row, hidden: AnyArray | None
) -> tuple[Memory, Gaussian, Array]:
    """The memory after `rows`, and what `recursion.predict` gives at each of them: (T, ..., B)."""

    def read(memory: Memory, y: Array) -> tuple[Memory, tuple[Array, Array]]:
        return recursion.absorb(model, memory, y, None), (memory.features, memory.gap)

    y = rows.y if hidden is None else jnp.where(hidden[:, None], jnp.nan, rows.y)
    end, readings = jax.lax.scan(read, memory, y)
    features, gaps = readings
    features = jax.vmap(priors.with_inputs, (None, 0, 0))(model, features, rows.inputs)
    state, outputs = _run_network(model, memory.hidden, features)
    prior, unexplained = jax.vmap(priors.to_prior, (None, 0, None, 0))(model, outputs, None, gaps)
    return end._replace(hidden=state), prior, unexplained


def _run_network(
    model: Model, hidden: tuple[Array, ...], features: Array
) -> tuple[tuple[Array, ...], Array]:
    network = priors.network(model)
    weights = {"params": model.params["network"]}
    if network.cell != "gru":
        return jax.lax.scan(partial(network.run, weights["params"]), hidden, features)
    values, updated = features.mT, []
    for index, state in enumerate(hidden):
        layer = gru.Weights(**weights["params"][f"layers_{index}"])
        values = backpropagation.outputs(layer, state.T, values)
        updated.append(values[-1].T)
    length, batch_size, size = values.shape
    outputs = network.apply(weights, values.reshape(-1, size).T, None, method="head")
    assert isinstance(outputs, Array)
    return tuple(updated), jnp.swapaxes(outputs.reshape(-1, length, batch_size), 0, 1)
