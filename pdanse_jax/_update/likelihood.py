"""p(y | x) for a batch of measurements, with missing channels, angles and heavy tails."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import Sensor, wrap

# The log-likelihood of a state at which h is not finite. Unlike -inf it keeps gradients finite.
IMPOSSIBLE = -1e30
_LARGEST_RESIDUAL = 1e12


class Likelihood(NamedTuple):
    """B measurements, ready to score states. The batch axis is last, as in `linalg`.

    States are (P, m, B): P points for each measurement. After `by_component`, each of the m
    components is a problem of its own with one state and one channel, and states are (P, 1, m, B).
    """

    sensor: Sensor
    y: Array  # (n, B), zero where missing
    seen: Array  # (n, B)
    whitener: Array  # (n, B) inverse standard deviations, or (n, n, B) for correlated noise
    log_peak: Array  # (n, B): each channel's share of the log-density at zero residual
    context: Array | None  # (..., B)

    @property
    def is_split(self) -> bool:
        return self.y.ndim == 3

    def by_component(self) -> "Likelihood":
        """Split the problem up. Valid if channel i depends on component i alone."""
        return self._replace(
            y=self.y[None],
            seen=self.seen[None],
            whitener=self.whitener[None],
            log_peak=self.log_peak[None],
        )

    def predict(self, states: Array) -> Array:
        """h at each state: (P, n, B)."""
        over_batch = jax.vmap(self.sensor.measure, in_axes=-1, out_axes=-1)
        over_points = jax.vmap(over_batch, in_axes=(0, None))

        def measure(states: Array) -> Array:
            if self.is_split:
                return over_points(states[:, 0], self.context)[:, None]
            return over_points(states, self.context)

        # Where h is not finite, neither is its derivative, and zero times that is NaN. So no
        # gradient may reach such a state. The compiler merges the two evaluations.
        fixed = jax.lax.stop_gradient(states)
        finite = jnp.isfinite(measure(fixed)).all(1, keepdims=True)
        return measure(jnp.where(finite, states, fixed))

    def whiten(self, differences: Array) -> Array:
        """Differences of measurements (P, n, B) in units of the noise; zero where missing."""
        differences = wrap(differences, self.sensor.angles, axis=-2)
        differences = jnp.where(self.seen[None], differences, 0)
        if self.whitener.ndim > self.y.ndim:
            return linalg.matmul(differences, linalg.transpose(self.whitener))
        return differences * self.whitener[None]

    def misfit(self, states: Array) -> Array:
        """-2 log p(y | x) less its least value, (P, B): chi-squared for Gaussian noise."""
        residual = self.whiten(self.y[None] - self.predict(states))
        possible = jnp.abs(residual) < jnp.inf
        squares = jnp.clip(jnp.where(possible, residual, 0), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        squares = squares**2
        if (dof := self.sensor.dof) is not None:
            squares = (dof + 1) * jnp.log1p(squares / dof)
        return linalg.total(jnp.where(possible, squares, -2 * IMPOSSIBLE), 1)

    def log_prob(self, states: Array) -> Array:
        """log p(y | x): (P, B)."""
        return linalg.total(self.log_peak, 0)[None] - self.misfit(states) / 2


def observe(
    sensor: Sensor, y: Array, noise_var: Array | None = None, context: Array | None = None
) -> Likelihood:
    """The likelihood of `y` (n, B), whose non-finite entries are missing.

    `noise_var`, broadcastable to (n, B), replaces the sensor's noise. `context` is (..., B).
    """
    seen = jnp.isfinite(y)
    if noise_var is None and sensor.noise_cov is not None:
        # A missing channel is made independent of the rest, which marginalises it out.
        cov = jnp.asarray(sensor.noise_cov, y.dtype)[..., None]
        cov = jnp.where(linalg.outer(seen, seen), cov, linalg.identity(cov))
        whitener = linalg.cholesky(cov)[1]
        log_precision = jnp.log(linalg.diagonal(whitener))
    else:
        variance = channel_variances(sensor)[:, None] if noise_var is None else noise_var
        whitener = jax.lax.rsqrt(jnp.where(seen, jnp.asarray(variance, y.dtype), 1))
        log_precision = jnp.log(whitener)
    if (dof := sensor.dof) is None:
        constant = -math.log(2 * math.pi) / 2
    else:
        whitener = whitener / student_scale(dof)
        constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
        constant -= math.log(student_scale(dof))
    log_peak = jnp.where(seen, log_precision + constant, 0)
    return Likelihood(sensor, jnp.where(seen, y, 0), seen, whitener, log_peak, context)


def student_scale(dof: float) -> float:
    """Close to the scale at which Student's t best fits standard normal noise.

    A scale of one would overstate the noise between outliers, and training would make up for that
    by narrowing the prior.
    """
    return math.sqrt(dof / (dof + 2))


def channel_variances(sensor: Sensor) -> Array:
    """The sensor's own noise variances: (n,), or (1,) where all channels share one."""
    if sensor.noise_cov is not None:
        return jnp.diag(jnp.asarray(sensor.noise_cov))
    if sensor.noise_var is None:
        raise ValueError(
            "the measurement noise is not known: give the Sensor a noise_var or noise_cov, "
            "pass noise_var=, or fit with learn_noise=True"
        )
    return jnp.atleast_1d(jnp.asarray(sensor.noise_var))
