"""Answer each row of standard input as it arrives."""

import sys
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pdanse_jax as pdanse

from ..tables import Clock, Rows, is_readable_time, write_text
from ..tables.limits import MAX_SEQUENCES, check_limit
from ..tables.sequences import check_spelling, is_summary
from ..tables.streaming import stream_blocks
from .columns import choose_columns, named_like
from .estimate_columns import estimate_columns
from .loading import (
    STANDARD_INPUT,
    copied_columns,
    file_hints,
    row_values,
    time_column,
    with_time_step,
)
from .messages import warn
from .options import DataOptions
from .trained import check_sensor_is_named, load_model, noise_override, read_notes


def filter_stream(
    path: Path,
    choice: str | None,
    options: DataOptions,
    *,
    seed: int,
    num_particles: int | None,
    covariance: bool,
) -> None:
    notes = read_notes(path)
    check_sensor_is_named(path, notes, choice)
    blocks = stream_blocks(sys.stdin.buffer, STANDARD_INPUT, file_hints(options), live=True)
    first = named_like(next(blocks), notes.columns, options)
    columns = choose_columns(first, options, notes.columns, not notes.columns.measurements)
    if columns.sequence and not (options.sequence or notes.columns.sequence):
        warn(f"{columns.sequence!r} is taken to label sequences: if not, give --sequence ''")
    model = load_model(path, notes, choice, len(columns.measurements))
    noise_var = noise_override(options, len(columns.measurements))
    needs_step = columns.time_step is not None
    time = time_column(first, columns) if needs_step else columns.time
    if not needs_step and time and not is_readable_time(first, time):
        time = None

    key = jax.random.key(seed)
    tracks: dict[str, tuple[Any, Clock]] = {}
    spellings: dict[str, str] = {}
    named = chain([first], (block.with_names(first.names) for block in blocks))
    for row in chain.from_iterable(block.rows() for block in named):
        if row.blank and (columns.time or columns.sequence):
            continue
        label = str(row.labels(columns.sequence)[0]) if columns.sequence else ""
        if columns.sequence and label not in tracks:
            if not label:
                raise row.fault(0, columns.sequence, "the row has no sequence label")
            if tracks and is_summary(row, 0, columns.sequence):
                continue
            check_spelling(row, 0, columns.sequence, label, spellings)
        carry, clock = tracks.get(label) or (pdanse.init(model), Clock())
        values = row_values(row, columns)
        step = clock.step(row, time, needs_step) if time else np.nan
        if needs_step:
            values = with_time_step(values, np.array([step]), columns)
        given = {name: array[0] for name, array in values.items()}
        carry, estimate = pdanse.step(
            key,
            model,
            carry,
            given["y"],
            noise_var=given.get("noise_var", noise_var),
            inputs=given.get("inputs"),
            context=given.get("context"),
            num_particles=num_particles,
        )
        estimate = jax.tree.map(lambda part: np.asarray(part)[None], estimate)
        if estimate.rejected[0] and row.lines is not None:
            place = f"{row.source}, line {row.lines[0]}"
            warn(f"{place}: an infinite or absurd value is taken as missing")
        (copied,) = copied_columns(row, columns, [np.arange(1)])
        answer = Rows(copied, estimate_columns(estimate, None, covariance))
        write_text(sys.stdout, [answer], header=not tracks)
        tracks[label] = carry, clock
        check_limit(STANDARD_INPUT, len(tracks), MAX_SEQUENCES, "sequences")
