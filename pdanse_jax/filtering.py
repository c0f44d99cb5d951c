"""Run a trained model: over whole sequences, one step at a time, or ahead of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from . import arguments, batching, recursion
from .gaussian import Estimate, Gaussian
from .model import Model
from .recursion import Memory, Row
from .update import full_cov


def users_layout(estimate):
    fix = lambda g: jax.vmap(full_cov)(g)
    estimate = estimate._replace(cov=fix(Gaussian(estimate.mean, estimate.cov)), prior=Gaussian(estimate.prior.mean, fix(estimate.prior)))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), estimate)


@partial(jax.jit, static_argnames="num_particles")
def filter(key, model, y, *, noise_var=None, inputs=None, context=None, num_particles=None):
    rows = arguments.checked_rows(model.sensor, Row(y, noise_var, inputs, context), min_ndim=2)
    if noise_var is not None:
        rows = rows._replace(noise_var=jnp.broadcast_to(rows.noise_var, (*y.shape[:-1], rows.noise_var.shape[-1])))
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows)
    draws = recursion.draws_at(key, jnp.arange(y.shape[1]), model, num_particles or model.method.filter_particles)
    _, e = jax.lax.scan(lambda m, s: recursion.advance(model, m, *s), recursion.blank_memory(model, len(y)), (rows, draws))
    return users_layout(e)
