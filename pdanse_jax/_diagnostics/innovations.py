"""Compare each measurement with what the filter predicted for it."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from .._core.measurement import Sensor
from .._update.likelihood import student_scale
from .noise import ExpectedNoise
from .series import mean, wrapped
from .steps import Steps

# With variances alone, a larger state gets this many pairs of draws, whatever its size.
_MOST_INDEPENDENT_PAIRS = 64


class Innovations(NamedTuple):
    """Arrays (steps, n), NaN where a value is missing or left out, and what to judge them by."""

    y: np.ndarray
    innovation: np.ndarray  # y less the offset and the prior's mean of h
    residual: np.ndarray  # y less the offset and h at the posterior's mean
    spread: np.ndarray  # the prior's variance of h
    profile: np.ndarray  # the noise's variance over a typical step's
    level: np.ndarray  # and over what training would have it be, as the filter found it
    steps: Steps
    sensor: Sensor
    noise: ExpectedNoise

    @property
    def deviations(self) -> np.ndarray:
        """Innovations in units of the prior's spread and all the noise together."""
        return self.innovation / np.sqrt(self.spread + self.white_var + self.slow_var)

    @property
    def noise_factor(self) -> np.ndarray:
        return self.profile * self.level

    @property
    def white_var(self) -> np.ndarray:
        return self.noise_factor * self.steps.white_var

    @property
    def slow_var(self) -> np.ndarray:
        return self.noise_factor * self.noise.slow_var

    @property
    def slow_range(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.noise.slow_range(np.sum(~np.isnan(self.y), axis=0))
        return self.noise_factor * low, self.noise_factor * high

    @property
    def as_trained(self) -> "Innovations":
        return self if self.noise.has_spells else self._replace(level=np.ones_like(self.level))

    def scores(self, values: np.ndarray, variance: np.ndarray | float = 1.0) -> np.ndarray:
        """Standard normal if `variance` is right. Outliers that `dof` expects count for little."""
        scaled, dof = values / np.sqrt(variance), self.sensor.dof
        if dof is None:
            return scaled
        tail = np.maximum(special.stdtr(dof, -np.abs(scaled) / student_scale(dof)), 1e-300)
        return -np.sign(scaled) * special.ndtri(tail)

    def without(self, left_out: np.ndarray) -> "Innovations":
        y, innovation, residual = (
            np.where(left_out, np.nan, part) for part in (self.y, self.innovation, self.residual)
        )
        return self._replace(y=y, innovation=innovation, residual=residual)

    def take(self, rows: np.ndarray) -> "Innovations":
        arrays = (part[rows] for part in self[:6])
        return Innovations._make((*arrays, self.steps.take(rows), self.sensor, self.noise))


def unit_draws(steps: Steps) -> np.ndarray:
    """Fixed normal draws with a mean of exactly zero and variances of exactly one.

    They are also exactly uncorrelated, unless that would take a matrix that the filter did without.
    """
    size = steps.prior_mean.shape[1]
    pairs, rng = max(16, 2 * size), np.random.default_rng(0)
    if steps.prior_cov.ndim == 2 and pairs > _MOST_INDEPENDENT_PAIRS:
        half = rng.standard_normal((_MOST_INDEPENDENT_PAIRS, size))
        half /= np.sqrt(np.mean(half**2, axis=0))
    else:
        half = rng.standard_normal((pairs, size))
        half[:] = np.linalg.solve(np.linalg.cholesky(half.T @ half / pairs), half.T).T
    return np.concatenate([half, -half])


def scatter(centre: np.ndarray, cov: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Points (steps, P, m) of each step's Gaussian, from unit draws (P, m) or (steps, P, m)."""
    if cov.ndim == 2:
        if (cov < 0).any():
            raise ValueError("the estimate's variances are negative")
        return centre[:, None] + draws * np.sqrt(cov)[:, None]
    # The padding covers float32's rounding, and the zero covariance of a known start.
    padding = 1e-4 * np.einsum("tii->ti", cov).astype(float) + 1e-200
    try:
        factor = np.linalg.cholesky(cov + padding[:, None] * np.eye(cov.shape[1]))
    except np.linalg.LinAlgError:
        raise ValueError("the estimate's covariances are not positive semi-definite") from None
    return centre[:, None] + draws @ factor.swapaxes(1, 2)


def compare(sensor: Sensor, noise: ExpectedNoise, steps: Steps, draws: np.ndarray) -> Innovations:
    """The innovations of the values that the filter accepted."""
    cloud = scatter(steps.prior_mean, steps.prior_cov, draws)
    points = np.concatenate([steps.mean[:, None], steps.prior_mean[:, None], cloud], axis=1)
    predicted = noise.gain * np.array(_measure(sensor, points, steps.context), dtype=float)
    predicted[~np.isfinite(predicted)] = np.nan
    fitted, central = predicted[:, 0], predicted[:, 1]
    changes = wrapped(predicted[:, 2:] - central[:, None], sensor.angles)
    shift = mean(changes, axis=1)
    spread = mean((changes - shift[:, None]) ** 2, axis=1)
    y = np.where(np.isfinite(steps.y), steps.y, np.nan).astype(float)
    innovation = wrapped(y - noise.offset - central - shift, sensor.angles)
    residual = wrapped(y - noise.offset - fitted, sensor.angles)
    ones = np.ones_like(y)
    profile = noise.profile(steps.prior_mean, steps.context) if noise.profile else ones
    found = Innovations(y, innovation, residual, spread, profile, ones, steps, sensor, noise)
    variance = found.white_var + found.slow_var
    if noise.is_delayed:  # what an update by this channel alone would have left
        found = found._replace(residual=innovation * variance / (variance + spread))
    if noise.level is not None:
        found = found._replace(level=noise.level(steps.sequence, *found[:4], variance))
    # An estimate counts the rejected values without naming them: they are the furthest off.
    rank = np.argsort(np.argsort(-np.abs(found.deviations), axis=1), axis=1)
    return found.without(rank < steps.doubted[:, None])


@jax.jit
def _measure(sensor: Sensor, points: Array, context: Array | None) -> Array:
    return jax.vmap(jax.vmap(sensor.measure, (0, None)))(points, context)
