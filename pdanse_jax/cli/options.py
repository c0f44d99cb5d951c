"""Options that several commands share."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click

BUILT_IN_SENSORS = ("cubic", "rectified", "identity", "spherical", "camera")
METHODS = ("default", "kalman", "paper", "paper-literal", "danse")
POSITIVE = click.IntRange(min=1)
LINES = click.IntRange(min=0)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
MODEL = click.Path(exists=True, dir_okay=False, path_type=Path)
SENSOR_HELP = f"FILE.py:NAME, or one of {', '.join(BUILT_IN_SENSORS)}."

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


class DataOptions(NamedTuple):
    """What the user said about the data. None leaves the matter to the model or the default."""

    measurements: list[str] | None = None
    states: list[str] | None = None
    noise_var: list[str] | None = None
    inputs: list[str] | None = None
    context: list[str] | None = None
    time: str | None = None
    sequence: str | None = None
    missing: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    skip: int = 0
    sheet: str | None = None
    time_along: str | None = None


class Settings(NamedTuple):
    """What the user said about how to run a model."""

    seed: int = 0
    particles: int | None = None
    velocity: bool = False
    initial: list[float] | None = None
    initial_std: list[float] | None = None


def split(given: dict[str, object]) -> tuple[Settings, DataOptions]:
    """A command's shared options, by kind."""
    settings = Settings._make(given.get(*field) for field in Settings._field_defaults.items())
    if (settings.initial is None) != (settings.initial_std is None):
        raise click.UsageError("--initial and --initial-std go together; 0 means known exactly")
    data = DataOptions._make(given.get(*field) for field in DataOptions._field_defaults.items())
    return settings, data


class CommaList(click.ParamType):
    """Items between commas. One that holds a comma goes in double quotes."""

    name = "list"

    def __init__(self, item: type[str | int | float] = str) -> None:
        self._item = item

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[str | float]:
        try:
            items = next(csv.reader([value], skipinitialspace=True))
            return [self._item(item.strip()) for item in items]
        except (ValueError, csv.Error):
            kind = {str: "names", int: "whole numbers", float: "numbers"}[self._item]
            self.fail(f"{value!r} is not a list of {kind} between commas", param, ctx)


def columns_option(*flags: str, help: str) -> Decorator:
    return click.option(*flags, type=CommaList(), metavar="COLUMNS", help=help)


def stated_variances(items: list[str] | None) -> list[float] | None:
    """The values of --noise-var, if it gives numbers and not columns."""
    try:
        values = [float(item) for item in items or ()]
    except ValueError:
        return None
    if not all(0 < value < math.inf for value in values):
        raise click.UsageError(
            f"--noise-var must be positive and finite, not {','.join(items or ())}"
        )
    return values or None


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


seed = click.option(
    "--seed", type=click.IntRange(0, 2**31 - 1), default=0, metavar="N", help="Random seed."
)

data = _together(
    columns_option("-y", "--measurements", help="The measurements, in the order that h gives."),
    click.option(
        "--noise-var",
        type=CommaList(),
        metavar="VALUES|COLUMNS",
        help="Noise variance: one for all channels or one each, as numbers or from columns.",
    ),
    columns_option("--inputs", help="Known inputs to the prior, such as controls or odometry."),
    columns_option("--context", help="Passed at each step as h(state, context)."),
    click.option("--time", metavar="COLUMN", help="The time stamps; '' for none."),
    click.option("--sequence", metavar="COLUMN", help="Tells recordings apart; '' for none."),
    click.option("--missing", type=float, metavar="VALUE", help="Marks a missing measurement."),
    click.option("--encoding", metavar="NAME", help="Of text that is not Unicode, as in cp1251."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt."),
    click.option("--header", type=LINES, metavar="LINE", help="Holds the names; 0 for none."),
    click.option("--skip", type=LINES, default=0, metavar="N", help="Lines above the data."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--time-along",
        type=click.Choice(["rows", "columns"]),
        help="Whether each row is a step, or each column.",
    ),
)

model = _together(
    click.argument("model", type=MODEL),
    click.option("--sensor", metavar="SENSOR", help="As given to fit, unless it is built in."),
    click.option("--particles", type=POSITIVE, metavar="N", help="In place of the model's number."),
)

trained_model = _together(
    model,
    click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True)),
)

horizon = click.option("--horizon", type=POSITIVE, metavar="K", help="Also forecast K steps ahead.")

beliefs = _together(
    click.option("--velocity", is_flag=True, help="Also estimate the state's rate of change."),
    click.option(
        "--initial",
        type=CommaList(float),
        metavar="VALUES",
        help="The state at each sequence's first row, and then its rate if that is known.",
    ),
    click.option(
        "--initial-std",
        type=CommaList(float),
        metavar="VALUES",
        help="Its standard deviation: one for all components or one each.",
    ),
)

estimates = _together(
    click.option(
        "-o", "--output", type=OUTPUT, help=".csv, .tsv, .npz or .mat; else standard output."
    ),
    click.option("--plot", type=OUTPUT, help="Draw the first sequence: .png, .pdf, .svg."),
    columns_option("-x", "--states", help="True states for --plot to draw; _ skips a component."),
    click.option("--covariance", is_flag=True, help="Also write the full covariance."),
    beliefs,
)
