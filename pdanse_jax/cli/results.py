"""Write what `filter` and `smooth` found, as a table and as a figure."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

import pdanse_jax as pdanse

from .._core.gaussian import Estimate, Gaussian
from ..tables import Rows, write_table, write_text
from .columns import UNKNOWN_STATE
from .estimate_columns import estimate_columns
from .loading import Recordings
from .messages import note
from .timing import with_steps
from .trained import Run
from .watch import Watch


def report(
    run: Run,
    recordings: Recordings,
    estimates: list[Estimate],
    output: Path | None,
    covariance: bool,
    forecasts: Sequence[Gaussian | None] | None = None,
) -> None:
    """Write the table, and then the warnings, where they will be seen."""
    size, forecasts = run.model.sensor.state_dim, forecasts or [None] * len(estimates)
    sequences = [
        Rows(copied, estimate_columns(estimate, size, covariance, forecast))
        for copied, estimate, forecast in zip(recordings.copied, estimates, forecasts, strict=True)
    ]
    write_estimates(output, sequences, recordings.summary())
    watch = Watch(run)
    watch.look(recordings, estimates)
    watch.finish()


def write_estimates(output: Path | None, sequences: Iterable[Rows], summary: str) -> None:
    if output:
        write_table(output, sequences)
        note(f"Wrote {output}: estimates from {summary}")
    else:
        write_text(sys.stdout, sequences)


def write_plot(
    path: Path,
    run: Run,
    recordings: Recordings,
    estimates: Sequence[Estimate],
    filtered: Sequence[Estimate] | None = None,
) -> None:
    """Draw the first sequence, with its true states if they were read."""
    sensor, arrays = run.model.sensor, recordings.arrays[0]
    given = recordings.columns.states or [UNKNOWN_STATE] * sensor.state_dim
    names = [f"state {n}" if name == UNKNOWN_STATE else name for n, name in enumerate(given)]
    truth = arrays.get("states")
    if run.settings.velocity:
        names += [f"rate of {name}" for name in names]
        truth = None if truth is None else np.hstack([truth, np.full_like(truth, np.nan)])
    count = len(estimates)
    figure = pdanse.plots.estimate_figure(
        estimates[0],
        truth,
        time=_time_axis(run, recordings),
        names=names,
        angles=sensor.state_angles,
        filtered=None if filtered is None else filtered[0],
        title=f"The first of {count:,} sequences" if count > 1 else None,
    )
    pdanse.plots.save_figure(path, figure)
    note(f"Wrote {path}")


def _time_axis(run: Run, recordings: Recordings) -> np.ndarray | None:
    """The stamps if they are numbers, or else the seconds since the first, or else nothing."""
    with suppress(KeyError, ValueError):
        stamps = recordings.copied[0][recordings.columns.time or ""].astype(float)
        if (np.diff(stamps) > 0).any():
            return stamps
    steps = with_steps(recordings.arrays[0], run.columns).get("dt")
    return None if steps is None else np.cumsum(steps) - steps[0]
