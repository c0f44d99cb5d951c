import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from pdanse_jax.tables import TableError, TableWarning, numpy_files, read_table, split_sequences

BATCH = np.arange(24.0).reshape(2, 4, 3)
SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "plain.mat": savemat,
    "packed.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
}


def values(table, pattern):
    return table.numbers(table.select([pattern]))


def npy_stating(shape, data=b""):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + data


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_line_up_with_a_batch_of_measurements(tmp_path, name):
    arrays = {"y": BATCH, "var": np.array([1.0, 2.0]), "t": np.arange(4), "map": np.ones((9, 9))}
    SAVERS[name](tmp_path / name, arrays)
    table = read_table(tmp_path / name)
    assert [len(rows) for rows in split_sequences(table, None, "t")] == [4, 4]
    assert_array_equal(values(table, "y"), BATCH.reshape(8, 3))
    assert_array_equal(values(table, "var")[:, 0], [1] * 4 + [2] * 4)
    assert_array_equal(values(table, "t")[:, 0], [0, 1, 2, 3] * 2)
    with pytest.raises(TableError, match=r"'map' has shape \(9, 9\), which does not fit"):
        table.select(["map"])


@pytest.mark.parametrize("array", [BATCH[0], np.asfortranarray(BATCH[0]), BATCH[0].astype(">i2")])
def test_npy_columns_have_positions_for_names(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    table = read_table(tmp_path / "a.npy")
    assert not table.named
    assert_array_equal(values(table, "1-3"), BATCH[0])


def test_fields_of_records_and_structs_are_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(1, 2.5), (3, 4.5)], dtype=[("a", "i4"), ("b", "f4")]))
    assert_array_equal(values(read_table(tmp_path / "a.npy"), "b"), [[2.5], [4.5]])
    savemat(tmp_path / "a.mat", {"log": {"r": BATCH[0], "note": "text"}, "z": 1j})
    table = read_table(tmp_path / "a.mat")
    assert_array_equal(values(table, "log.r"), BATCH[0])
    with pytest.raises(TableError, match="real numbers"):
        table.select(["z"])


def test_npy_version_3_keeps_its_names(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array(file, np.array([(1.5,), (2.5,)], [("угол", "f8")]), (3, 0))
    assert_array_equal(values(read_table(tmp_path / "a.npy"), "угол"), [[1.5], [2.5]])


@pytest.mark.parametrize("y", [BATCH[0], BATCH])
def test_a_matrix_on_its_side_is_turned_if_anything_shows_it(tmp_path, y):
    path, across, expected = tmp_path / "a.mat", y.swapaxes(-1, -2), y.reshape(-1, 3)
    savemat(path, {"y": across})
    with pytest.warns(TableWarning, match="may be 3 steps of 4 channels, or 4 steps of 3"):
        read_table(path)
    with pytest.warns(TableWarning, match="is read as 4 steps of 3 channels"):
        assert_array_equal(values(read_table(path, channels=3), "y"), expected)
    assert_array_equal(values(read_table(path, time_along="columns"), "y"), expected)
    assert values(read_table(path, channels=4), "y").shape[1] == 4
    savemat(path, {"y": across, "x": -across, "t": np.arange(4)})
    assert_array_equal(values(read_table(path), "x"), -expected)


def test_a_vector_that_fits_both_axes_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.ones((3, 3, 2)), var=np.ones(3))
    with pytest.raises(TableError, match="per sequence or per step"):
        read_table(tmp_path / "a.npz").select(["var"])


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(TableError, match="never unpickled"):
        read_table(tmp_path / "a.npy")


@pytest.mark.parametrize("shape", [(10**12, 3), (1,), (-1, -2)])
def test_numpy_headers_that_lie_are_refused(tmp_path, shape):
    (tmp_path / "a.npy").write_bytes(npy_stating(shape, bytes(16)))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "y.npy")
    for name in ("a.npy", "a.npz"):
        with pytest.raises(TableError, match="header states shape"):
            read_table(tmp_path / name)


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "MAX_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", y=np.zeros(10_000))
    with pytest.raises(TableError, match="unpacked bytes is past the limit"):
        read_table(tmp_path / "a.npz")


def test_mat_headers_that_lie_are_refused(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"y": BATCH[0]})
    whole = path.read_bytes()

    def packed(stated, size):
        body = zlib.compress(struct.pack("<II", 14, stated) + bytes(size))
        return whole[:128] + struct.pack("<II", 15, len(body)) + body

    for content, message in [
        (whole.replace(struct.pack("<ii", 4, 3), struct.pack("<ii", 2**30, 3)), "states shape"),
        (whole[:-8], "a header states"),
        (packed(2**32 - 1, 0), "past the limit"),
        (packed(16, 10**6), "does not unpack to the size"),
        (whole[:124] + b"\x00\x03IM", "-v7"),
    ]:
        path.write_bytes(content)
        with pytest.raises(TableError, match=message):
            read_table(path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "a.csv", "wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(TableError, match="bytes is past the limit"):
        read_table(tmp_path / "a.csv")
