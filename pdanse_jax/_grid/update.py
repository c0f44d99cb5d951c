"""Take in one step's measurements: a serial square-root ensemble update with localisation."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.measurement import Sensor, wrap
from .._core.reals import AnyArray
from .._update.likelihood import IMPOSSIBLE, student_scale
from .passes import Passes

_LARGEST_MISFIT = 25.0  # so that one wild channel does not pass for a lost track
_TAIL = 16.0  # the squared error beyond which the training loss grows only logarithmically

# On a CPU, XLA is over twice as fast with these products as with broadcasts and sums.
_einsum = partial(jnp.einsum, precision="highest")


class Update(NamedTuple):
    members: Array  # (sites, variables, B, members)
    log_likelihood: Array  # (B,)
    score: Array  # (B,): the same with heavy tails, to train on
    misfit: Array  # (sites, B): the mean squared normalised innovation of the channels nearby
    measured: Array  # (sites, B): whether there were any


def assimilate(
    members: Array,
    measure: Callable[[Array], Array],
    sensor: Sensor,
    y: Array,
    noise_var: Array,
    passes: Passes,
    taper: Array,
) -> Update:
    """`measure` maps members to (n, B, members); `y` and `noise_var` are (n, B).

    `taper` (passes, sites) multiplies the sample covariance of a site and its channel. h is
    evaluated afresh in each pass, so it is never linearised over more than one correction.
    """
    count = members.shape[-1]
    seen = jnp.isfinite(y)
    y, noise_var = jnp.where(seen, y, 0), jnp.where(seen, noise_var, 1)

    def one_pass(members: Array, part: Sequence[AnyArray]) -> tuple[Array, tuple[Array, ...]]:
        channels, slot, taper, used, reading, variance = part
        predicted = measure(_without_bad_gradients(members))
        if sensor.angles:
            predicted = y[..., None] + wrap(predicted - y[..., None], sensor.angles, axis=0)
        residual = reading[..., None] - predicted[channels]
        # A member at which h is not finite counts as predicting the others' mean.
        valid = jnp.isfinite(residual) & used[..., None]
        residual = jnp.where(valid, residual, 0) * jax.lax.rsqrt(variance)[..., None]
        innovation = residual.sum(-1) / jnp.maximum(valid.sum(-1, dtype=residual.dtype), 1)
        deviations = jnp.where(valid, innovation[..., None] - residual, 0)
        spread = jnp.sum(deviations**2, -1) / (count - 1)

        noise = _noise_given(innovation, spread, sensor.dof)
        total = spread + noise
        shrinkage = 1 / (total + jnp.sqrt(total) * jnp.sqrt(noise))
        shift = (innovation / total)[..., None] - shrinkage[..., None] * deviations
        # For precision alone: the deviations sum to zero.
        centred = members - jax.lax.stop_gradient(members[..., :1])
        cov = _einsum("svbk,sbk->svb", centred, deviations[slot]) / (count - 1)
        change = _einsum("svb,sbk->svbk", taper[:, None, None] * cov, shift[slot])
        return members + change, (innovation, spread, valid.any(-1))

    used = seen[passes.channels] & passes.filled[..., None]
    variance = noise_var[passes.channels]
    parts = passes.channels, passes.slot, taper, used, y[passes.channels], variance
    members, by_pass = jax.lax.scan(one_pass, members, parts)
    innovation, spread, predictable = by_pass

    dof = sensor.dof
    total = spread + (1 if dof is None else student_scale(dof) ** 2)
    squares = jnp.where(predictable, innovation**2 / total, -2 * IMPOSSIBLE)
    if dof is None:
        peak = -(math.log(2 * math.pi) + jnp.log(total) + jnp.log(variance)) / 2
        log_density, score = peak - squares / 2, peak - softened(squares) / 2
    else:
        constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
        tail = (dof + 1) * jnp.log1p(squares / dof)
        log_density = score = constant - (jnp.log(total) + jnp.log(variance) + tail) / 2

    def at_sites(values: Array) -> Array:
        return jnp.take_along_axis(values, passes.slot[..., None], axis=1)

    weight = jax.lax.stop_gradient(taper)[..., None] * at_sites(used)
    nearby = at_sites(jnp.minimum(jax.lax.stop_gradient(squares), _LARGEST_MISFIT))
    return Update(
        members,
        jnp.where(used, log_density, 0).sum((0, 1)),
        jnp.where(used, score, 0).sum((0, 1)),
        (weight * nearby).sum(0) / jnp.maximum(weight.sum(0), 1),
        weight.sum(0) > 0,
    )


def softened(squares: Array) -> Array:
    """Squared normalised errors, kept from letting one lost site outweigh all the others.

    Usual errors must count in full. The ensemble's spread is a small part of an innovation's, so
    a slight discount on them would teach a much too narrow ensemble.
    """
    return jnp.minimum(squares, _TAIL) + _TAIL * jnp.log(jnp.maximum(squares / _TAIL, 1))


def _noise_given(innovation: Array, spread: Array, dof: float | None) -> Array:
    """The noise variance in units of the stated one. Heavy tails raise it for an outlier."""
    if dof is None:
        return jnp.ones_like(spread)
    return 1 + jnp.maximum(innovation**2 - spread - 1, 0) / (dof + 1)


@jax.custom_vjp
def _without_bad_gradients(members: Array) -> Array:
    """Where h is not finite, neither is its derivative, and zero times that is NaN."""
    return members


_without_bad_gradients.defvjp(
    lambda members: (members, None),
    lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0),),
)
