"""Answer each row of standard input as it arrives."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import jax
import numpy as np

import pdanse_jax as pdanse

from .._core.gaussian import Estimate
from .._inference.carry import Carry
from ..tables import Clock, Rows, Table, write_text
from ..tables.labels import Labels, is_summary
from ..tables.streaming import stream_blocks
from .columns import Columns, choose_columns, named_like
from .estimate_columns import estimate_columns
from .loading import STANDARD_INPUT, Recordings, copied_columns, file_hints, row_values
from .messages import warn
from .options import DataOptions, Settings
from .timing import ELAPSED, Arrays, Pace, has_stamps, with_steps
from .trained import Run, check_sensor_is_named, read_notes
from .watch import Watch

ROWS_JUDGED_TOGETHER = 500


def filter_stream(
    path: Path, choice: str | None, options: DataOptions, settings: Settings, covariance: bool
) -> None:
    notes = read_notes(path)
    check_sensor_is_named(path, notes, choice)
    blocks = stream_blocks(sys.stdin.buffer, STANDARD_INPUT, file_hints(options))
    first = named_like(next(blocks), notes.columns, options)
    columns = choose_columns(first, options, notes.columns, not notes.columns.measurements)
    if columns.sequence and not (options.sequence or notes.columns.sequence):
        warn(f"{columns.sequence!r} is taken to label sequences: if not, give --sequence ''")
    pace, needs_step = Pace(), columns.time_step is not None
    time = columns.time if has_stamps(first, columns, pace, needs_step) else None
    run = Run.load(path, notes, choice, options, settings, columns, pace)

    key, start = jax.random.key(settings.seed), pdanse.init(run.model, run.initial)
    tracks: dict[str, tuple[Carry, Clock]] = {}
    recent = _Recent(run)
    named = chain([first], (block.with_names(first.names) for block in blocks))
    for label, row in _labelled_rows(named, columns):
        carry, clock = tracks.get(label) or (start, Clock())
        values = row_values(row, columns)
        if time:
            values[ELAPSED] = pace.in_unit(np.array([clock.step(row, time, needs_step)]))
        given = {name: array[0] for name, array in with_steps(values, run.columns).items()}
        carry, estimate = pdanse.step(
            key,
            run.model,
            carry,
            given["y"],
            noise_var=given.get("noise_var", run.noise_var),
            inputs=given.get("inputs"),
            context=given.get("context"),
            dt=given.get("dt"),
            velocity=settings.velocity,
            num_particles=settings.particles,
        )
        estimate = jax.tree.map(lambda part: np.asarray(part)[None], estimate)
        (copied,) = copied_columns(row, columns, [np.arange(1)])
        answer = Rows(copied, estimate_columns(estimate, run.model.sensor.state_dim, covariance))
        write_text(sys.stdout, [answer], header=not tracks)
        tracks[label] = carry, clock
        recent.add(label, row, values, estimate)
    recent.judge()


def _labelled_rows(blocks: Iterator[Table], columns: Columns) -> Iterator[tuple[str, Table]]:
    """The rows of data, each with its sequence's label."""
    labels = Labels(columns.sequence, columns.time)
    seen: set[str] = set()
    for row in chain.from_iterable(block.rows() for block in blocks):
        if row.blank and (columns.time or columns.sequence):
            continue
        label = str(row.labels(columns.sequence)[0]) if columns.sequence else ""
        if columns.sequence and label not in seen:
            if seen and is_summary(row, 0, columns.sequence, label):
                continue
            seen.update(labels.split(row))
        yield label, row


class _Recent:
    """The rows that have been answered but not yet judged."""

    def __init__(self, run: Run) -> None:
        self._run, self._watch = run, Watch(run)
        self._rows: dict[str, list[tuple[Arrays, Estimate]]] = defaultdict(list)
        self._count, self._start = 0, ""

    def add(self, label: str, row: Table, values: Arrays, estimate: Estimate) -> None:
        place = row.source if row.lines is None else f"{row.source}, line {row.lines[0]}"
        # A motion model also rejects outliers, which are only worth a word if they are many.
        is_notable = not self._run.model.method.motion or np.isinf(values["y"]).any()
        if estimate.rejected[0] and is_notable:
            warn(f"{place}: an infinite or absurd value is taken as missing")
        if not self._rows:
            self._start = place
        self._rows[label].append((values, estimate))
        self._count += 1
        if self._count % ROWS_JUDGED_TOGETHER == 0:
            self.judge()

    def judge(self) -> None:
        if not self._rows:
            return
        joined = [jax.tree.map(lambda *a: np.concatenate(a), *rows) for rows in self._rows.values()]
        arrays, estimates = map(list, zip(*joined, strict=True))
        is_first = self._count <= ROWS_JUDGED_TOGETHER
        if is_first:
            self._check_stamps(arrays)
        part = Recordings(self._run.columns, arrays, [])
        self._watch.look(part, estimates, None if is_first else self._start)
        self._rows.clear()

    def _check_stamps(self, sequences: list[Arrays]) -> None:
        """A stream's stamps were taken at their word, since its rows could not wait."""
        columns, pace = self._run.columns, Pace()
        for arrays in sequences:
            pace.add(arrays)
        pace.check_unit(columns.time_step or columns.dt)
        if columns.dt and pace.coarseness:
            warn(f"{pace.coarseness}. If the clock is too coarse, ignore it with --time ''")
