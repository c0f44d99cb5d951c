import io
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdanse_jax.tables import (
    Clock,
    TableError,
    TableWarning,
    blocks,
    dates,
    read_table,
    split_sequences,
    stream_rows,
    time_steps,
)


@pytest.fixture(params=[1, blocks.BULK_CHARACTERS], ids=["in bulk", "by rows"])
def read(tmp_path, monkeypatch, request):
    monkeypatch.setattr(blocks, "BULK_CHARACTERS", request.param)

    def read(text):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return read_table(tmp_path / "data.csv")

    return read


def stamped(stamps):
    return "time;y\n" + "".join(f"{stamp};1\n" for stamp in stamps)


def test_interleaved_sequences_keep_their_rows_in_order(read):
    table = read("run,time,y\nb,0,1\na,0,2\n,,\nb,1,3\n")
    with pytest.warns(TableWarning, match="'a' is a sequence of one row"):
        groups = split_sequences(table, "run", "time")
    assert [rows.tolist() for rows in groups] == [[0, 3], [1]]


def test_padding_does_not_part_a_label(read):
    table = read("run,y\né,1\né ,2\n1.0,3\n1,4\né\xa0,5\n1.0,6\n1,7\n")
    groups = split_sequences(table, "run", None)
    assert [rows.tolist() for rows in groups] == [[0, 1, 4], [2, 5], [3, 6]]


def test_an_empty_row_is_a_step_where_nothing_else_marks_time(read):
    with pytest.warns(TableWarning, match="line 3"):
        (rows,) = split_sequences(read("a,b\n1,2\n,\n3,4\n"), None, None)
    assert len(rows) == 3


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        (["0,5", "0,75"], 0.25),
        (["2024-02-28 23:59:59.5", "2024-03-01T00:00:00"], 86400.5),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], 60),
        (["01.02.2024", "02.02.2024"], 86400),
        (["01/02/2024 11:59 AM", "01/02/2024 12:01 PM"], 120),
        (["12/01/2024", "13/01/2024"], 86400),
        (["1/12/2024", "1/13/2024"], 86400),
        (["31-Jan-24", "1-Feb-24"], 86400),
        (["1700000000000000001", "1700000000000000004"], 3),
        (["0 days 23:59:59.5", "1 days 00:00:01"], 1.5),
        (["10:59:59", "11:00:01"], 2),
    ],
)
def test_time_steps_in_a_file_and_in_a_stream(read, stamps, step):
    table = read(stamped(stamps))
    (steps,) = time_steps(table, "time", split_sequences(table, None, "time"))
    assert_allclose(steps, [np.nan, step])
    clock, rows = Clock(), stream_rows(io.BytesIO(stamped(stamps).encode()), "stream")
    assert_allclose([clock.step(row, "time", needed=True) for row in rows], steps)


@pytest.mark.parametrize(
    "form",
    [
        "{0:%Y-%m-%dT%H:%M:%S.%f}Z",
        "{0:%d.%m.%y %H:%M:%S,%f}",
        "{0.month}/{0.day}/{0.year} {0:%I:%M:%S.%f}\u202f{0:%p}",
        "{0:%b} {0.day}, {0.year} {0.hour}:{0:%M:%S.%f}",
    ],
)
def test_stamps_are_read_as_the_calendar_has_them(read, monkeypatch, form):
    monkeypatch.setattr(dates, "_CHUNK", 64)
    seconds = np.random.default_rng(0).integers(0, 2**33, 300) / 4
    stamps = [form.format(datetime.fromtimestamp(second, UTC)) for second in seconds]
    assert_allclose(read(stamped(stamps)).time_readings("time"), [seconds], rtol=0)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["0", "1", "0"], "line 4, column 'time': time runs backwards"),
        (["0", "", "2"], "line 3, column 'time': the time is missing"),
        (["0", "1", "Total"], "line 4, column 'time': 'Total' is not a number"),
        (["2024-02-28", "2024-02-30"], "line 3, column 'time': '2024-02-30' is not a valid date"),
        (["2023-02-28", "2023-02-29"], "line 3, column 'time': '2023-02-29' is not a valid date"),
        (["10:59:00", "10:60:00"], "line 3, column 'time': '10:60:00' is not a time"),
        (["00:59.5", "00:60.5"], "line 3, column 'time': '00:60.5' is not a time"),
        (["10:59:00", "NA", "11:00:00"], "line 3, column 'time': the time is missing"),
    ],
)
def test_faults_in_time_are_named(read, stamps, message):
    with pytest.raises(TableError, match=message):
        split_sequences(read(stamped(stamps)), None, "time")


@pytest.mark.parametrize("name", ["date", "time"])
@pytest.mark.parametrize(
    "days", [("2025-03-01", "2025-03-02"), ("20250301", "20250302"), (45717, 45718)]
)
def test_a_date_and_a_clock_time_make_one_stamp(read, name, days):
    table = read(f"date,time,y\n{days[0]},23:00:00,1\n{days[1]},01:00:00,2\n")
    (steps,) = time_steps(table, name, split_sequences(table, None, name))
    assert_allclose(steps, [np.nan, 7200])
    assert table.times(name)[1] == f"{days[1]} 01:00:00"
    assert table.time_readings(name)[0][1] == datetime(2025, 3, 2, 1, tzinfo=UTC).timestamp()


def test_a_count_beside_a_clock_time_is_not_its_date(read):
    table = read("count,time\n45717,10:00:00\n45718,10:00:05\n")
    assert_allclose(table.time_readings("time"), [[36_000, 36_005]])


def test_an_empty_cell_beside_a_stamp_is_not_its_date():
    text = b"a,time,b\n1,2025-03-01 10:00,2\n,2025-03-01 10:01,3\n4,2025-03-01 10:03,\n"
    clock, rows = Clock(), stream_rows(io.BytesIO(text), "stream")
    assert_allclose([clock.step(row, "time", needed=True) for row in rows], [np.nan, 60, 120])


@pytest.mark.parametrize("sequence", ["run", None])
def test_totals_are_left_out(read, sequence):
    table = read("run,y\na,1\na,2\na Total,3\nb,4\nb,5\nMean,3\nMax,5\n")
    with pytest.warns(TableWarning, match="left out as a summary"):
        groups = split_sequences(table, sequence, None)
    assert np.concatenate(groups).tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize("label", ["Run 1", "run1", "run  1", "run 1.", "ｒun 1"])
def test_labels_that_nearly_agree_are_refused(read, label):
    with pytest.raises(TableError, match=r"line 4.*differ only in case or spaces"):
        split_sequences(read(f"run,y\nrun 1,1\nrun 1,2\n{label},3\n"), "run", None)


def test_ambiguous_dates_matter_only_for_the_time_step(read):
    table = read(stamped(["01/02/2024", "02/02/2024"]))
    groups = split_sequences(table, None, "time")
    with pytest.raises(TableError, match=r"line 3.*day/month or month/day"):
        time_steps(table, "time", groups)
