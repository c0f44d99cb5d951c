"""The priors of a whole window, for a network that reads the measurements alone."""

import jax
import jax.numpy as jnp
from jax import Array

from .. import recursion
from ..gaussian import Gaussian
from ..model import Model
from ..recursion import Memory, Row


def unroll(model: Model, memory: Memory, rows: Row, hidden: Array | None) -> tuple[Memory, Gaussian]:
    y = rows.y if hidden is None else jnp.where(hidden[:, None], jnp.nan, rows.y)

    def step(memory, row):
        memory, prior = recursion.predict(model, memory, row[1])
        return recursion.absorb(model, memory, row[0], prior, prior), prior

    return jax.lax.scan(step, memory, (y, rows.inputs))
