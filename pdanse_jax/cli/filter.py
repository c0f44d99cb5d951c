"""`pdanse filter`."""

import sys
from pathlib import Path
from typing import Any

import click

import pdanse_jax as pdanse

from . import options
from .messages import counted, note, warn
from .outputs import check_outputs
from .sensor_choice import sensor_file


@click.command()
@options.trained_model
@click.option(
    "-o", "--output", type=options.OUTPUT, help=".csv, .tsv, .npz or .mat; else standard output."
)
@click.option("--covariance", is_flag=True, help="Also write the full covariance.")
@options.data
@options.seed
def filter(
    model: Path,
    data: tuple[str, ...],
    sensor: str | None,
    particles: int | None,
    horizon: int | None,
    output: Path | None,
    covariance: bool,
    seed: int,
    **data_options: Any,
) -> None:
    """Estimate the state at every step of DATA.

    DATA is files or folders, or - to answer each row of standard input as it arrives. Columns are
    found by the names that they had in training.
    """
    from ..tables import Rows, check_format, list_files, write_table, write_text
    from .loading import arrives_by_rows

    chosen = options.DataOptions(**data_options)
    output = None if output == Path("-") else output
    files = list_files(data)
    if output:
        check_format(output)
    check_outputs([output], [model, sensor_file(sensor), *files])
    pdanse.configure()
    if data == ("-",) and not (output or horizon) and arrives_by_rows(chosen):
        from .stream import filter_stream

        filter_stream(
            model, sensor, chosen, seed=seed, num_particles=particles, covariance=covariance
        )
        return

    from .estimate_columns import estimate_columns
    from .trained import Run, by_sequence

    run = Run.prepare(model, sensor, files, chosen, seed=seed, num_particles=particles)
    estimates = by_sequence(run.estimates())
    forecasts = run.forecasts(horizon) if horizon else [None] * len(estimates)
    if rejected := sum(int(estimate.rejected.sum()) for estimate in estimates):
        warn(
            f"{counted(rejected, 'infinite or absurd value')} taken as missing: "
            "see the output's column 'rejected'"
        )
    sequences = [
        Rows(copied, estimate_columns(estimate, forecast, covariance))
        for copied, estimate, forecast in zip(
            run.recordings.copied, estimates, forecasts, strict=True
        )
    ]
    if output:
        write_table(output, sequences)
        note(f"Wrote {output}: estimates from {run.recordings.summary()}")
    else:
        write_text(sys.stdout, sequences)
