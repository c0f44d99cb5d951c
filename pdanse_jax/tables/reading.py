"""Open a recording in whichever format it has."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from .array_columns import table_of_arrays
from .delimited import read_delimited
from .faults import TableError
from .limits import MAX_BYTES, check_limit
from .matlab_files import read_mat
from .numpy_files import read_npy, read_npz
from .table import Table

_SUFFIXES = (".csv", ".tsv", ".npy", ".npz", ".mat")


def read_table(
    path: str | os.PathLike[str],
    *,
    measurements: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a text table, or an NPY, NPZ or MAT file.

    Args:
        path: the file.
        measurements: names of the array that tells how many sequences and steps there are.
        encoding: for text with no byte-order mark. By default UTF-8, or else Windows-1252.
        decimal: "." or ",", for text whose numbers do not show which it is.
    """
    source, suffix = str(path), Path(path).suffix.lower()
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        check_limit(source, size, MAX_BYTES, "bytes")
        head = file.peek(16)
        if head.startswith(b"\x93NUMPY") or suffix == ".npy":
            arrays = {"": read_npy(file, source, size)}
        elif head.startswith(b"PK\x03\x04") or suffix == ".npz":
            arrays = read_npz(file, source)
        elif re.match(rb"MATLAB \d\.\d MAT", head) or suffix == ".mat":
            arrays = read_mat(file.read(size), source)
        else:
            return read_delimited(file, source, encoding, decimal)
    return table_of_arrays(arrays, source, measurements)


def list_files(paths: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """The paths, with each folder replaced by the recordings in it, sorted by name."""
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
            continue
        inside = sorted(
            file
            for file in path.iterdir()
            if file.suffix.lower() in _SUFFIXES and not file.name.startswith((".", "~$"))
        )
        if not inside:
            raise TableError(f"the folder {path} holds no {', '.join(_SUFFIXES)} files")
        files += inside
    return files
