"""Scores against the true states.

`states` is (T, m) or (N, T, m), with NaN where the truth is unknown; those entries are left out.
`angles` lists the components whose errors wrap at ±π: pass `sensor.state_angles`. Every score is
a JAX array, and is NaN if an estimate that it needs is NaN. An estimate's `cov` may hold
variances alone.
"""

from collections.abc import Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays.arguments import aligned_noise
from ._core.gaussian import Estimate, Gaussian, checked_cov, variances
from ._core.measurement import Sensor, wrap
from ._core.reals import Numbers, numbers
from ._update.likelihood import channel_variances

__all__ = ["coverage", "nees", "nmse_db", "rmse", "smnr_db"]


def nmse_db(states: Numbers, mean: Numbers, *, angles: Sequence[int] = ()) -> Array:
    """The paper's score: 10 log₁₀(Σ‖x − x̂‖² / Σ‖x‖²) for each sequence, then averaged."""
    error, known = _errors(states, mean, angles)
    power = jnp.sum(jnp.where(known, _floats("states", states), 0.0) ** 2, axis=(-2, -1))
    decibels = 10.0 * jnp.log10(jnp.sum(error**2, axis=(-2, -1)) / power)
    return jnp.mean(decibels, where=known.any(axis=(-2, -1)))


def rmse(
    states: Numbers,
    mean: Numbers,
    *,
    components: Sequence[int] | None = None,
    angles: Sequence[int] = (),
) -> Array:
    """The root of the mean squared Euclidean error over `components`.

    By default these are all the components whose truth is known at some step.
    """
    error, known = (a.reshape(-1, a.shape[-1]) for a in _errors(states, mean, angles))
    squared = jnp.mean(error**2, axis=0, where=known)
    if components is None:
        return jnp.sqrt(jnp.sum(squared, where=known.any(axis=0)))
    if not len(components) or not all(0 <= index < squared.size for index in components):
        raise ValueError(f"components={components} must pick from {squared.size} states")
    return jnp.sqrt(squared[np.asarray(components)].sum())


def coverage(
    states: Numbers,
    estimate: Estimate | Gaussian,
    *,
    level: float = 0.95,
    angles: Sequence[int] = (),
) -> Array:
    """For each component (m,), the share of steps whose central interval holds the truth."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    error, known = _errors(states, estimate.mean, angles)
    std = jnp.sqrt(variances(estimate))
    margin = NormalDist().inv_cdf(0.5 + level / 2) * std - jnp.abs(error)
    inside = jnp.where(jnp.isnan(margin), jnp.nan, margin >= 0)
    return jnp.mean(inside, axis=tuple(range(error.ndim - 1)), where=known)


def nees(states: Numbers, estimate: Estimate | Gaussian, *, angles: Sequence[int] = ()) -> Array:
    """The normalised estimation error squared, eᵀP⁻¹e, averaged and divided by the dimension.

    It is near 1 for a consistent filter and larger for an overconfident one. Steps whose
    covariance is singular and whose error is not zero make it infinite. Variances alone stand
    for a diagonal P.
    """
    error, known = _errors(states, estimate.mean, angles)
    cov, alone = checked_cov(estimate)
    if alone:
        exact = ~known | ((error == 0) & (cov == 0))
        return jnp.sum(error**2 / jnp.where(exact, 1, jnp.maximum(cov, 0))) / known.sum()
    identity = jnp.eye(error.shape[-1], dtype=bool).reshape(
        (1,) * (error.ndim - 1) + error.shape[-1:] * 2
    )
    cov = jnp.where(known[..., :, None] & known[..., None, :], cov, identity)
    factor = jnp.linalg.cholesky(cov)
    whitened = jax.scipy.linalg.solve_triangular(factor, error[..., None], lower=True)
    squared = jnp.sum(whitened**2, axis=(-2, -1))
    singular = jnp.isnan(squared) & jnp.isfinite(cov + error[..., None]).all(axis=(-2, -1))
    squared = jnp.where(singular, jnp.where((error == 0).all(axis=-1), 0.0, jnp.inf), squared)
    return squared.sum() / known.sum()


def smnr_db(sensor: Sensor, states: Numbers, noise_var: Numbers | None = None) -> Array:
    """The variance of h(x), pooled over time and channels, over the mean noise variance.

    Taken in decibels for each sequence and averaged. `noise_var` defaults to the sensor's.
    """
    if noise_var is None and sensor.noise_var is None and sensor.noise_cov is None:
        raise ValueError("the sensor states no noise, so pass noise_var")
    states = _floats("states", states)
    if states.ndim < 2 or states.shape[-1] != sensor.state_dim:
        raise ValueError(f"states must have shape (..., T, {sensor.state_dim}), not {states.shape}")
    clean = jnp.vectorize(sensor.measure, signature="(m)->(n)")(states)
    noise_var = (
        channel_variances(sensor) if noise_var is None else aligned_noise(noise_var, clean.shape)
    )
    known = ~jnp.isnan(states).any(axis=-1, keepdims=True)
    known = jnp.broadcast_to(known, clean.shape)
    signal = jnp.var(jnp.where(known, clean, 0.0), axis=(-2, -1), where=known)
    noise = jnp.mean(jnp.broadcast_to(noise_var, clean.shape), axis=(-2, -1), where=known)
    return jnp.mean(10.0 * jnp.log10(signal / noise), where=known.any(axis=(-2, -1)))


def _floats(name: str, values: Numbers) -> Array:
    return jnp.asarray(numbers(name, values), float)


def _errors(states: Numbers, mean: Numbers, angles: Sequence[int]) -> tuple[Array, Array]:
    """The wrapped errors, zero where the truth is unknown, and where it is known."""
    states, mean = numbers("states", states), numbers("the estimate", mean)
    if np.shape(states) != np.shape(mean) or np.ndim(states) < 2:
        raise ValueError(
            "states and the estimate must share a shape (T, m) or (N, T, m), "
            f"not {np.shape(states)} and {np.shape(mean)}"
        )
    if isinstance(states, jax.core.Tracer) or isinstance(mean, jax.core.Tracer):
        difference = jnp.asarray(mean, float) - jnp.asarray(states, float)
    else:
        if np.isnan(states).all():
            raise ValueError("states holds no known value to score against")
        # Subtracting before rounding to float32 keeps a small error beside a large offset.
        difference = jnp.asarray(np.asarray(mean, dtype=float) - np.asarray(states, dtype=float))
    known = ~jnp.isnan(jnp.asarray(states))
    return wrap(jnp.where(known, difference, 0.0), angles), known
