"""The priors of a whole window, for a network that reads the measurements alone.

Nothing here waits for an update, so only the network is left inside the scan.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .. import prior as priors
from .. import recursion
from ..gaussian import Gaussian
from ..model import Model
from ..recursion import Memory, Row


def unroll(
    model: Model, memory: Memory, rows: Row, hidden: Array | None
) -> tuple[Memory, Gaussian]:
    """The memory after `rows`, and the prior (T, ..., B) at each of them."""
    network, weights = priors.network(model), {"params": model.params["network"]}

    def read(memory: Memory, y: Array) -> tuple[Memory, tuple[Array, Array]]:
        return recursion.absorb(model, memory, y, None), (memory.features, memory.gap)

    y = rows.y if hidden is None else jnp.where(hidden[:, None], jnp.nan, rows.y)
    end, (features, gaps) = jax.lax.scan(read, memory, y)
    features = jax.vmap(priors.with_inputs, (None, 0, 0))(model, features, rows.inputs)
    state, outputs = jax.lax.scan(
        lambda *step: network.apply(weights, *step), memory.hidden, features
    )
    prior = jax.vmap(lambda output, gap: priors.to_prior(model, output, None, gap)[0])(outputs, gaps)
    return end._replace(hidden=state), prior
