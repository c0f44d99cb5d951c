"""Which column plays which part: chosen at `fit`, kept in the model, and matched by name later."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import click

from ..tables import Table, TableError
from ..tables.names import canonical, listed, numbered
from .bookkeeping import check_not_counter, time_columns, without_counters
from .messages import counted, warn
from .options import DataOptions, stated_variances

UNKNOWN_STATE = "_"


@dataclass(frozen=True)
class Columns:
    """`time` and `sequence` are None where there is none, and "" where the user wants none.

    Attributes:
        header: all the columns of the training file, to name those of a file with no header.
        missing: the value that marks a missing measurement.
        time_step: the usual time step, if the time step is an input.
        dt: the usual time step, if the motion model takes its `dt` from the stamps.
        dated: the stamps were dates, so that those steps are in seconds.
    """

    measurements: list[str] = field(default_factory=list)
    states: list[str] = field(default_factory=list)
    noise_var: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    time: str | None = None
    sequence: str | None = None
    header: list[str] = field(default_factory=list)
    missing: float | None = None
    time_step: float | None = None
    dt: float | None = None
    dated: bool = False


def choose_columns(
    table: Table, options: DataOptions, known: Columns, needs_noise: bool
) -> Columns:
    """The parts of `table`'s columns: as `options` say, or else as they were in training.

    With `needs_noise`, nothing else states the noise, so a column `noise_var` is used unasked.
    """

    def part(name: str) -> list[str]:
        return _matched(table, name, getattr(options, name), getattr(known, name))

    noise_var = [] if stated_variances(options.noise_var) else part("noise_var")
    noise_columns = (
        [found] if (found := table.find("noise_var")) else numbered("noise_var", table.names)
    )
    if needs_noise and not noise_var and options.noise_var is None:
        noise_var = noise_columns
    columns = replace(
        known,
        measurements=part("measurements"),
        states=_states(table, options.states or []),
        noise_var=noise_var,
        inputs=part("inputs"),
        context=part("context"),
        header=known.header or list(table.names),
        missing=known.missing if options.missing is None else options.missing,
    )
    taken = {*columns.measurements, *columns.states, *columns.inputs, *columns.context}
    time = _single(table, options.time, known.time, time_columns(table), taken)
    sequence = _single(table, options.sequence, known.sequence, ["sequence"], taken)
    if sequence and not (options.sequence or known.sequence):
        check_not_counter(table, sequence, time)
    taken |= {
        *noise_var,
        *noise_columns,
        sequence or "",
        *(table.stamp_columns(time) if time else []),
    }
    measurements = columns.measurements or _default_measurements(table, taken)
    if len(noise_var) not in (0, 1, len(measurements)):
        raise click.ClickException(
            f"{len(noise_var)} columns of noise variance do not fit {len(measurements)} channels"
        )
    return replace(columns, measurements=measurements, time=time, sequence=sequence)


def usual_truth(table: Table, known: Columns) -> list[str]:
    """The columns that were the labels in training, or else `x_0`, `x_1`, ..., if present."""
    if known.states and all(name == UNKNOWN_STATE or table.find(name) for name in known.states):
        return known.states
    return [name for name in numbered("x", table.names) if name not in known.measurements]


def named_like(table: Table, known: Columns, options: DataOptions) -> Table:
    """A table with no header takes the names of the known columns, if it has as many.

    Positions that the user gave are left to stand.
    """
    if table.named or options.measurements:
        return table
    for names in (known.header, known.measurements):
        if len(names) == len(table.names) and names != table.names:
            warn(f"{table.source} has no header: its columns are taken to be {listed(names)}")
            return table.with_names(names)
    if known.measurements and len(known.header) != len(table.names):
        raise TableError(
            f"{table.source} has no header, and its {len(table.names)} columns are not the "
            f"{len(known.header)} expected: add a header, or give positions with --measurements"
        )
    return table


def doubt_order(measurements: list[str]) -> None:
    """For channels that nothing but the file's order has matched to those of a sensor.

    Names that differ only in their numbers have an order of their own.
    """
    if len({re.sub(r"\d+", "", name) for name in measurements}) > 1:
        warn(
            f"the channels are taken in the file's order: {listed(measurements)}. "
            "If h or --noise-var has another, state it with --measurements"
        )


def positions(patterns: list[str], measurements: list[str]) -> list[int]:
    """Which channels of the measurement the patterns name."""
    chosen = Table("--measurements", measurements, [], (0,)).select(patterns)
    return [measurements.index(name) for name in chosen]


def _matched(table: Table, part: str, given: list[str] | None, trained: list[str]) -> list[str]:
    if given is None:
        found = [table.find(name) for name in trained]
        for name, match in zip(trained, found, strict=True):
            if match is None or found.count(match) > 1:
                raise TableError(
                    f"{table.absent(name)}. The model was trained with it; "
                    f"give --{part.replace('_', '-')} to replace it"
                )
        return table.select([name for name in found if name])
    chosen = table.select(given)
    if trained and part != "noise_var" and len(chosen) != len(trained):
        raise click.ClickException(
            f"--{part} gives {counted(len(chosen), 'column')}, but the model was trained with "
            f"{len(trained)}: {listed(trained)}"
        )
    # A pattern follows the file's order, which need not be the model's.
    if table.named and sorted(map(canonical, chosen)) == sorted(map(canonical, trained)):
        return table.select(trained)
    return chosen


def _states(table: Table, patterns: list[str]) -> list[str]:
    table.select([pattern for pattern in patterns if pattern != UNKNOWN_STATE])
    return [
        name
        for pattern in patterns
        for name in ([pattern] if pattern == UNKNOWN_STATE else table.select([pattern]))
    ]


def _single(
    table: Table, given: str | None, trained: str | None, usual: Sequence[str], taken: set[str]
) -> str | None:
    if given:
        if len(chosen := table.select([given])) > 1:
            raise click.ClickException(f"{given!r} must be one column, not {listed(chosen)}")
        return chosen[0]
    if given == "" or trained == "":
        return ""
    if trained and (name := table.find(trained)):
        return name
    return next((name for name in map(table.find, usual) if name and name not in taken), None)


def _default_measurements(table: Table, taken: set[str]) -> list[str]:
    # In a text table a lone `y` is more likely a coordinate.
    lone = ["y"] if table.lines is None and "y" in table.names else []
    chosen = [name for name in numbered("y", table.names) or lone if name not in taken]
    chosen = chosen or without_counters(table, [name for name in table.names if name not in taken])
    if not chosen:
        raise TableError(f"{table.source} has no column left for --measurements")
    return chosen
