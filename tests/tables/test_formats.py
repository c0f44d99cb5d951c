import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from datetime import datetime, time

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from pdanse_jax import tables
from pdanse_jax.tables import TableError, TableWarning, read_table

Y = np.array([[1.5, -0.25], [np.nan, 0.125], [3.5, 2.0]])
COLUMNS = {"time": np.arange(3) / 2, "range": Y[:, 0], "bearing": Y[:, 1]}


def hdf5(path, arrays=COLUMNS):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_7_3(path, arrays=COLUMNS):
    """As MATLAB lays it out: a header of 512 bytes, reversed axes, and each array's class."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array.T)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.full((3, 1), 65, "u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file, HDF5 schema".ljust(124) + b"\x00\x02IM")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


SAVERS = {
    "a.xlsx": lambda path: pd.DataFrame(COLUMNS).to_excel(
        path, index=False, startrow=2, startcol=1
    ),
    "a.parquet": lambda path: pd.DataFrame(COLUMNS).to_parquet(path),
    "a.h5": hdf5,
    "7.3.mat": matlab_7_3,
    "4.mat": lambda path: savemat(path, COLUMNS, format="4"),
    "a.npz": lambda path: np.savez(path, **COLUMNS),
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_reads_alike_from_a_file_packed_or_from_a_pipe(tmp_path, name):
    SAVERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / "packed").write_bytes(gzip.compress(content))
    for table in (read_table(tmp_path / name), read_table(tmp_path / "packed")):
        assert sorted(table.names) == sorted(COLUMNS)
        assert_array_equal(table.numbers(["range", "bearing"]), Y)
    rows = tables.stream_rows(io.BytesIO(content), "pipe")
    assert_array_equal([row.numbers(["range", "bearing"])[0] for row in rows], Y)


@pytest.mark.parametrize("name", SAVERS)
def test_a_cut_file_is_refused_by_name(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(TableError, match=f"{name} is a damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "openpyxl", "xlsx"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("a.h5", "h5py", "hdf5"),
        ("7.3.mat", "h5py", "hdf5"),
    ],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    SAVERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(TableError, match=rf"pdanse-jax\[{extra}\]"):
        read_table(tmp_path / name)


@pytest.mark.parametrize("save", [hdf5, matlab_7_3])
def test_a_batch_keeps_its_axes(tmp_path, save):
    y = np.arange(24.0).reshape(2, 4, 3)
    save(tmp_path / "a", {"log/y": y})
    table = read_table(tmp_path / "a")
    assert table.shape == (2, 4)
    assert_array_equal(table.numbers(table.select(["log.y"])), y.reshape(8, 3))


def test_hdf5_fill_values_are_missing_and_other_files_are_not_opened(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"y": [1, -9, 3], "run": ["a", "a", "é"]})
        file["y"].attrs["_FillValue"] = -9
        file.create_dataset("far", (3,), "u1", external=[(str(tmp_path / "other"), 0, 3)])
    table = read_table(tmp_path / "a.h5")
    assert_array_equal(table.numbers(["y"])[:, 0], [1, np.nan, 3])
    assert table.labels("run").tolist() == ["a", "a", "é"]
    with pytest.raises(TableError, match="another file"):
        table.select(["far"])


def test_parquet_types(tmp_path):
    columns = {
        "time": pa.array([0, 500, 2000], pa.timestamp("ms", "Europe/Oslo")),
        "run": ["a", "b", None],
        "count": [1, None, 3],
        "y": Y.tolist(),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", row_group_size=2)
    table = read_table(tmp_path / "a.parquet")
    assert_array_equal(table.time_readings("time"), [[0, 0.5, 2]])
    assert table.labels("run").tolist() == ["a", "b", ""]
    assert_array_equal(table.numbers(table.select(["y", "count"])), np.c_[Y, [1, np.nan, 3]])


def test_a_workbooks_sheets_dates_and_formulas(tmp_path):
    path = tmp_path / "a.xlsx"
    rows = [["date", "time", "y"], *([datetime(2025, 3, n), time(n), n] for n in (1, 2))]
    workbook(path, notes=[["Measured by the radar"]], one=rows)
    assert np.diff(read_table(path).time_readings("time")) == 25 * 3600
    workbook(path, one=rows, two=[["y"], [1], [2], ["=A2+A3"]])
    with pytest.raises(TableError, match="sheets one, two: choose one with --sheet"):
        read_table(path)
    assert_array_equal(read_table(path, sheet="one").numbers(["y"]), [[1], [2]])
    with pytest.raises(TableError, match="line 4: its formulas have no stored results"):
        read_table(path, sheet="two")


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (2**40, 2), "f8", chunks=(64, 2))


def swollen_workbook(path):
    workbook(path, one=[[1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(2**24))


def repetitive_parquet(path):
    words = pa.DictionaryArray.from_arrays(np.zeros(2**12, "i4"), ["a" * 2**14])
    pq.write_table(pa.table({"note": words}), path, store_schema=False)


SWOLLEN = {
    "gzip": lambda path: path.write_bytes(gzip.compress(b"1,2\n" * 2**18) * 64),
    "bzip2": lambda path: path.write_bytes(bz2.compress(b"1" * 2**20, 1) * 64),
    "xz": lambda path: path.write_bytes(lzma.compress(b"1,2\n" * 2**18, preset=0) * 64),
    "hdf5": unwritten_hdf5,
    "xlsx": swollen_workbook,
    "parquet": repetitive_parquet,
}


@pytest.mark.parametrize("kind", SWOLLEN)
def test_the_limit_holds_after_unpacking_and_before_the_memory_is_taken(
    tmp_path, monkeypatch, kind
):
    SWOLLEN[kind](tmp_path / "a")
    for module in (tables.reading, tables.optional_formats):
        monkeypatch.setattr(module, "MAX_BYTES", 2**24)
    tracemalloc.start()
    try:
        with pytest.raises(TableError, match="unpacked bytes is past the limit"):
            read_table(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_a_folder_gives_each_recording_once(tmp_path):
    for name in ("a.csv", "a.xlsx", "b.csv.gz", "c.parquet", "d.tar.gz"):
        (tmp_path / name).touch()
    with pytest.warns(TableWarning, match=r"a\.xlsx is left out as a copy of a\.csv"):
        files = tables.list_files([tmp_path])
    assert [file.name for file in files] == ["a.csv", "b.csv.gz", "c.parquet"]
