"""`pdanse evaluate`."""

import json
from pathlib import Path
from typing import Any

import click

import pdanse_jax as pdanse

from . import options
from .messages import note, warn
from .outputs import check_figure_name, check_outputs
from .sensor_choice import sensor_file


@click.command()
@options.trained_model
@options.columns_option("-x", "--states", help="True states to score against; _ skips a component.")
@click.option("--figure", type=options.OUTPUT, help="Save the diagnostic figure: .png, .pdf, .svg.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
@options.data
@options.seed
def evaluate(
    model: Path,
    data: tuple[str, ...],
    sensor: str | None,
    particles: int | None,
    horizon: int | None,
    figure: Path | None,
    as_json: bool,
    seed: int,
    **data_options: Any,
) -> None:
    """Judge MODEL on DATA, with or without the true states.

    DATA is files, folders or - for standard input, preferably not what the model was trained on.
    """
    from ..tables import list_files

    files = list_files(data)
    check_figure_name(figure)
    check_outputs([figure], [model, sensor_file(sensor), *files])
    pdanse.configure()

    from .scores import collect_scores, forecast_rmse, print_scores
    from .trained import Run, by_sequence, read_notes

    chosen = options.DataOptions(**data_options)
    run = Run.prepare(
        model, sensor, files, chosen, seed=seed, num_particles=particles, find_truth=True
    )
    recordings, angles = run.recordings, run.model.sensor.state_angles
    states = recordings.get("states")
    if horizon and states is None:
        raise click.UsageError("--horizon scores a forecast against the truth: give --states")
    note(f"Read {recordings.summary()}")
    estimates = run.estimates()
    found = pdanse.diagnose(
        run.model.sensor,
        recordings.get("y"),
        estimates,
        states,
        noise_var=run.noise_var,
        context=recordings.get("context"),
        labelled=bool(read_notes(model).columns.states),
    )
    means = [estimate.mean for estimate in by_sequence(estimates)]
    scores = collect_scores(found, recordings.columns.states, states, means, angles)
    if horizon:
        scores["forecast_rmse"] = forecast_rmse(states, run.forecasts(horizon), horizon, angles)

    if as_json:
        click.echo(json.dumps(scores | {"warnings": found.warnings}, indent=2))
    else:
        print_scores(scores)
    for message in found.warnings:
        warn(message)
    if figure:
        pdanse.plots.save_figure(figure, pdanse.plots.diagnostic_figure(found))
        note(f"Wrote {figure}")
