"""Predict with no measurements."""

import jax
import jax.numpy as jnp

from .._core.gaussian import Gaussian
from .._core.model import Model
from .._core.row import Row
from .._update.particles import full_cov
from . import recursion
from .recursion import Memory


def look_ahead(model: Model, memory: Memory, later: Row, horizon: int) -> Gaussian:
    """The prior after `horizon` steps without a measurement. `later` holds their inputs."""
    nothing = jnp.full((len(model.scaling.y_scale), len(memory.gap)), jnp.nan, memory.gap.dtype)

    def step(memory: Memory, row: Row) -> tuple[Memory, Gaussian]:
        memory, prior, _ = recursion.predict(model, memory, row.inputs)
        return recursion.absorb(model, memory, nothing, (prior, prior)), prior

    priors = jax.lax.scan(step, memory, later, length=horizon)[1]
    last = Gaussian(priors.mean[-1], priors.cov[-1])
    return Gaussian(last.mean, full_cov(last))
