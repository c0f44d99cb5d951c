"""One step's measurement under the learned noise, and its best straight line."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.reals import AnyArray
from .._update.likelihood import IMPOSSIBLE, Likelihood, student_scale

NORMAL_95 = 1.96  # deviations
GATE = 5.0  # deviations: the furthest that a residual is believed
_OUTLIER_WIDTH = 10.0  # of their Cauchy density, in deviations
_FURTHEST = 1e12  # squared deviations; further out the derivatives would overflow
_SIGMA_STEP = math.sqrt(3)


class Reading(NamedTuple):
    """In units of the stated noise, y - h(x) has variance `noise` (n, B), but for outliers.

    With no `outlier_share` and no `dof`, the density falls as a high power past the `GATE`.
    """

    likelihood: Likelihood  # of y less the offset
    noise: Array
    scale: AnyArray  # (m,): the state's standard unit
    outlier_share: Array | None = None
    gain: Array | None = None  # (n,): on h

    @property
    def ordinary_var(self) -> Array:
        """That of the values between outliers, which with `dof` exceeds the squared scale."""
        dof = self.likelihood.sensor.dof
        return self.noise if dof is None else self.noise / student_scale(dof) ** 2

    def predict(self, states: Array) -> Array:
        """(P, n, B) at `states` (P, m, B)."""
        predicted = self.likelihood.predict(states)
        return predicted if self.gain is None else self.gain[None, :, None] * predicted

    def residuals(self, states: Array) -> Array:
        """(P, n, B) at `states` (P, m, B)."""
        return self.likelihood.whiten(self.likelihood.y[None] - self.predict(states))

    def misfit(self, residuals: Array) -> Array:
        """-2 log-density of `residuals` (P, n, B), less that of the usual peak: (P, B)."""
        possible = jnp.abs(residuals) < 1e15
        squares = jnp.where(possible, residuals, 0) ** 2 / self.noise[None]
        if (dof := self.likelihood.sensor.dof) is not None:
            squares = (dof + 1) * jnp.log(1 + squares / dof)
        elif self.outlier_share is None:
            beyond = jnp.log(jnp.maximum(squares / GATE**2, 1))
            squares = jnp.minimum(squares, GATE**2) + GATE**2 * beyond
        else:
            usual, outlying = densities(squares, self.outlier_share)
            squares = jnp.where(self.likelihood.seen[None], -2 * jnp.log(usual + outlying), 0)
        return linalg.total(jnp.where(possible, squares, -2 * IMPOSSIBLE), 1)

    def inflation(self, residual: Array, uncertainty: Array) -> Array:
        """The factor on `noise` at which a Gaussian pulls as the true density does.

        The residual is judged against the noise and the `uncertainty` of h(x) together.
        """
        total = self.noise + uncertainty
        ratio = residual**2 / total
        if (dof := self.likelihood.sensor.dof) is not None:
            outlying = jnp.maximum(ratio / GATE**2 - 1, 0) * uncertainty / self.noise
            return (dof + ratio) / (dof + 1) + outlying
        if self.outlier_share is None:
            return 1 + jnp.maximum(ratio / GATE**2 - 1, 0) * total / self.noise
        usual, outlying = densities(ratio, self.outlier_share)
        believed = usual / (usual + outlying)
        pull = believed + (1 - believed) * 2 / (_OUTLIER_WIDTH**2 + jnp.minimum(ratio, _FURTHEST))
        return 1 + (1 / pull - 1) * total / self.noise

    def is_outlier(self, residual: Array, uncertainty: Array) -> Array:
        squares = residual**2 / (self.noise + uncertainty)
        if self.outlier_share is None:
            return squares > GATE**2
        return jnp.less(*densities(squares, self.outlier_share))


def densities(squares: Array, outlier_share: Array) -> tuple[Array, Array]:
    """The usual values' part and the outliers', over the peak of the former's Gaussian."""
    peak = outlier_share * math.sqrt(2 / math.pi) / _OUTLIER_WIDTH
    outlying = peak / (1 + jnp.minimum(squares, _FURTHEST) / _OUTLIER_WIDTH**2)
    return (1 - outlier_share) * jnp.exp(-squares / 2), outlying


class Line(NamedTuple):
    """δ standard units from `origin`, the residual is about residual - slope δ."""

    origin: Array  # (m, B)
    residual: Array  # (n, B)
    slope: Array  # (m, n, B)
    roughness: Array  # (n, B): the variance that the line leaves unexplained
    uncertainty: Array  # (n, B): of h over the distribution that the line was fitted on
    possible: Array  # (B,): h is finite at the origin
    is_open: Array  # (B,): the seen channels respond to more directions than they can fix


def fit_line(reading: Reading, mean: Array, factor: Array, inverse: Array) -> Line:
    """The best line over a Gaussian, from sigma points. `inverse` is that of `factor`."""
    size, likelihood = len(mean), reading.likelihood
    offsets = _SIGMA_STEP * linalg.transpose(factor) * reading.scale[None, :, None]
    points = mean[None] + jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets, -offsets])
    predicted = reading.predict(points)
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
        likelihood.seen.sum(0) < ((up != 0) | (down != 0)).any(1).sum(0),
    )


def correlated(likelihood: Likelihood, correlation: Array, variance: Array) -> Likelihood:
    """From one of independent channels. Whitened, they keep their `variance` (n, B)."""
    whole, deviation = correlation[..., None], jnp.sqrt(variance)
    of_seen = jnp.where(linalg.outer(*[likelihood.seen] * 2), whole, linalg.identity(whole))
    inverse = linalg.cholesky(of_seen)[1]
    return likelihood._replace(
        whitener=inverse * linalg.outer(deviation, likelihood.whitener / deviation),
        log_peak=likelihood.log_peak + jnp.log(linalg.diagonal(inverse)),
    )
