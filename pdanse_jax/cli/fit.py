"""`pdanse fit`."""

from dataclasses import replace
from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .messages import INTERRUPTED, note
from .outputs import check_outputs
from .sensor_choice import fixed_channels, fixed_sensor, make_sensor, sensor_file


@click.command()
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True))
@click.option("--sensor", required=True, metavar="SENSOR", help=options.SENSOR_HELP)
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The model file.")
@options.columns_option("-x", "--states", help="True states to train on; _ skips a component.")
@options.data
@click.option("--time-step", is_flag=True, help="Make the time since the last row an input.")
@click.option("--learn-noise", is_flag=True, help="Learn the noise variance; none need be stated.")
@click.option(
    "--noise-parts",
    type=options.CommaList(),
    metavar="PARTS",
    help="Learn only these of white, slow, offset, gain, delay, profile and level, or none.",
)
@click.option("--dof", type=float, metavar="NU", help="Student's t noise, for outliers; try 4.")
@options.columns_option("--angles", help="The measurements that are angles, in radians.")
@click.option(
    "--state-angles",
    type=options.CommaList(int),
    metavar="INDICES",
    help="The states that are angles, counted from 0.",
)
@click.option(
    "--state-range",
    type=options.CommaList(float),
    nargs=2,
    metavar="LOW HIGH",
    help="Roughly where the state lies, as in 0 10 or 0,-5 10,5.",
)
@click.option("--method", type=click.Choice(options.METHODS), default="default")
@click.option(
    "--grid",
    type=options.CommaList(int),
    metavar="SHAPE",
    help="The state is a field on this many sites, as in 40 or 16,16.",
)
@click.option("--periodic", is_flag=True, help="The grid's ends meet.")
@click.option("--site-variables", type=options.POSITIVE, metavar="N", help="States at each site.")
@click.option("--smoother", is_flag=True, help="Train a smoother too, if the model needs one.")
@click.option("--start", type=options.MODEL, metavar="MODEL", help="A trained model to adapt.")
@click.option("--start-sensor", metavar="SENSOR", help="That model's sensor, if it is another.")
@click.option("--steps", type=options.POSITIVE, metavar="N", help="Optimiser steps.")
@click.option("--batch-size", type=options.POSITIVE, metavar="N", help="Windows in each step.")
@click.option("--checkpoint", type=options.OUTPUT, help="Save the run here, and resume from it.")
@options.seed
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
def fit(
    data: tuple[str, ...],
    sensor: str,
    output: Path,
    time_step: bool,
    learn_noise: bool,
    noise_parts: list[str] | None,
    dof: float | None,
    angles: list[str] | None,
    state_angles: list[int] | None,
    state_range: tuple[list[float], list[float]] | None,
    method: str,
    grid: list[int] | None,
    periodic: bool,
    site_variables: int | None,
    smoother: bool,
    start: Path | None,
    start_sensor: str | None,
    steps: int | None,
    batch_size: int | None,
    checkpoint: Path | None,
    seed: int,
    quiet: bool,
    **others: object,
) -> None:
    """Train a filter on the measurements in DATA.

    DATA is files, folders or - for standard input. COLUMNS is names, patterns such as 'range*', or
    positions, between commas. Ctrl-C saves the best model so far.
    """
    from ..tables import list_files

    (_, chosen), files = options.split(others), list_files(data)
    stated = options.stated_variances(chosen.noise_var)
    if learn_noise and chosen.noise_var and not stated:
        raise click.UsageError("with --learn-noise, --noise-var is a first guess, not a column")
    if grid is None and (periodic or site_variables):
        raise click.UsageError("--periodic and --site-variables need --grid")
    if start_sensor and not start:
        raise click.UsageError("--start-sensor is the sensor of the model in --start: give that")
    to_learn = _noise_to_learn(learn_noise, noise_parts)
    file = sensor_file(sensor)
    check_outputs([output, checkpoint], [file, start, sensor_file(start_sensor), *files])
    pdanse.configure()

    import jax
    import numpy as np

    from .._core.method import has_motion
    from .._training.checkpoints import stored_version
    from .columns import doubt_order, positions
    from .learned import learned_lines
    from .loading import read_recordings
    from .starting import read_start
    from .timing import are_equal, timed_for_training
    from .trained import Notes, check_states, has_noise, noise_override, save_model

    earlier = read_start(start, start_sensor, sensor, chosen)
    time_step = time_step or earlier.columns.time_step is not None
    # A run that began in format 1 has no motion model, and an adapted one keeps its unit of time.
    dt = has_motion(pdanse.Method.named(method)) and stored_version(checkpoint) > 1
    dt = (dt and grid is None) if earlier.model is None else earlier.columns.dt is not None
    own = fixed_sensor(sensor)
    needs_noise = not (learn_noise or stated or (own and has_noise(own)))
    recordings = read_recordings(
        files,
        chosen,
        earlier.columns,
        needs_noise=needs_noise,
        time_step=time_step,
        dt=dt,
        channels=fixed_channels(own),
        copy=False,
    )
    columns = timed_for_training(recordings.columns, recordings.pace, time_step=time_step, dt=dt)
    recordings = recordings.timed(columns)
    # Without stamps, an adapted model's steps are of its usual length, in its unit of time.
    columns = replace(columns, dt=columns.dt or earlier.columns.dt)
    if not quiet:
        usual = recordings.columns.dt
        steps_from = f"; dt from {columns.time}, usually {usual:.4g}" if usual else ""
        note(f"Read {recordings.summary()}{steps_from}")
    if needs_noise and not columns.noise_var and "white" not in (noise_parts or ()):
        raise click.UsageError("the sensor states no noise: give --noise-var or --learn-noise")
    is_ordered = own or len(set(stated or ())) > 1
    if is_ordered and not (chosen.measurements or earlier.columns.measurements):
        doubt_order(columns.measurements)

    channels = len(columns.measurements)
    changes = earlier.changes
    if angles is not None:
        changes["angles"] = positions(angles, columns.measurements)
    if state_angles is not None:
        changes["state_angles"] = state_angles
    if dof is not None:
        changes["dof"] = dof
    described = own or make_sensor(sensor, channels)
    if stated:
        described = replace(described, noise_var=noise_override(chosen, channels), noise_cov=None)
    described = replace(described, **changes)
    check_states(columns, described)

    # `dt` demands a motion model. Equal steps only give a unit, and leave the choice to `fit`.
    rows = recordings.rows()
    unit = columns.dt if columns.dt and earlier.model is None and are_equal(rows.dt) else None
    result = pdanse.fit(
        jax.random.key(seed),
        described,
        rows.y,
        recordings.get("states"),
        method=method,
        grid=None if grid is None else pdanse.Grid(grid, periodic, variables=site_variables or 1),
        steps=steps,
        batch_size=batch_size,
        noise_var=rows.noise_var,
        inputs=rows.inputs,
        context=rows.context,
        dt=None if unit else rows.dt if recordings.columns.dt else columns.dt,
        learn_noise=to_learn,
        smoother=smoother,
        start=earlier.model,
        state_range=state_range and tuple(np.squeeze(bound) for bound in state_range),
        checkpoint=checkpoint,
        progress=not quiet,
    )
    model = result.model
    if unit and model.method.motion:
        times = {name: unit * getattr(model.units, name) for name in ("slow_time", "delay")}
        model = model.with_units(time_step=unit, **times)
    elif unit:
        columns = replace(columns, dt=None)
    notes = Notes(columns, None if file else sensor, changes, bool(learn_noise or stated))
    save_model(output, model, notes)
    if result.interrupted:
        resume = " Run the same command to resume." if checkpoint else ""
        note(f"Interrupted. Wrote the best model so far to {output}.{resume}")
        raise click.exceptions.Exit(INTERRUPTED)
    if not quiet:
        note("\n".join([*learned_lines(model, bool(columns.dt)), f"Wrote {output}"]))


def _noise_to_learn(learn_noise: bool, parts: list[str] | None) -> bool | list[str] | None:
    """The library's `learn_noise`."""
    from .._training.survey import NOISE_PARTS

    if parts is None:
        return learn_noise or None
    if parts == ["none"] and not learn_noise:
        return False
    if not parts or not set(parts) <= set(NOISE_PARTS):
        raise click.UsageError(
            f"--noise-parts names any of {', '.join(NOISE_PARTS)}, or is none without --learn-noise"
        )
    return sorted({*parts, *["white"] * learn_noise})
