"""`pdanse smooth`."""

from functools import partial
from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .outputs import checked_table_output
from .sensor_choice import sensor_file


@click.command()
@options.trained_model
@options.estimates
@options.data
@options.seed
def smooth(
    model: Path,
    data: tuple[str, ...],
    sensor: str | None,
    output: Path | None,
    plot: Path | None,
    covariance: bool,
    **others: object,
) -> None:
    """Estimate the state at every step of DATA, from all the rows of its sequence.

    DATA is files, folders or - for standard input. The figure shows the filter's estimate too.
    """
    from ..tables import list_files

    settings, chosen = options.split(others)
    files = list_files(data)
    output = checked_table_output(output, plot, [model, sensor_file(sensor), *files])
    pdanse.configure()

    from .loading import read_recordings
    from .results import report, write_plot
    from .trained import prepare

    run, recordings = prepare(model, sensor, chosen, settings, partial(read_recordings, files))
    smoothed = run.smoothed(recordings)
    report(run, recordings, smoothed, output, covariance)
    if plot:
        write_plot(plot, run, recordings, smoothed, run.estimates(recordings.first()))
