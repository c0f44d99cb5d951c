"""`pdanse filter`."""

from functools import partial
from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .outputs import checked_table_output
from .sensor_choice import sensor_file


@click.command()
@options.trained_model
@options.horizon
@options.estimates
@options.data
@options.seed
def filter(
    model: Path,
    data: tuple[str, ...],
    sensor: str | None,
    horizon: int | None,
    output: Path | None,
    plot: Path | None,
    covariance: bool,
    **others: object,
) -> None:
    """Estimate the state at every step of DATA, from the rows up to that step.

    DATA is files or folders, or - to answer each row of standard input as it arrives. Columns are
    found by the names that they had in training.
    """
    from ..tables import check_format, list_files
    from .loading import arrives_by_rows, read_recordings
    from .long_files import is_long_text

    settings, chosen = options.split(others)
    if horizon and settings.initial:
        raise click.UsageError("a forecast cannot start from --initial: drop it or --horizon")
    files = list_files(data)
    output = checked_table_output(output, plot, [model, sensor_file(sensor), *files])
    pdanse.configure()
    if not (horizon or plot):
        if data == ("-",) and not output and arrives_by_rows(chosen):
            from .stream import filter_stream

            return filter_stream(model, sensor, chosen, settings, covariance)
        if (output is None or check_format(output)) and is_long_text(files, chosen):
            from .chunks import filter_in_chunks

            return filter_in_chunks(model, sensor, files, chosen, settings, output, covariance)

    from .results import report, write_plot
    from .trained import prepare

    run, recordings = prepare(model, sensor, chosen, settings, partial(read_recordings, files))
    estimates = run.estimates(recordings)
    forecasts = run.forecasts(recordings, horizon) if horizon else None
    report(run, recordings, estimates, output, covariance, forecasts)
    if plot:
        write_plot(plot, run, recordings, estimates)
