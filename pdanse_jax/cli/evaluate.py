"""`pdanse evaluate`."""

import json
from functools import partial
from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .messages import note, warn
from .outputs import check_figure_name, check_outputs
from .sensor_choice import sensor_file


@click.command()
@options.trained_model
@options.horizon
@options.columns_option("-x", "--states", help="True states to score against; _ skips a component.")
@click.option("--figure", type=options.OUTPUT, help="Save the diagnostic figure: .png, .pdf, .svg.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
@options.data
@options.seed
def evaluate(
    model: Path,
    data: tuple[str, ...],
    sensor: str | None,
    horizon: int | None,
    figure: Path | None,
    as_json: bool,
    **others: object,
) -> None:
    """Judge MODEL on DATA, with or without the true states.

    DATA is files, folders or - for standard input, preferably not what the model was trained on.
    """
    from ..tables import list_files

    files = list_files(data)
    check_figure_name(figure)
    check_outputs([figure], [model, sensor_file(sensor), *files])
    pdanse.configure()

    import numpy as np

    from .loading import read_recordings
    from .scores import collect_scores, forecast_rmse, print_scores
    from .trained import prepare

    settings, chosen = options.split(others)
    read = partial(read_recordings, files, find_truth=True)
    run, recordings = prepare(model, sensor, chosen, settings, read)
    states, angles = recordings.listed("states"), run.model.sensor.state_angles
    if horizon and states is None:
        raise click.UsageError("--horizon scores a forecast against the truth: give --states")
    note(f"Read {recordings.summary()}")
    estimates = run.estimates(recordings)
    found = run.diagnose(recordings, estimates)
    means = [np.asarray(estimate.mean) for estimate in estimates]
    scores = collect_scores(found, recordings.columns.states, states, means, angles)
    if horizon and states:
        forecasts = run.forecasts(recordings, horizon)
        scores.overall["forecast_rmse"] = forecast_rmse(states, forecasts, horizon, angles)

    if as_json:
        parts = {"components": scores.components} if scores.components else {}
        click.echo(json.dumps({**scores.overall, **parts, "warnings": found.warnings}, indent=2))
    else:
        print_scores(scores)
    for message in found.warnings:
        warn(message)
    if figure:
        pdanse.plots.save_figure(figure, pdanse.plots.diagnostic_figure(found))
        note(f"Wrote {figure}")
