"""Open a recording in whichever format it has."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, cast

import numpy as np

from . import optional_formats
from .array_columns import table_of_arrays
from .delimited import Delimited
from .faults import TableError, naming_damage, warn
from .hints import Hints
from .limits import MAX_BYTES, check_limit
from .matlab_files import read_mat
from .numpy_files import read_npy, read_npz
from .table import Table

_PACKINGS: dict[bytes, tuple[str, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}
_SIGNATURES = {
    rb"\x93NUMPY": ".npy",
    rb"PK\x03\x04": ".npz",
    rb"MATLAB \d\.\d MAT": ".mat",
    # Version 4 begins with a type code, then sizes whose high bytes are zero.
    rb"(?s)([\x00-\x34]\0\0\0|\0\0[\x03\x04].).{8}\0\0\0\0": ".mat",
    rb"\x89HDF": ".h5",
    rb"PAR1\x15": ".parquet",
    rb"\xd0\xcf\x11\xe0": ".xls",
}
_MAT_AS_HDF5 = (b"\0\2IM", b"\2\0MI")  # the text before it may name an older version
_PLAIN = (".csv", ".tsv", ".npy", ".npz", ".mat")
_SUFFIXES = (*_PLAIN, ".xlsx", ".parquet", ".h5", ".hdf5")
_PACKED = (".gz", ".bz2", ".xz")


def read_table(
    path: str | os.PathLike[str],
    *,
    measurements: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: int = 0,
    sheet: str | None = None,
    time_along: str | None = None,
    channels: int | None = None,
) -> Table:
    """Read a text table, or an NPY, NPZ, MAT, XLSX, Parquet or HDF5 file, packed or not.

    Args:
        path: the file.
        measurements: names of the array that tells how many sequences and steps there are.
        encoding: for text with no byte-order mark. By default UTF-8, or else Windows-1252.
        decimal: "." or ",", for text whose numbers do not show which it is.
        header: the line that holds the column names, counted from 1; 0 if there is none.
        skip: how many of the first lines are not data.
        sheet: the name of a workbook's sheet.
        time_along: "rows" if each row is a step, or "columns" if each column is.
        channels: how many channels are expected, which may show the way that time runs.
    """
    if time_along not in (None, "rows", "columns") or min(skip, header or 0) < 0:
        raise ValueError('time_along is "rows" or "columns", and header and skip are not negative')
    hints = Hints(encoding, decimal, header, skip, sheet, time_along)
    with open(path, "rb") as file:
        read = _read if file.seekable() else read_stream
        return read(file, str(path), hints, measurements, channels)


def read_stream(
    stream: IO[bytes],
    source: str,
    hints: Hints,
    measurements: Sequence[str] = (),
    channels: int | None = None,
) -> Table:
    """`read_table` for all that a pipe holds."""
    with tempfile.TemporaryFile() as file:
        file.writelines(_limited(stream, source, "bytes"))
        return _read(file, source, hints, measurements, channels)


def is_text(head: bytes) -> bool:
    return not any(re.match(signature, head) for signature in (*_PACKINGS, *_SIGNATURES))


def _read(
    raw: IO[bytes], source: str, hints: Hints, measurements: Sequence[str], channels: int | None
) -> Table:
    file, size, lines = _unpacked(raw, source)
    head = _head(file)
    kinds = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, head))
    kind = next(kinds, Path(source).suffix.lower())
    if kind == ".xls" and not is_text(head):
        raise TableError(f"{source} is an old or locked Excel workbook: save it as XLSX or CSV")
    if kind not in (".npy", ".npz", ".mat", ".parquet", ".h5", ".hdf5"):
        return _as_stated(Delimited(file, source, hints).whole(lines), hints)
    if file is not raw:
        file = io.BytesIO(file.read())  # a packed stream can seek back only by starting over
    if kind == ".npy":
        arrays = {"": read_npy(file, source, size)}
    elif kind == ".npz" and _is_workbook(file):
        rows = optional_formats.read_sheet(file, source, hints.sheet)
        return _as_stated(_table_of_rows(rows, source, hints), hints)
    elif kind == ".npz":
        arrays = read_npz(file, source)
    elif kind == ".parquet":
        table = table_of_arrays(optional_formats.read_parquet(file, source), source, (), "rows")
        return replace(table, lines=np.arange(len(table)) + 1)
    elif kind != ".mat" or head[124:] in _MAT_AS_HDF5:
        arrays = optional_formats.read_hdf5(file, source, is_matlab=kind == ".mat")
    else:
        arrays = read_mat(file.read(size), source)
    return table_of_arrays(arrays, source, measurements, hints.time_along, channels)


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(128)
    file.seek(0)
    return head


def _limited(stream: IO[bytes], source: str, unit: str) -> Iterator[bytes]:
    size = 0
    for piece in iter(partial(stream.read, 2**20), b""):
        size += len(piece)
        check_limit(source, size, MAX_BYTES, unit)
        yield piece


def _unpacked(file: IO[bytes], source: str) -> tuple[IO[bytes], int, int]:
    """The content, its size and, if it is packed, the number of its lines."""
    size, lines = file.seek(0, os.SEEK_END), 0
    check_limit(source, size, MAX_BYTES, "bytes")
    head = _head(file)
    for start, (name, unpack) in _PACKINGS.items():
        if re.match(start, head):
            file = cast(IO[bytes], unpack(file))
            # A first pass keeps nothing, so what is too large is refused in little memory.
            with naming_damage(source, name):
                pieces = _limited(file, source, "unpacked bytes")
                lines = sum(piece.count(b"\n") or piece.count(b"\r") for piece in pieces)
            size = file.tell()
    return file, size, lines


def _is_workbook(file: IO[bytes]) -> bool:
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, OSError, RuntimeError, ValueError):
        return False


def _table_of_rows(rows: Iterable[Sequence[str]], source: str, hints: Hints) -> Table:
    """Cells get the same reading as a text file's."""
    with tempfile.TemporaryFile() as file:
        csv.writer(codecs.getwriter("utf-8")(file), "excel-tab").writerows(rows)
        file.seek(0)
        return Delimited(file, source, hints._replace(encoding="utf-8"), delimiter="\t").whole()


def _as_stated(table: Table, hints: Hints) -> Table:
    if hints.time_along != "columns":
        return table
    names = ["" if n in table.nameless else name for n, name in enumerate(table.names)]
    columns = zip(names, table.columns, strict=True)
    rows = ([name] * table.named + column.tolist() for name, column in columns)
    return _table_of_rows(rows, f"{table.source} (transposed)", Hints(decimal=hints.decimal))


def list_files(paths: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """The paths, with each folder replaced by the recordings in it, sorted by name."""
    return [
        file
        for path in map(Path, paths)
        for file in (_recordings(path) if path.is_dir() else [path])
    ]


def _recordings(folder: Path) -> list[Path]:
    files = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")))
    found = [file for file in files if file.suffix.lower() in _PLAIN]
    stems = {file.stem: file for file in found}
    for file in files:
        inner = file.with_suffix("") if file.suffix.lower() in _PACKED else file
        if inner.suffix.lower() not in _SUFFIXES or file.suffix.lower() in _PLAIN:
            continue
        if stems.setdefault(inner.stem, file) is file:
            found.append(file)
        else:
            warn(f"{file} is left out as a copy of {stems[inner.stem].name}: name it to read it")
    if not found:
        raise TableError(f"the folder {folder} holds no {', '.join(_SUFFIXES)} files")
    return sorted(found)
