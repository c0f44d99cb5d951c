"""Read a text table row by row, without waiting for what comes next."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

import numpy as np

from .decoding import Lines
from .delimited import SAMPLE_LINES, as_table, data_rows
from .layout import find_delimiter, find_layout, is_comment, is_value, sample_rows
from .numbers import TEXT, is_missing, proven_marks
from .table import Table


def stream_rows(
    file: BinaryIO, source: str, *, encoding: str | None = None, decimal: str | None = None
) -> Iterator[Table]:
    """A table of one row for each row of `file`, as soon as its line has ended."""
    text = Lines(file, source, encoding)
    lines = iter(text)
    sample: list[str] = []
    for line in lines:
        sample.append(line)
        if len(sample) >= SAMPLE_LINES or _ends_in_data(sample, decimal):
            break
    layout = find_layout(sample, source, decimal)
    for number, cells in data_rows(chain(sample, lines), layout, source):
        # Once a row has shown its decimal commas, a later `1,234` is no longer in doubt.
        if decimal is None and "," in "".join(cells) and proven_marks(cells) == {","}:
            decimal = ","
        row = np.array([cells], dtype=TEXT)
        yield as_table(source, row, [number], layout, decimal, text.guessed)


def _ends_in_data(lines: list[str], decimal: str | None) -> bool:
    rows = [cells for _, cells in sample_rows(lines, find_delimiter(lines, decimal))]
    if not rows or is_comment(rows[-1], False):
        return False
    values = sum(map(is_value, rows[-1]))
    words = sum(not is_missing(cell) for cell in rows[-1]) - values
    below_header = len(rows) > 1 and len(rows[-2]) == len(rows[-1]) and all(rows[-2][1:])
    return values > words or (values > 0 and below_header and not any(map(is_value, rows[-2])))
