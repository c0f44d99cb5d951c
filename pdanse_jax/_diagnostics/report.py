"""Whether a filter worked, judged with or without the true states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.model import Model
from .._core.reals import Numbers
from .._core.row import Row
from .._inference.precision import checked_model
from . import (
    degrees,
    identifiability,
    innovations,
    input_range,
    noise_checks,
    prediction_checks,
    repeats,
    saturation,
    series,
    tracking,
    truth,
)
from .noise import expected_noise
from .steps import end_to_end, sampled_rows

__all__ = ["Diagnostics", "FilterWarning", "diagnose"]

_MOST_VALUES = 2**23
_LAGS = 20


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
        rejected: how many values the filter took as missing: infinite, absurd or outliers.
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
    sensor: Sensor | Model,
    y: Numbers,
    estimate: Estimate | Sequence[Estimate],
    states: Numbers | None = None,
    *,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    labelled: bool = False,
) -> Diagnostics:
    """Check an estimate against the measurements, preferably ones that were not trained on.

    Innovations and identifiability are judged on up to 4,096 steps, in runs spread evenly over the
    data. This returns warnings and raises none, and it cannot be jitted.

    Args:
        sensor: the model that made the estimate, so that all it knows of the noise is allowed for,
            or else the filter's sensor.
        y: (T, n), (N, T, n) or a list of (T_i, n), as given to the filter.
        estimate: what the filter returned.
        states: the truth, with `y`'s leading shape and NaN where it is unknown.
        noise_var: as given to the filter.
        inputs: as given to the filter, to be compared with those that the model was trained on.
        context: as given to the filter.
        labelled: the model was trained with labels, or knows the dynamics, so a sensor that hides
            part of the state, or is smoother than stated, is no cause for a warning.
    """
    found = judge(sensor, Row(y, noise_var, None, context), estimate, states, labelled=labelled)
    unlike = input_range.unlike_training(sensor, y, inputs)
    return replace(found, warnings=(unlike, *found.warnings)) if unlike else found


def judge(
    sensor: Sensor | Model,
    given: Row,
    estimate: Estimate | Sequence[Estimate],
    states: Numbers | None = None,
    *,
    labelled: bool,
    source: np.ndarray | None = None,
) -> Diagnostics:
    """`diagnose`, with warnings that name each step by its `source`; see `Steps`."""
    if trained := isinstance(sensor, Model):
        sensor = checked_model(sensor)
    rates = list(sensor.rates) if isinstance(sensor, Model) else []
    has_jumps = isinstance(sensor, Model) and sensor.design.has_jumps
    sensor, noise = expected_noise(sensor)
    steps = end_to_end(sensor, given, estimate, states, noise.white_factor)
    steps = steps if source is None else steps._replace(source=source)
    if (skips := np.asarray(noise.skips_repeats)).any():
        steps = steps.without(repeats.repeated(steps.y, steps.sequence, skips))
    measured = np.isfinite(steps.y).any(1)
    ess = steps.ess[measured]

    draws = innovations.unit_draws(steps)
    values_per_step = len(draws) * max(sensor.state_dim, steps.y.shape[1])
    rows = sampled_rows(len(steps.y), _MOST_VALUES // values_per_step)
    sample = steps.take(rows)
    found = innovations.compare(sensor, noise, sample, draws)
    normalised = found.scores(found.deviations)

    # One cause has many symptoms. A lost track or stale readings say nothing about the noise, and
    # wrong noise explains innovations of the wrong size, and a filter that chases it.
    lost = tracking.lost_steps(steps, rows, found)
    stale = repeats.are_stale(steps.y, steps.sequence)
    tracked = found.without(lost[rows, None] | stale)
    lagging, chasing = prediction_checks.correlation(tracked)
    sizes: Sequence[str | None] = noise_checks.wrong_noise(tracked.as_trained, trained=trained)
    sizes = sizes or (*prediction_checks.wrong_size(tracked), chasing)
    messages = [
        degrees.taken_for_radians(sensor, steps),
        tracking.lost_track(steps, lost) or tracking.leaps(steps, sensor.state_angles),
        tracking.excursions(steps, sensor.state_angles) if has_jumps else None,
        tracking.wrong_in_gaps(steps, sensor.state_angles),
        tracking.many_rejections(steps, lost, noise.outlier_share),
        tracking.degenerate_weights(ess),
        repeats.taken_for_news(steps, stale),
        repeats.frozen(steps) or saturation.saturated(sensor, steps, stale),
        None if labelled else noise_checks.too_smooth(found.as_trained),
        *sizes,
        lagging,
        None if labelled else identifiability.hidden_state(sensor, sample, rates),
    ]
    return Diagnostics(
        nis=float(series.mean(normalised**2)),
        autocorrelation=series.autocorrelation(normalised, sample.stretch, _LAGS),
        ess=float(np.median(ess)) if ess.size else np.nan,
        log_likelihood=float(series.mean(steps.log_likelihood[measured].astype(float))),
        rejected=int(steps.rejected.sum()),
        warnings=tuple(message for message in messages if message),
        innovations=normalised,
        ess_by_step=sample.ess[measured[rows]],
        log_likelihood_by_step=sample.log_likelihood[measured[rows]],
        **truth.score(sensor, steps)._asdict(),
    )
