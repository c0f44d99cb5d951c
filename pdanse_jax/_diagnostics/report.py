"""Whether a filter worked, judged with or without the true states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .. import metrics
from .._arrays.arguments import checked_rows, is_ragged, split_rows
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor
from .._core.row import Row
from .._update.likelihood import channel_variances, student_scale

__all__ = ["Diagnostics", "FilterWarning", "diagnose"]

_BLOCK = 128
_MAX_STEPS = 4096
_MAX_VALUES = 2**23
_MAX_LAG = 20
_RANK_STEPS = 256
_RANK_CONTEXTS = 16
_MIN_EVIDENCE = 50


class FilterWarning(UserWarning):
    """The filter ran, but there is a reason to distrust its estimates."""


@dataclass(frozen=True)
class Diagnostics:
    """What `diagnose` found. A score is NaN if no step has a measurement to give it.

    Attributes:
        nis: the mean squared normalised innovation; near 1 if the predictions are consistent.
        autocorrelation: of the normalised innovations at lags 1 to 20; near 0 if they are white.
        ess: the median effective sample size.
        log_likelihood: the mean of log p(y_t | earlier measurements) over measured steps.
        rejected: how many values were infinite or absurd, and so taken as missing.
        warnings: in plain words, what looks wrong and what to do about it.
        innovations: (steps, n) normalised innovations of the steps sampled, NaN where missing.
        ess_by_step: the effective sample size at those of them that have a measurement.
        log_likelihood_by_step: the predictive log-likelihood at the same steps.
        rmse, nmse_db, coverage, nees: as in `metrics`, or None with no true states.
    """

    nis: float
    autocorrelation: np.ndarray
    ess: float
    log_likelihood: float
    rejected: int
    warnings: tuple[str, ...]
    innovations: np.ndarray
    ess_by_step: np.ndarray
    log_likelihood_by_step: np.ndarray
    rmse: float | None = None
    nmse_db: float | None = None
    coverage: np.ndarray | None = None
    nees: float | None = None


def diagnose(
    sensor: Sensor,
    y: Any,
    estimate: Estimate | Sequence[Estimate],
    states: Any = None,
    *,
    noise_var: Any = None,
    context: Any = None,
    labelled: bool = False,
) -> Diagnostics:
    """Check an estimate against the measurements, preferably ones that were not trained on.

    Innovations and identifiability are judged on up to 4,096 steps, in runs spread evenly over the
    data. This returns warnings and raises none, and it cannot be jitted.

    Args:
        y: (T, n), (N, T, n) or a list of (T_i, n), as given to the filter.
        estimate: what the filter returned.
        states: the truth, with `y`'s leading shape and NaN where it is unknown.
        noise_var: as given to the filter.
        context: as given to the filter.
        labelled: the model was trained with labels, or knows the dynamics, so a sensor that hides
            part of the state is no cause for a warning.
    """
    whole = Row(y, noise_var, None, context)
    given = split_rows(*whole) if is_ragged(y) else [whole]
    given = [checked_rows(sensor, part, min_ndim=2) for part in given]
    leads = [part.y.shape[:-1] for part in given]
    lengths = [lead[-1] for lead in leads for _ in range(int(np.prod(lead[:-1])))]
    sequence = np.repeat(np.arange(len(lengths)), lengths)
    variance = _rows("noise_var", [_variances(sensor, part) for part in given], leads)
    y = _rows("y", [part.y for part in given], leads)
    context = None if context is None else _rows("context", [p.context for p in given], leads)
    estimates = [estimate] if isinstance(estimate, Estimate) else estimate
    flat = jax.tree.map(lambda *parts: _rows("the estimate", parts, leads), *estimates)
    if flat.mean.shape[1:] != (sensor.state_dim,):
        raise ValueError(f"the estimate is not of the sensor's {sensor.state_dim} states")
    if not all(np.isfinite(part).all() for part in (flat.mean, flat.cov, *flat.prior)):
        raise ValueError("the estimate is not finite, so there is nothing to diagnose")

    measured = np.isfinite(y).any(1)
    draws = _unit_draws(sensor.state_dim)
    rows = _sample(len(y), _MAX_VALUES // (len(draws) * max(sensor.state_dim, y.shape[1])))
    sample = jax.tree.map(lambda values: values[rows], flat)
    context = None if context is None else context[rows]
    clean = np.isfinite(y[rows]) & (sample.rejected == 0)[:, None]
    y, variance = np.where(clean, y[rows], np.nan).astype(float), variance[rows]
    # Two sampled steps are k apart in one sequence exactly where their clocks differ by k.
    clock = rows + sequence[rows] * (_MAX_LAG + 1)

    innovation, spread, residual = _innovations(sensor, y, sample, draws, context)
    normalised = _normal_scores(sensor, innovation / np.sqrt(spread + variance))
    ess = flat.ess[measured]
    found = [
        _degenerate_weights(ess),
        _overstated_noise(_normal_scores(sensor, innovation / np.sqrt(variance))),
        _understated_noise(_normal_scores(sensor, residual / np.sqrt(variance)))
        or (_jitter(sensor, y, innovation, variance, clock) if context is None else None),
        None if labelled else _hidden_state(sensor, sample, context, clean.any(0)),
    ]
    return Diagnostics(
        nis=float(_mean(normalised**2)),
        autocorrelation=_autocorrelation(normalised, clock),
        ess=float(np.median(ess)) if ess.size else np.nan,
        log_likelihood=float(_mean(flat.log_likelihood[measured].astype(float))),
        rejected=int(flat.rejected.sum()),
        warnings=tuple(message for message in found if message),
        innovations=normalised,
        ess_by_step=sample.ess[measured[rows]],
        log_likelihood_by_step=sample.log_likelihood[measured[rows]],
        **(
            {} if states is None else _scores(sensor, _rows("states", states, leads), flat, lengths)
        ),
    )


def _rows(name: str, values: Any, leads: list[tuple[int, ...]]) -> np.ndarray:
    """One row for each step, with the sequences end to end."""
    parts = [
        np.asarray(part) for part in (values if isinstance(values, list | tuple) else [values])
    ]
    if len(parts) != len(leads):
        raise ValueError(f"{name} holds {len(parts)} arrays, but y holds {len(leads)}")
    for part, lead in zip(parts, leads, strict=True):
        if part.shape[: len(lead)] != lead:
            raise ValueError(f"{name} must start with y's axes {lead}, not {part.shape}")
    rows = [p.reshape(-1, *p.shape[len(lead) :]) for p, lead in zip(parts, leads, strict=True)]
    return rows[0] if len(rows) == 1 else np.concatenate(rows)


def _variances(sensor: Sensor, part: Row) -> np.ndarray:
    stated = channel_variances(sensor) if part.noise_var is None else part.noise_var
    return np.broadcast_to(stated, part.y.shape)


def _sample(total: int, affordable: int) -> np.ndarray:
    """Runs of consecutive rows, spread evenly."""
    blocks = max(min(affordable, _MAX_STEPS) // _BLOCK, 1)
    if total <= blocks * _BLOCK:
        return np.arange(total)
    starts = np.linspace(0, total - _BLOCK, blocks).astype(int)
    return (starts[:, None] + np.arange(_BLOCK)).ravel()


def _mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the entries that are not NaN; NaN, without complaint, if there are none."""
    count = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def _wrapped(differences: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    turns = np.zeros_like(differences)
    turns[..., list(angles)] = np.round(differences[..., list(angles)] / (2 * np.pi))
    return differences - 2 * np.pi * turns


def _unit_draws(size: int) -> np.ndarray:
    """Fixed normal draws whose mean is exactly zero and whose covariance is exactly one."""
    half = np.random.default_rng(0).standard_normal((max(16, 2 * size), size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def _factor(cov: np.ndarray) -> np.ndarray:
    # The padding covers float32's rounding, and the zero covariance of a known start.
    padding = 1e-4 * np.einsum("tii->ti", cov).astype(float) + 1e-200
    try:
        return np.linalg.cholesky(cov + padding[:, None] * np.eye(cov.shape[1]))
    except np.linalg.LinAlgError:
        raise ValueError("the estimate's covariances are not positive semi-definite") from None


@jax.jit
def _measure(sensor: Sensor, points: Array, context: Array | None) -> Array:
    return jax.vmap(jax.vmap(sensor.measure, (0, None)))(points, context)


@jax.jit
def _jacobians(sensor: Sensor, points: Array, contexts: Array | None) -> Array:
    """(points, contexts, n, m)."""
    slope = jax.jacrev(sensor.measure)
    if contexts is None:
        return jax.vmap(slope)(points)[:, None]
    return jax.vmap(jax.vmap(slope, (None, 0)), (0, None))(points, contexts)


def _innovations(
    sensor: Sensor, y: np.ndarray, estimate: Any, draws: np.ndarray, context: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y less the prior mean of h, the prior variance of h, and y less h(posterior mean)."""
    cloud = estimate.prior.mean[:, None] + draws @ _factor(estimate.prior.cov).swapaxes(1, 2)
    points = np.concatenate([estimate.mean[:, None], estimate.prior.mean[:, None], cloud], axis=1)
    predicted = np.array(_measure(sensor, points, context), dtype=float)
    predicted[~np.isfinite(predicted)] = np.nan
    fitted, central = predicted[:, 0], predicted[:, 1]
    changes = _wrapped(predicted[:, 2:] - central[:, None], sensor.angles)
    shift = _mean(changes, axis=1)
    spread = _mean((changes - shift[:, None]) ** 2, axis=1)
    return _wrapped(y - central - shift, sensor.angles), spread, _wrapped(y - fitted, sensor.angles)


def _normal_scores(sensor: Sensor, scaled: np.ndarray) -> np.ndarray:
    """Map Student's t onto the standard normal, so that expected outliers count for little."""
    if sensor.dof is None:
        return scaled
    tail = np.maximum(
        special.stdtr(sensor.dof, -np.abs(scaled) / student_scale(sensor.dof)), 1e-300
    )
    return -np.sign(scaled) * special.ndtri(tail)


def _lagged(values: np.ndarray, clock: np.ndarray, lag: int) -> np.ndarray:
    """Each row's value `lag` steps earlier in its sequence, or NaN if that was not sampled."""
    earlier = np.roll(values, lag, axis=0)
    return np.where((clock - np.roll(clock, lag) == lag)[:, None], earlier, np.nan)


def _autocorrelation(innovations: np.ndarray, clock: np.ndarray) -> np.ndarray:
    power = np.maximum(_mean(innovations**2, axis=0), 1e-200)
    lags = range(1, _MAX_LAG + 1)
    return np.array([_mean(innovations * _lagged(innovations, clock, k) / power) for k in lags])


def _channel_means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and four of its standard errors; NaN where the evidence is too thin."""
    count = np.sum(~np.isnan(values), axis=0)
    mean = np.where(count >= _MIN_EVIDENCE, _mean(values, axis=0), np.nan)
    return mean, 4 * np.sqrt(_mean((values - mean) ** 2, axis=0) / np.maximum(count, 1))


def _named(noun: str, chosen: np.ndarray) -> str:
    indices = np.flatnonzero(chosen)
    if len(indices) == len(chosen) > 1:
        return f"every {noun}"
    more = f" and {len(indices) - 6} more" if len(indices) > 6 else ""
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:6]))}{more}"


def _degenerate_weights(ess: np.ndarray) -> str | None:
    share = np.mean(ess < 2) if ess.size else 0
    if share < 0.25:
        return None
    return (
        f"The particle weights are degenerate: in {share:.0%} of the steps, fewer than two "
        "particles carry the weight, so the uncertainty cannot be trusted. Use more particles or "
        "the default method, train for longer, or check that the stated noise is not too small."
    )


def _overstated_noise(innovation: np.ndarray) -> str | None:
    # No prediction can beat the noise, however good the prior.
    ratio, margin = _channel_means(innovation**2)
    if not (flagged := ratio + margin < 0.55).any():
        return None
    return (
        f"The stated noise is too large for {_named('channel', flagged)}: the measurements are "
        f"predicted to within {np.median(ratio[flagged]):.2g} times its variance. Lower noise_var, "
        "or learn it."
    )


def _understated_noise(residual: np.ndarray) -> str | None:
    # The cap keeps a few wild steps from deciding the matter.
    ratio, margin = _channel_means(np.minimum(residual**2, 25))
    if not (flagged := ratio - margin > 2).any():
        return None
    factor = np.median(_mean(residual[:, flagged] ** 2, axis=0))
    return (
        f"The stated noise is too small for {_named('channel', flagged)}: the estimates miss the "
        f"measurements by {factor:.2g} times its variance. Raise noise_var or learn it. If it is "
        "right, then h is wrong, the data has outliers (set dof), or the filter is not following "
        "the measurements."
    )


def _jitter(
    sensor: Sensor, y: np.ndarray, innovation: np.ndarray, variance: np.ndarray, clock: np.ndarray
) -> str | None:
    """Find understated noise that a learned prior has absorbed, which the innovations hide.

    White noise of variance R gives second differences a covariance of R at lag two, and fourth
    differences a variance of 70 R. A random walk adds to the second figure alone, and smooth motion
    mostly to the first, so where the two agree they measure the noise.
    """
    if sensor.dof is not None:
        return None
    first = _wrapped(y - _lagged(y, clock, 1), sensor.angles)
    second = (first - _lagged(first, clock, 1)) / np.sqrt(variance)
    fourth = second - 2 * _lagged(second, clock, 1) + _lagged(second, clock, 2)
    echo, margin = _channel_means(second * _lagged(second, clock, 2))
    floor = _mean(fourth**2, axis=0) / 70
    noise = np.minimum(echo, floor)
    flagged = (noise - margin > 3) & (np.maximum(echo, floor) < 2 * noise)
    if not (flagged := flagged & (noise > 0.2 * _mean(innovation**2 / variance, axis=0))).any():
        return None
    return (
        f"The stated noise looks too small for {_named('channel', flagged)}: the measurements "
        f"jitter from step to step with {np.median(noise[flagged]):.2g} times its variance, and "
        "the filter takes that for motion. Unless the state really jumps about so, raise "
        "noise_var or learn it; for outliers, set dof."
    )


def _hidden_state(
    sensor: Sensor, estimate: Any, context: np.ndarray | None, channels: np.ndarray
) -> str | None:
    """Look for directions along which h is flat, at states drawn from the posterior."""
    rng = np.random.default_rng(0)
    rows = rng.integers(len(estimate.mean), size=_RANK_STEPS)
    draws = rng.standard_normal((_RANK_STEPS, sensor.state_dim, 1))
    points = estimate.mean[rows] + (_factor(estimate.cov[rows]) @ draws)[..., 0]
    # What one context hides, another may show: one beacon gives a range, and three a position.
    contexts = None if context is None else context[rows[:_RANK_CONTEXTS]]
    slopes = np.asarray(_jacobians(sensor, points, contexts), dtype=float)[:, :, channels]
    slopes = np.where(np.isfinite(slopes), slopes, 0).reshape(_RANK_STEPS, -1, sensor.state_dim)
    # Rank does not depend on units, but rounding does: bring rows and columns to one size.
    for axis in (1, 2, 1, 2, 1):
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=axis, keepdims=True), 1e-150)
    strength, directions = np.linalg.eigh(slopes.swapaxes(1, 2) @ slopes)
    flat = strength < 1e-10
    share = flat.any(1).mean()
    if share < 0.25:
        return None
    blame = np.mean(np.sum(directions**2 * flat[:, None], axis=2), axis=0)
    return (
        f"The sensor leaves part of the state unidentifiable: at {share:.0%} of the estimated "
        f"states, some change to {_named('state component', blame > 0.2 * blame.max())} would not "
        "change the measurement. Training without labels cannot learn that part, and its estimate "
        "may be confidently wrong. Give the true states for a few sequences, or add a sensor."
    )


def _scores(
    sensor: Sensor, states: np.ndarray, estimate: Any, lengths: list[int]
) -> dict[str, Any]:
    if states.shape != estimate.mean.shape:
        raise ValueError(f"states must have {sensor.state_dim} components, not {states.shape[1:]}")
    if np.isnan(states).all():
        return {}
    within = np.arange(max(lengths)) < np.array(lengths)[:, None]
    padded = np.full((2, *within.shape, sensor.state_dim), np.nan)
    padded[:, within] = states, estimate.mean
    error = states.astype(float) - estimate.mean
    scores = _truth_metrics(padded, error, estimate.cov, tuple(sensor.state_angles))
    return {name: np.asarray(v) if v.ndim else float(v) for name, v in scores.items()}


@partial(jax.jit, static_argnums=3)
def _truth_metrics(
    padded: Array, error: Array, cov: Array, angles: tuple[int, ...]
) -> dict[str, Array]:
    centred = Gaussian(jnp.zeros_like(error), cov)
    return {
        "nmse_db": metrics.nmse_db(padded[0], padded[1], angles=angles),
        "rmse": metrics.rmse(error, centred.mean, angles=angles),
        "coverage": metrics.coverage(error, centred, angles=angles),
        "nees": metrics.nees(error, centred, angles=angles),
    }
