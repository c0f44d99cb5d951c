"""What runs of steps hand backwards and forwards in time. The first axis is time."""

import jax
import jax.numpy as jnp
from jax import Array


def largest_ahead(values: Array, is_in_run: Array, fall: float = 0.0) -> Array:
    """At each step of a run, the largest of the later `values` up to the step that ends it."""

    def step(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        value, is_in_run = now
        later = jnp.where(is_in_run, later - fall, 0)
        return jnp.maximum(later, value), later

    return jax.lax.scan(step, jnp.zeros_like(values[0]), (values, is_in_run), reverse=True)[1]


def total_ahead(values: Array, is_in_run: Array) -> Array:
    """Each step's value, plus in a run the later ones up to the step that ends it."""

    def step(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        total = now[0] + jnp.where(now[1], later, 0)
        return total, total

    return jax.lax.scan(step, jnp.zeros_like(values[0]), (values, is_in_run), reverse=True)[1]


def leads_to(event: Array, is_in_run: Array) -> Array:
    """The steps of each run that ends at an `event`."""
    return largest_ahead(event.astype(float), is_in_run) > 0


def since(is_start: Array, events: Array) -> Array:
    """How many `events` there have been, from the last step that `is_start` up to each step."""
    count = jnp.cumsum(events, 0)
    return count - jax.lax.cummax(jnp.where(is_start, count - events, 0), 0)
