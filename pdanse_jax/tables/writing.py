"""Write results as CSV, TSV, NPZ or MAT, whole or not at all."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from .._storage.atomic import atomic_write
from .faults import TableError
from .names import canonical
from .numbers import TEXT, is_number

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_CHUNK_ROWS = 4096


class Rows(NamedTuple):
    """One sequence of an output.

    Attributes:
        copied: (T,) columns from the input, such as time stamps, as numbers or text.
        values: (T,), (T, m) or symmetric (T, m, m) arrays of results.
    """

    copied: dict[str, np.ndarray]
    values: dict[str, np.ndarray]


def check_format(path: str | os.PathLike[str]) -> bool:
    """Refuse a name that gives no format. Returns whether the format is text."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_DELIMITERS, ".npz", ".mat"):
        raise TableError(f"cannot write {path}: the name must end in .csv, .tsv, .npz or .mat")
    return suffix in _DELIMITERS


def write_table(path: str | os.PathLike[str], sequences: Iterable[Rows]) -> None:
    """Write in the format that the name's ending gives. Text is written as the rows are given."""
    is_text, suffix = check_format(path), Path(path).suffix.lower()
    with atomic_write(path) as file:
        if is_text:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            write_text(text, sequences, _DELIMITERS[suffix])
            text.detach()
        elif suffix == ".npz":
            np.savez(file, **_arrays([*sequences]))  # type: ignore[arg-type]
        else:
            from scipy.io import savemat  # slow to import, and seldom needed

            arrays = _arrays([*sequences])
            cells = {name: a.astype(object) for name, a in arrays.items() if a.dtype.kind == "U"}
            savemat(file, arrays | cells, oned_as="column", long_field_names=True)


def write_text(
    file: TextIO, sequences: Iterable[Rows], delimiter: str = ",", header: bool = True
) -> None:
    """Write to an open text file. `mean` (T, m) becomes the columns `mean_0`, `mean_1`, ..."""
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    for index, rows in enumerate(sequences):
        names, columns = zip(*_columns(rows), strict=True)
        if header and index == 0:
            writer.writerow(map(_inert, names))
        for start in range(0, len(columns[0]), _CHUNK_ROWS):
            cells = [_cells(column[start : start + _CHUNK_ROWS]) for column in columns]
            writer.writerows(zip(*cells, strict=True))
    file.flush()


def _copied(rows: Rows) -> dict[str, np.ndarray]:
    taken = {canonical(name) for name in rows.values} | {"file", "allowpickle"}
    return {
        f"input_{name}" if canonical(name).rstrip("0123456789 ") in taken else name: column
        for name, column in rows.copied.items()
    }


def _columns(rows: Rows) -> Iterator[tuple[str, np.ndarray]]:
    yield from _copied(rows).items()
    for name, array in rows.values.items():
        for index in np.ndindex(array.shape[1:]):
            if list(index) == sorted(index):
                yield "_".join([name, *map(str, index)]), array[:, *index]


def _cells(column: np.ndarray) -> list[str]:
    if column.dtype == TEXT:
        return [_inert(cell) for cell in column.tolist()]
    # The shortest digits that read back to the same value, in the array's own precision.
    return ["" if cell == "nan" else cell for cell in column.astype(str).tolist()]


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return "'" + text if risky else text


def _arrays(sequences: Sequence[Rows]) -> dict[str, np.ndarray]:
    """(N, T, ...) arrays for several sequences of one length; otherwise rows end to end."""
    columns = [_copied(rows) | rows.values for rows in sequences]
    lengths = {len(array) for arrays in columns for array in arrays.values()}
    join = np.stack if len(sequences) > 1 and len(lengths) == 1 else np.concatenate
    joined = {}
    for name in columns[0]:
        parts = [arrays[name] for arrays in columns]
        if any(part.dtype == TEXT for part in parts):
            joined[name] = _typed(join([part.astype(TEXT) for part in parts]))
        else:
            joined[name] = join(parts)
    return joined


def _typed(text: np.ndarray) -> np.ndarray:
    """Numbers, unless that would merge labels such as 1.1 and 1.10; otherwise plain strings."""
    for dtype in (np.int64, np.float64):
        try:
            numbers = text.astype(dtype)
        except (ValueError, OverflowError):
            continue
        if len(np.unique(numbers)) == len(set(text.ravel().tolist())):
            return numbers
    return np.array(text.tolist(), dtype=str)
