import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdanse_jax.tables import (
    TableError,
    TableWarning,
    blocks,
    decoding,
    delimited,
    read_table,
    stream_rows,
)
from pdanse_jax.tables.hints import Hints
from pdanse_jax.tables.streaming import stream_blocks

CLEAN = "time,range,bearing\n0.0,1234.5,-0.25\n0.1,,0.125\n0.2,3.5,2\n"
EXPECTED = [[1234.5, -0.25], [np.nan, 0.125], [3.5, 2.0]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,", ",nan,").replace(",", " ")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Größe über Zeit\n" + CLEAN).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned": ("# " + CLEAN.replace(",,", ",nan,").replace(",", "   ")).encode(),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("1234", "1.234").encode(),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "separator hint": ("sep=;\n" + GERMAN).encode(),
    "names": CLEAN.replace("range,bearing", " RANGE , Bearing").encode(),
    "blank lines": CLEAN.replace("\n", "\n\n").encode(),
    "title": ('"Radar" log, day 2\nRate,100\n\n' + CLEAN).encode(),
    "padded title": ("Radar log,,\n,,\n" + CLEAN + ",,\n").encode(),
    "units": CLEAN.replace("bearing\n", "bearing\ns,m,rad\n").encode(),
    "comments": ("# a, b, c\n" + CLEAN.replace("0.2,", "#0.15,9,9\n0.2,")).encode(),
    "NA": CLEAN.replace(",,", ",#N/A,").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "minus sign": CLEAN.replace("-", "\u2212").encode(),
    "spelled units": CLEAN.replace("bearing\n", "bearing\nseconds,metres,radians\n").encode(),
    "units and more": CLEAN.replace("bearing\n", "bearing\nTS,m,rad\n,Smp,Smp\n").encode(),
    "odd units": CLEAN.replace("bearing\n", "bearing\nticks,furlongs,gon\n").encode(),
    "units in names": CLEAN.replace("range,bearing", "range [m],bearing (rad)").encode(),
    "spaced units": SPACED.replace("range bearing", "range [m] bearing (rad)").encode(),
    "percent header": ("Radar log one two\n% " + SPACED).encode(),
    "row names": SPACED.replace("\n0.", '\n"r" 0.')
    .replace('r" 0.1', 's" 0.1')
    .replace('r" 0.2', 't" 0.2')
    .encode(),
    "settings": ("Rate,100\nGain,2\n" + CLEAN).encode(),
    "C library": CLEAN.replace(",,", ",-1.#IND00,").encode(),
    "newer C library": CLEAN.replace(",,", ",-nan(ind),").encode(),
    "end of file mark": CLEAN.encode() + b"\x1a",
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "reordered": b"bearing,time,range\n-0.25,0,1234.5\n0.125,0.1,NA\n2,0.2,3.5",
}


class Trickle(io.RawIOBase):
    """A pipe in which one line arrives at a time."""

    def __init__(self, content):
        self.lines = content.splitlines(keepends=True)

    def readable(self):
        return True

    def readinto(self, buffer):
        line = self.lines.pop(0) if self.lines else b""
        buffer[: len(line)] = line
        return len(line)


