import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from scipy.io import savemat

from pdanse_jax.tables import TableError, blocks, read_table, split_sequences, time_steps

pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.tables.TableWarning")
quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def sample(suffix):
    y, file = np.arange(12.0).reshape(4, 3), io.BytesIO()
    if suffix == ".csv":
        return b'title\nrun,time,y\n"a",2024-01-01 10:00,1.5\na,2024-01-02 10:00,2e3\n'
    if suffix == ".npy":
        np.save(file, y)
    elif suffix == ".npz":
        np.savez_compressed(file, y=y)
    elif suffix == ".4.mat":
        savemat(file, {"y": y}, format="4")
    else:
        savemat(file, {"y": y, "s": {"a": y}}, do_compression=suffix == ".z.mat")
    return file.getvalue()


@quick
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats()),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    missing=st.sampled_from(["", "NA", "nan"]),
    title=st.sampled_from(["", "Température du 2e essai"]),
    header=st.booleans(),
    bulk=st.sampled_from([1, blocks.BULK_CHARACTERS]),
)
def test_numbers_survive_any_dialect(
    folder, values, dialect, encoding, newline, missing, title, header, bulk
):
    delimiter, decimal = dialect
    rows = [["time", *(f"y{n}" for n in range(values.shape[1]))]] if header else []
    for step, row in enumerate(values.tolist()):
        cells = [missing if np.isnan(value) else repr(value) for value in [step + 0.5, *row]]
        rows.append([cell.replace(".", decimal) for cell in cells])
    lines = [title] * bool(title) + [delimiter.join(row) for row in rows]
    (folder / "a.csv").write_bytes(newline.join(lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BULK_CHARACTERS", bulk)
        table = read_table(folder / "a.csv")
    read = table.numbers(table.names)
    assert_array_equal(read[:, 0], np.arange(len(values)) + 0.5)
    # With no header, a last column of nothing looks like a delimiter that ends each line.
    assert_array_equal(read[:, 1:], values[:, : read.shape[1] - 1])
    assert np.isnan(values[:, read.shape[1] - 1 :]).all()


@quick
@given(
    y=arrays(
        st.sampled_from(["f8", "f4", "i2", "u1"]), array_shapes(min_dims=2, min_side=2, max_dims=3)
    ),
    compress=st.booleans(),
)
def test_the_mat_reader_agrees_with_scipys_writer(folder, y, compress):
    savemat(folder / "a.mat", {"y": y}, do_compression=compress)
    table = read_table(folder / "a.mat")
    assert_array_equal(table.numbers(table.select(["y"])), y.reshape(-1, y.shape[-1]))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".mat", ".z.mat", ".4.mat"])
@quick
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_by_name(folder, suffix, data):
    content = bytearray(sample(suffix))
    edit = st.tuples(st.integers(0, len(content) - 1), st.integers(0, 255))
    for position, byte in data.draw(st.lists(edit, max_size=4)):
        content[position] = byte
    path = folder / f"damaged{suffix}"
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    try:
        table = read_table(path)
        split_sequences(table, table.find("run"), table.find("time"))
        assert table.numbers(table.names[-1:]).shape == (len(table), 1)
    except TableError as error:
        assert path.name in str(error)


ODD_CELLS = {
    "y": ["", "NA", "-inf", "+5", " 7 ", '"3"', "true", "1_000", "1.5.2", "1,234.5", "-1.#IND"],
    "run": ['"a,b"', '"two\nlines"', "é", "L" * 40, " r0", "", "Total", "#c", "007", '"q""r"'],
    "time": ["", "NA", "2024-02-30T13:00:00", "2024-01-31 13:59:59", "1e9", "x"],
}
ODD_LINES = ["", ",,", "# note", "1,2", "1,2,3,4", "---,---,---"]
STAMPS = ["{}", "17000000000000000{:02}", "2024-01-31T13:00:{:02}", "31.01.2024 13:{:02}"]


@quick
@given(
    names=st.permutations([*ODD_CELLS]),
    stamp=st.sampled_from(STAMPS),
    cell=st.sampled_from([(name, cell) for name, cells in ODD_CELLS.items() for cell in cells]),
    line=st.sampled_from(ODD_LINES),
    places=st.tuples(st.integers(0, 59), st.integers(0, 60)),
)
def test_pandas_reads_an_untidy_file_as_the_row_reader_does(
    folder, names, stamp, cell, line, places
):
    rows = [{"run": f"r{n // 25}", "time": stamp.format(n), "y": f"{n / 8}"} for n in range(60)]
    rows[places[0]].update([cell])
    lines = [",".join(row[name] for name in names) for row in rows]
    lines.insert(places[1], line)
    (folder / "a.csv").write_text("\n".join([",".join(names), *lines]), encoding="utf-8")

    def read(bulk):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "BULK_CHARACTERS", bulk)
            try:
                table = read_table(folder / "a.csv")
                groups = split_sequences(table, "run", "time")
                steps = time_steps(table, "time", groups)
                return [table.labels("run"), table.numbers(["y"]), table.lines, *groups, *steps]
            except TableError as error:
                return str(error)

    np.testing.assert_equal(read(100), read(10**9))
