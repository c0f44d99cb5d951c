"""One step's measurement under the learned noise, and its best straight line."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.reals import AnyArray
from .._update.likelihood import IMPOSSIBLE, Likelihood

# A residual of this many deviations is an outlier: past it the density falls as a power.
GATE = 5.0
_SIGMA_STEP = math.sqrt(3)


class Reading(NamedTuple):
    """In units of the stated noise, y - h(x) has variance `noise` (n, B)."""

    likelihood: Likelihood  # of y less the offset
    noise: Array
    scale: AnyArray  # (m,): the state's standard unit

    def residuals(self, states: Array) -> Array:
        """(P, n, B) at `states` (P, m, B)."""
        return self.likelihood.whiten(self.likelihood.y[None] - self.likelihood.predict(states))

    def misfit(self, residuals: Array) -> Array:
        """-2 log-density of `residuals` (P, n, B), less its least value: (P, B)."""
        possible = jnp.abs(residuals) < 1e15
        squares = jnp.where(possible, residuals, 0) ** 2 / self.noise[None]
        if (dof := self.likelihood.sensor.dof) is None:
            beyond = jnp.log(jnp.maximum(squares / GATE**2, 1))
            squares = jnp.minimum(squares, GATE**2) + GATE**2 * beyond
        else:
            squares = (dof + 1) * jnp.log(1 + squares / dof)
        return linalg.total(jnp.where(possible, squares, -2 * IMPOSSIBLE), 1)

    def inflation(self, residual: Array, uncertainty: Array) -> Array:
        """The factor on `noise` at which a Gaussian pulls as the true density does.

        The residual is judged against the noise and the `uncertainty` of h(x) together.
        """
        total = self.noise + uncertainty
        if (dof := self.likelihood.sensor.dof) is None:
            return 1 + jnp.maximum(residual**2 / GATE**2 - total, 0) / self.noise
        ratio = residual**2 / total
        outlying = jnp.maximum(ratio / GATE**2 - 1, 0) * uncertainty / self.noise
        return (dof + ratio) / (dof + 1) + outlying


class Line(NamedTuple):
    """δ standard units from `origin`, the residual is about residual - slope δ."""

    origin: Array  # (m, B)
    residual: Array  # (n, B)
    slope: Array  # (m, n, B)
    roughness: Array  # (n, B): the variance that the line leaves unexplained
    uncertainty: Array  # (n, B): of h over the distribution that the line was fitted on
    possible: Array  # (B,): h is finite at the origin


def fit_line(reading: Reading, mean: Array, factor: Array, inverse: Array) -> Line:
    """The best line over a Gaussian, from sigma points. `inverse` is that of `factor`."""
    size, likelihood = len(mean), reading.likelihood
    offsets = _SIGMA_STEP * linalg.transpose(factor) * reading.scale[None, :, None]
    points = mean[None] + jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets, -offsets])
    predicted = likelihood.predict(points)
    changes = likelihood.whiten(predicted[1:] - predicted[:1])
    residual = likelihood.whiten(likelihood.y[None] - predicted[:1])[0]
    # Where h is finite on one side only, that side gives the slope.
    usable = jnp.abs(residual) < 1e15
    finite = (jnp.abs(changes) < 1e15) & usable[None]
    changes = jnp.where(finite, changes, 0)
    up = jnp.where(finite[:size], changes[:size], -changes[size:])
    down = jnp.where(finite[size:], changes[size:], -changes[:size])

    slope, bend = (up - down) / (2 * _SIGMA_STEP), (up + down) / (2 * _SIGMA_STEP**2)
    return Line(
        mean,
        jnp.where(usable, residual, 0) - linalg.total(bend, 0),
        linalg.matmul(linalg.transpose(inverse), slope),
        2 * linalg.total(bend**2, 0),
        linalg.total(slope**2, 0),
        usable.all(0),
    )
