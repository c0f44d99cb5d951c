"""Text files that are too long to hold: checked block by block, and kept on disk until needed.

Reading comes before any filtering, so a fault stops the command before it has written anything,
and each sequence comes out in one piece however its rows were interleaved.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..tables import Table
from ..tables.delimited import Delimited
from ..tables.reading import is_text
from ..tables.sequences import BlockSplitter
from .bookkeeping import totals, without_total
from .columns import Columns, choose_columns, named_like
from .loading import (
    Recordings,
    check_sequence_column,
    copied_columns,
    file_hints,
    file_labels,
    row_values,
    summary,
)
from .options import DataOptions
from .timing import ELAPSED, Arrays, Pace, has_stamps

LONG_BYTES = 2**23
BATCH_STEPS = 2**16  # sequences that are no longer are filtered together, up to this many steps
CHUNK_STEPS = 2**14
_MOST_VALUES = 2**22
_MOST_SEQUENCES = 256  # in a batch, where each is padded


def is_long_text(files: Sequence[Path], options: DataOptions) -> bool:
    def is_plain(file: Path) -> bool:
        with file.open("rb") as stream:
            return is_text(stream.read(16))

    return (
        options.time_along != "columns"
        and all(file != Path("-") and file.is_file() for file in files)
        and sum(file.stat().st_size for file in files) > LONG_BYTES
        and all(map(is_plain, files))
    )


def _blocks(file: Path, options: DataOptions) -> Iterator[tuple[Table, bool]]:
    with file.open("rb") as stream:
        yield from Delimited(stream, str(file), file_hints(options)).parts()


class Part(NamedTuple):
    """Whole sequences, or one chunk of a long one. `sequence` and `step` are where it begins."""

    recordings: Recordings
    sequence: int = 0
    step: int = 0
    chunk_steps: int | None = None  # the length of all its chunks but the last


@dataclass
class _Stored:
    length: int = 0
    offsets: list[int] = field(default_factory=list)


class Spool:
    """`read_recordings`, with the arrays in the temporary file `store`."""

    def __init__(
        self,
        store: IO[bytes],
        files: Sequence[Path],
        options: DataOptions,
        known: Columns,
        *,
        needs_noise: bool,
        time_step: bool,
        dt: bool,
        channels: int | None,  # of no use here: in text, a row is a step
    ) -> None:
        self._store, self._missing = store, 0
        self._sequences: dict[tuple[int, str], _Stored] = defaultdict(_Stored)
        self.pace = Pace(most_kept=BATCH_STEPS)
        for index, (file, label) in enumerate(zip(files, file_labels(files), strict=True)):
            blocks = _blocks(file, options)
            first, is_last = next(blocks)
            first = named_like(first, known, options)
            if index == 0:
                known = self.columns = choose_columns(first, options, known, needs_noise)
            else:
                check_sequence_column(first, known, options, files[0])
            timed = (time_step or dt) and has_stamps(first, known, self.pace, time_step)
            self._add_file(index, label, first.names, timed, chain([(first, is_last)], blocks))

    def _add_file(
        self,
        index: int,
        label: str | None,
        names: Sequence[str],
        timed: bool,
        blocks: Iterator[tuple[Table, bool]],
    ) -> None:
        columns = self.columns
        splitter = BlockSplitter(columns.sequence, columns.time)
        above = None
        for block, is_last in blocks:
            block = block.with_names(names)
            pieces, steps = splitter.split(block)
            values = row_values(block, columns)
            if timed:
                values[ELAPSED] = self.pace.in_unit(steps)
            if is_last and pieces:
                kept = without_total(block, values["y"], [*pieces.values()], above)
                names_by_row = {rows[0]: name for name, rows in pieces.items()}
                pieces = {names_by_row[rows[0]]: rows for rows in kept}
            above = totals(values["y"], above)
            copied = copied_columns(block, columns, [*pieces.values()], label)
            for (name, rows), entry in zip(pieces.items(), copied, strict=True):
                self._add((index, name), {k: array[rows] for k, array in values.items()}, entry)
        splitter.labels.finish(block)

    def _add(self, name: tuple[int, str], arrays: Arrays, copied: Arrays) -> None:
        self.pace.add(arrays)
        self._missing += int(np.isnan(arrays["y"]).sum())
        self._sequences[name].length += len(arrays["y"])
        self._sequences[name].offsets.append(self._store.tell())
        pickle.dump((arrays, copied), self._store)

    def summary(self) -> str:
        lengths = [stored.length for stored in self._sequences.values()]
        return summary(self.columns, lengths, self._missing)

    def parts(self, results_per_step: int = 0) -> Iterator[Part]:
        """All the rows, sequence after sequence. The wider a step, the fewer are in a part."""
        room = max(_MOST_VALUES // (len(self.columns.measurements) + results_per_step), 1)
        most, size = min(BATCH_STEPS, room), min(CHUNK_STEPS, room)
        batch: list[tuple[Arrays, Arrays]] = []
        steps = 0
        for index, stored in enumerate(self._sequences.values()):
            if batch and steps + stored.length > most:
                yield Part(self._recordings(batch), index - len(batch))
                batch, steps = [], 0
            if stored.length <= most:
                batch += self._chunks(stored, most)
                steps += max(stored.length, most // _MOST_SEQUENCES)
                continue
            for count, chunk in enumerate(self._chunks(stored, size)):
                yield Part(self._recordings([chunk]), index, count * size, size)
        if batch:
            yield Part(self._recordings(batch), len(self._sequences) - len(batch))

    def _recordings(self, sequences: list[tuple[Arrays, Arrays]]) -> Recordings:
        arrays, copied = zip(*sequences, strict=True)
        return Recordings(self.columns, [*arrays], [*copied])

    def _chunks(self, stored: _Stored, size: int) -> Iterator[tuple[Arrays, Arrays]]:
        """One sequence's arrays and copied columns, `size` rows at a time and then the rest."""
        held: list[tuple[Arrays, Arrays]] = []
        count = 0
        for offset in stored.offsets:
            self._store.seek(offset)
            held.append(pickle.load(self._store))  # nobody else can reach a file with no name
            count += len(held[-1][0]["y"])
            while count >= size:
                yield _joined(held, np.s_[:size])
                held, count = [_joined(held, np.s_[size:])], count - size
        if count:
            yield _joined(held, np.s_[:])


def _joined(pieces: list[tuple[Arrays, Arrays]], rows: slice) -> tuple[Arrays, Arrays]:
    arrays, copied = (
        {name: np.concatenate([piece[name] for piece in kind])[rows] for name in kind[0]}
        for kind in zip(*pieces, strict=True)
    )
    return arrays, copied
