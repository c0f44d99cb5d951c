"""Stamps that pass midnight or have no colons, read whole, in blocks and row by row."""

import io
from contextlib import nullcontext
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdanse_jax.tables import (
    Clock,
    TableError,
    TableWarning,
    decoding,
    delimited,
    read_table,
    split_sequences,
    stream_rows,
    time_steps,
)
from pdanse_jax.tables.hints import Hints
from pdanse_jax.tables.sequences import BlockSplitter

pytestmark = pytest.mark.filterwarnings("error")
KEPT = np.delete(np.arange(150), [30, 31, 32, 77])


@pytest.fixture(params=["whole", "in blocks", "by rows"])
def steps_of(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 100)
    monkeypatch.setattr(delimited, "_SAMPLE_LINES", 3)

    def steps_of(stamps):
        path = tmp_path / "log.csv"
        path.write_text("time,y\n" + "".join(f"{stamp},1.5\n" for stamp in stamps))
        file = io.BufferedReader(io.BytesIO(path.read_bytes()))
        if request.param == "by rows":
            clock = Clock()
            return [clock.step(row, "time", True) for row in stream_rows(file, "log")][1:]
        if request.param == "in blocks":
            splitter, blocks = (
                BlockSplitter(None, "time"),
                delimited.Delimited(file, "log", Hints()),
            )
            return np.concatenate([splitter.split(block)[1] for block, _ in blocks.parts()])[1:]
        table = read_table(path)
        return time_steps(table, "time", split_sequences(table, None, "time"))[0][1:]

    return steps_of


@pytest.mark.parametrize(
    ("form", "seconds", "unit"),
    [
        ("%H:%M:%S.%f", 0.5, 1),
        ("%I:%M:%S %p", 60, 1),
        ("%H:%M:%S-05:00", 1, 1),
        ("%H%M%S.%f", 0.25, 1),
        ("%H%M%S", 1, 1),
        ("%H%M%S", 30, 1),
        ("%Y%m%d%H%M%S", 1, 1),
        ("%Y%m%d%H%M", 600, 60),
    ],
)
def test_a_clock_counts_on_through_the_new_year(steps_of, form, seconds, unit):
    stamps = [datetime(2025, 1, 1) + timedelta(seconds=seconds * (n - 100.0)) for n in KEPT]
    with nullcontext() if ":" in form else pytest.warns(TableWarning, match="without colons"):
        steps = steps_of([stamp.strftime(form) for stamp in stamps])
    # A stream needs a few steps to know a leap by.
    assert_allclose(steps[8:], np.diff(KEPT)[8:] * seconds / unit)


@pytest.mark.parametrize(
    "stamps",
    [
        KEPT * 0.5 + 120_000,
        KEPT * 50,
        KEPT[:55] * 100 + 3,
        np.r_[0:30, 100:130, 200:230],
        np.array([0, 10, 30, 55, 110, 120]),
    ],
    ids=["seconds", "20 Hz in ms", "10 Hz in ms", "pauses", "few"],
)
def test_plain_numbers_are_not_taken_for_a_clock(steps_of, stamps):
    assert_allclose(steps_of(stamps), np.diff(stamps))


@pytest.mark.parametrize(
    "stamps",
    [
        ["23:59:58", "23:59:57"],
        ["20:00:00", "00:00:00"],
        ["2025-03-01 23:59:59", "2025-03-01 00:00:00"],
        [86_399, 0],
        [2**32 - 1, 0],
    ],
)
def test_any_other_fall_is_an_error(steps_of, stamps):
    with pytest.raises(TableError, match=r"line 3.*runs backwards. If the clock rolled over"):
        steps_of(stamps)