@pytest.fixture(autouse=True, params=["by rows", "in bulk"])
def parser(request, monkeypatch):
    """Every test holds for the parser of long files too."""
    if request.param == "in bulk":
        monkeypatch.setattr(blocks, "BULK_CHARACTERS", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_reads_like_a_clean_one(read, form):
    assert_array_equal(read(SAVED[form]).numbers(["range", "bearing"]), EXPECTED)


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("pipe", [io.BytesIO, Trickle])
def test_a_stream_reads_like_a_file(form, pipe):
    rows = stream_rows(pipe(SAVED[form]), "stream")
    values = [row.numbers(["range", "bearing"])[0] for row in rows if not row.blank]
    assert_array_equal(values, EXPECTED)


@pytest.mark.parametrize("text", [CLEAN, GERMAN])
def test_without_a_header_no_row_is_lost(read, text):
    table = read(text.split("\n", 1)[1])
    assert not table.named
    assert_array_equal(table.numbers(table.select(["2-3"])), EXPECTED)


def test_numbers_as_column_names_are_not_data(read):
    with pytest.warns(TableWarning, match="line 1"):
        table = read("0,1\n0.5,1.5\n2.5,3.5\n")
    assert_array_equal(table.numbers(table.names), [[0.5, 1.5], [2.5, 3.5]])


def test_a_stream_waits_to_see_whether_numbers_are_names():
    with pytest.warns(TableWarning, match="as column names"):
        rows = list(stream_rows(Trickle(b"0,1\n0.5,1.5\n"), "stream"))
    assert [row.numbers(row.names).tolist() for row in rows] == [[[0.5, 1.5]]]


def test_a_stated_header_and_skipped_lines_settle_the_layout(read):
    text = "7,8\n450,550\n0,0\n1,2\n3,4\n"
    table = read(text, header=2, skip=3)
    assert table.names == ["450", "550"] and table.lines.tolist() == [4, 5]
    assert_array_equal(table.numbers(table.names), [[1, 2], [3, 4]])
    assert len(read(text, header=2)) == 3 and len(read(text, skip=1)) == 4
    assert len(read("0,1\n0.5,1.5\n", header=0)) == 2
    rows = stream_rows(Trickle(text.encode()), "stream", header=2, skip=3)
    assert [row.numbers(["550"]).item() for row in rows] == [2, 4]
    with pytest.raises(TableError, match="nothing below line 9"):
        read(text, skip=9)


def test_dashes_below_the_names_may_be_units_or_missing_values(read):
    text = "range,bearing\n-,-\n1.5,2.5\n3.5,4.5\n"
    with pytest.warns(TableWarning, match="line 2: took the dashes as missing"):
        assert_array_equal(read(text).numbers(["range"]), [[np.nan], [1.5], [3.5]])
    assert_array_equal(read(text, header=1).numbers(["range"]), [[1.5], [3.5]])


def test_repeated_names_are_told_apart_by_position(read):
    table = read("t,value,value\n0,1.5,2.5\n")
    assert_array_equal(table.numbers(table.select(["3", "2"])), [[2.5, 1.5]])


def test_a_table_on_its_side_is_read_when_that_is_stated(read):
    table = read("time,0,0.1\nrange,1.5,2.5\n", time_along="columns")
    assert_array_equal(table.numbers(["time", "range"]), [[0, 1.5], [0.1, 2.5]])


def test_pieces_join_into_the_same_table_and_come_as_blocks(read, monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 100)
    y = np.random.default_rng(0).normal(size=400)
    notes = ['"two\nlines"' if n % 37 == 0 else "é" for n in range(400)]
    rows = [f"{n}.50,{notes[n]},{value!r}\r\n" for n, value in enumerate(y.tolist())]
    rows[300] += "# a pause\r\n"
    text = "time,note,y\r\n" + "".join(rows)
    table = read(text)
    assert_array_equal(table.numbers(["y"])[:, 0], y)
    assert table.labels("time").tolist() == [f"{n}.50" for n in range(400)]
    assert table.labels("note").tolist() == [note.strip('"') for note in notes]
    assert table.lines[-1] == text.count("\n")
    parts = list(stream_blocks(io.BytesIO(text.encode()), "file", Hints()))
    assert len(parts) > 10
    assert_array_equal(np.concatenate([part.numbers(["y"])[:, 0] for part in parts]), y)


def test_words_are_kept_whole_and_as_written(read):
    notes = ["NA", "é" * 16, "a" * 31, "b" * 40, "-"]
    for kept in (notes[::2], notes):
        table = read("y,note,,\n" + "".join(f"{n},{note},,\n" for n, note in enumerate(kept)))
        assert table.labels("note").tolist() == kept


@pytest.mark.parametrize("odd", ["", "  ", "# a, b", '"x,y",1.5,n.a.', '"x\ny",1.5,'])
def test_an_odd_line_slows_only_its_neighbours(read, monkeypatch, odd):
    monkeypatch.setattr(blocks, "BULK_CHARACTERS", 100)
    rows = [f'"x,y",{n}.5,{n if n % 7 else ""}' for n in range(999)]
    table = read("\n".join(["note,a,b", *rows[:700], odd, *rows[700:], ""]))
    b, a = [n if n % 7 else np.nan for n in range(999)], [n + 0.5 for n in range(999)]
    expected = np.insert(np.c_[a, b], [700] * odd.startswith('"'), [1.5, np.nan], axis=0)
    assert_array_equal(table.numbers(["a", "b"]), expected)
    assert table.lines[-1] == 1001 + odd.count("\n")
    assert sum(len(block.lines) for block in table.columns._blocks if not block.numbers) < 10


def test_a_name_is_found_in_another_code_page(read):
    assert read("время,угол\n0,1.5\n".encode("cp1251")).numbers(["Угол"]) == 1.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "data.csv is empty"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3,oops\n", "line 3, column 'b': 'oops' is not a number"),
        ("a,b\n1,oops\n3,4\n5,6\n", "line 2, column 'b': 'oops' is not a number"),
        ("a,b\n1,1_0\n3,4\n", "line 2, column 'b': '1_0' is not a number"),
        ("a,b\n1,2\n3,4\n5", "line 4: 1 cells, but the header has 2"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2: 4 cells, but the header has 2"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3: the header appears again"),
        ("a,b,c\n1,,\na,b,c\n3,4,5\n6,7,8\n", "line 3: the header appears again"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3: unbalanced quotes"),
        ("a\tb\n1\t1,234\n", "line 2, column 'b': the ',' in '1,234' may mark"),
        ("a;b\n1,5;1.234\n", "line 2, column 'b': the '.' in '1.234' may mark"),
        ("a;b\n1;2,5\n2;2.5\n", "line 3, column 'b': '2.5' does not use"),
        ("b\n1,5\n2,25\n", "line 2: this may be two columns, or one with decimal commas"),
        ("a,b\n1,2,5\n2,3,5\n", "line 2: 3 cells, but the header has 2"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: 1 cells, but the header has 2"),
        ('a,c,b\n1,"x,y",2\n3,z\n4,z,5\n', "line 3: 2 cells, but the header has 3"),
        ('a,c,b\n1,1,2\n2,2,3\n"3,5",3,4\n4,4\n', "line 5: 2 cells, but the header has 3"),
        ("a,b,\n1,2,\n3,4,\n5,6,7\n", "line 4: 3 cells, but the header has 2"),
        ("a b\n1 2\n3 4\n5\n6 7\n", "line 4: 1 cells, but the header has 2"),
        ("a,b\n\n1,2\n\n3,4\n\n5,x\n", "line 7, column 'b'"),
        ("b,b\n1,2\n", "2 columns could be 'b'"),
        ("a,c\n1,2\n", "no column 'b': it has a, c"),
        ("1.5,2\n3,4\n", "has no header"),
        (b"\x1f\x8b\x08", "gzip"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        pytest.param("a,b\n" + "1" * 2**21, "line 2: past the limit", id="long line"),
    ],
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content).numbers(["b"])


def test_a_stated_decimal_mark_settles_doubt(read):
    assert read("a\tb\n1\t1,234\n", decimal=",").numbers(["b"]) == 1.234
    assert read("a\tb\n1\t1,234\n", decimal=".").numbers(["b"]) == 1234
    assert_array_equal(read("b\n1,5\n2,25\n", decimal=",").numbers(["b"]), [[1.5], [2.25]])


def test_numbered_columns_are_chosen_in_numerical_order(read):
    table = read("y_10,b,y_2,a,Y 1\n1,2,3,4,5\n")
    assert table.select(["y"]) == table.select(["y_*"]) == ["Y 1", "y_2", "y_10"]
    assert table.select(["?"]) == ["b", "a"]
    with pytest.raises(TableError, match="chosen twice"):
        table.select(["a", "?"])


def test_too_many_cells_are_refused(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_CELLS", 8)
    with pytest.raises(TableError, match="9 cells is past the limit of 8"):
        read(CLEAN)


def test_a_stream_gives_each_row_before_reading_the_next():
    source = Trickle(CLEAN.encode())
    assert [len(source.lines) for _ in stream_rows(source, "stream")] == [2, 1, 0]


LOGGED = "time,range\n" + "".join(f"{n},{n + 10}.125\n" for n in range(40))


@pytest.mark.parametrize(("lost", "last"), [(2, 49.12), (6, 4), (7, np.nan)])
def test_a_row_that_was_cut_off_is_kept_with_a_warning(read, lost, last):
    with pytest.warns(TableWarning, match="line 41: the file seems to be cut off"):
        assert_array_equal(read(LOGGED[:-lost]).numbers(["range"])[-2:, 0], [48.125, last])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [LOGGED[:-1], LOGGED + "# end", LOGGED + " "])
def test_a_missing_line_break_alone_is_no_fault(read, text):
    assert read(text).numbers(["range"])[-1] == 49.125
