"""Read XLSX, Parquet and HDF5 with their usual libraries, checking stated sizes first."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from importlib import import_module
from math import prod
from types import ModuleType
from typing import IO, TYPE_CHECKING

import numpy as np

from .faults import TableError, naming_damage
from .layout import is_value
from .limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_VALUES, check_limit
from .names import column_names, listed
from .numbers import TEXT
from .numpy_files import NOT_NUMBERS, Arrays

if TYPE_CHECKING:
    import h5py
    import pyarrow
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# openpyxl holds all of a workbook but its sheets in memory, at many times their size.
_MAX_SHARED_BYTES = 2**26
_MAX_SHEET_ROWS = 2**20


@contextmanager
def _library(name: str, extra: str, source: str) -> Iterator[ModuleType]:
    try:
        module = import_module(name)
    except ImportError:
        raise TableError(
            f"reading {source} needs {name.split('.')[0]}: pip install 'pdanse-jax[{extra}]'"
        ) from None
    with naming_damage(source, extra.upper()), warnings.catch_warnings(action="ignore"):
        yield module


def read_sheet(file: IO[bytes], source: str, name: str | None) -> list[list[str]]:
    """The cells of the sheet `name`, or else of the only sheet that holds a table of numbers."""
    with _library("openpyxl", "xlsx", source) as openpyxl:
        parts = zipfile.ZipFile(file).infolist()
        check_limit(source, sum(part.file_size for part in parts), MAX_BYTES, "unpacked bytes")
        held = [p.file_size for p in parts if not p.filename.startswith(("xl/works", "xl/media"))]
        check_limit(source, sum(held), _MAX_SHARED_BYTES, "unpacked bytes outside the sheets")
        book = openpyxl.load_workbook(file, read_only=True, keep_links=False)
        names = [sheet.title for sheet in book.worksheets]
        if name is None and len(names) > 1:
            names = [n for n in names if _holds_table(_rows(book[n], source, 200))] or names[:1]
        if name not in names and (name or len(names) > 1):
            raise TableError(f"{source} has the sheets {listed(names)}: choose one with --sheet")
        name = name or names[0]
        rows = _rows(book[name], source)
        formulas = [(r, c) for r, row in enumerate(rows) for c, x in enumerate(row) if x[:1] == "="]
        if formulas:
            book = openpyxl.load_workbook(file, read_only=True, keep_links=False, data_only=True)
            rows = _rows(book[name], source)
            if not any(rows[r][c] for r, c in formulas):
                raise TableError(
                    f"{source}, line {formulas[0][0] + 1}: its formulas have no stored results. "
                    "Open it in a spreadsheet and save it"
                )
    width = max(map(len, rows), default=0)
    start = next((n for n in range(width) if any(any(row[n : n + 1]) for row in rows)), 0)
    return [(row + [""] * (width - len(row)))[start:] for row in rows]


def _holds_table(rows: list[list[str]]) -> bool:
    return sum(any(map(is_value, row)) for row in rows) > 1


def _rows(sheet: "ReadOnlyWorksheet", source: str, most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    rows, width = [], 1
    for row in sheet.iter_rows(max_row=most, values_only=True):
        rows.append([_cell(value) for value in row])
        width = max(width, len(row))
        check_limit(source, len(rows), _MAX_SHEET_ROWS, "rows")
        check_limit(source, len(rows) * width, MAX_CELLS // 8, "cells")
    return rows


def _cell(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return "" if value is None else " ".join(str(value).split())


def read_parquet(file: IO[bytes], source: str) -> Arrays:
    with _library("pyarrow.parquet", "parquet", source) as parquet:
        stated = parquet.read_metadata(file)
        groups = [stated.row_group(n) for n in range(stated.num_row_groups)]
        chunks = [group.column(n) for group in groups for n in range(stated.num_columns)]
        check_limit(source, stated.num_columns, MAX_COLUMNS, "columns")
        check_limit(source, sum(chunk.num_values for chunk in chunks), MAX_VALUES, "values")
        size = sum(chunk.total_uncompressed_size for chunk in chunks)
        check_limit(source, size, MAX_BYTES, "unpacked bytes")
        # Text stays in its dictionary until its size in full is known.
        texts = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(file, read_dictionary=texts).read(use_threads=False).flatten()
        arrays: Arrays = {}
        for name, column in zip(column_names(table.column_names), table.columns, strict=True):
            column = column.combine_chunks()
            if hasattr(column, "dictionary"):
                words = ["" if word is None else str(word) for word in column.dictionary.tolist()]
                codes = column.indices.cast("int64").fill_null(len(words)).to_numpy()
                size += int(np.array([*map(len, words), 0])[codes].sum())
                check_limit(source, size, MAX_BYTES, "unpacked bytes")
                arrays[name] = np.array([*words, ""], dtype=TEXT)[codes]
            else:
                arrays[name] = _arrow_values(column)
    return arrays


def _arrow_values(column: "pyarrow.Array") -> np.ndarray | str:
    kind = str(column.type)
    if "list<" in kind:
        lengths = column.value_lengths().unique().tolist()
        values = _arrow_values(column.flatten())
        if len(lengths) > 1 or not lengths[0] or isinstance(values, str) or values.ndim > 1:
            return NOT_NUMBERS
        return values.reshape(len(column), -1)
    if kind.startswith(("time32", "time64")):
        return column.cast("string").fill_null("").to_numpy(zero_copy_only=False).astype(TEXT)
    if kind.startswith(("bool", "decimal", "null")):
        column = column.cast("float64")
    return column.to_numpy(zero_copy_only=False)


def read_hdf5(file: IO[bytes], source: str, is_matlab: bool) -> Arrays:
    """The data sets, named `group.name`. Links to other files are not followed."""
    with _library("h5py", "hdf5", source) as library, library.File(file, "r") as root:
        found, arrays = {}, Arrays()

        def visit(path: str, item: "h5py.HLObject") -> None:
            name = path.replace("/", ".")
            if "pandas_type" in item.attrs:
                raise TableError(f"{source} is in pandas' own layout: save it with to_parquet")
            if not isinstance(item, library.Dataset) or path.startswith("#"):
                return
            if item.external or item.is_virtual:
                arrays[name] = "is stored in another file"
            elif item.shape is None or (is_matlab and not _is_matlab_matrix(item)):
                arrays[name] = NOT_NUMBERS
            else:
                found[name] = item
            check_limit(source, len(found) + len(arrays), MAX_COLUMNS, "arrays")

        root.visititems(visit)
        sizes = [max(d.size, prod(d.chunks or ())) * d.dtype.itemsize for d in found.values()]
        check_limit(source, sum(sizes), MAX_BYTES, "unpacked bytes")
        for name, item in found.items():
            if library.check_string_dtype(item.dtype):
                arrays[name] = np.array(item.asstr("utf-8", "replace")[()], dtype=TEXT)
            elif {"scale_factor", "add_offset"} & set(item.attrs):
                arrays[name] = "is packed with a scale and an offset: save its true values"
            else:
                values = np.asarray(item[()])
                for mark in {"_FillValue", "missing_value"} & set(item.attrs):
                    values = np.where(np.isin(values, item.attrs[mark]), np.nan, values)
                # MATLAB stores its axes in reverse order.
                arrays[name] = values.T if is_matlab else values
    return arrays


def _is_matlab_matrix(item: "h5py.Dataset") -> bool:
    kind = np.asarray(item.attrs.get("MATLAB_class", b"")).astype(str).item()
    numeric = kind.startswith(("double", "single", "int", "uint", "logical"))
    return numeric and item.dtype.kind in "biuf" and not item.attrs.get("MATLAB_empty")
