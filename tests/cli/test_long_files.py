import tempfile
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdanse_jax.cli import long_files
from pdanse_jax.cli.columns import Columns
from pdanse_jax.cli.loading import read_recordings
from pdanse_jax.cli.options import DataOptions
from pdanse_jax.tables import TableError, TableWarning, decoding, delimited

Y = np.random.default_rng(0).normal(5, 1, 90).round(3)
STEPS = np.arange(90)
READING = {"needs_noise": False, "time_step": False, "dt": True, "channels": None}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 100)
    monkeypatch.setattr(delimited, "_SAMPLE_LINES", 12)
    for name, size in (("LONG_BYTES", 0), ("BATCH_STEPS", 20), ("CHUNK_STEPS", 16)):
        monkeypatch.setattr(long_files, name, size)


def text(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True)), ""])


def parts(*files):
    with tempfile.TemporaryFile() as store:
        spool = long_files.Spool(store, files, DataOptions(), Columns(), **READING)
        yield from (part.recordings for part in spool.parts())


@pytest.mark.filterwarnings("ignore::pdanse_jax.tables.TableWarning")
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize(
    "content",
    [
        text("time,a", STEPS**2, Y),
        text("time,a", 1_700_000_000_000_000_001 + STEPS**2, Y),
        text("time,a", [f"{10 + n // 24}/01/2024 {n % 24:02}:00" for n in STEPS], Y),
        text("time,sequence,a", STEPS // 3, ["x", "y", "z"] * 30, Y),
        text("time,sequence,a", STEPS, np.digitize(STEPS, [5, 12, 60, 70, 79]), Y),
        text("a,b", Y, Y[::-1]) + ",\n" * 80,
        text("a,b", Y, Y[::-1]) + f"{Y.sum():.3f},{Y.sum():.3f}\n",
        text("a,b", Y, Y[::-1]) + ",\n" * 80 + "1,2\n",
    ],
    ids=["uneven", "nanoseconds", "dates", "interleaved", "runs", "padding", "total", "gap"],
)
def test_the_parts_are_what_one_reading_gives(tmp_path, content, copies):
    files = [tmp_path / f"{n}.csv" for n in range(copies)]
    for file in files:
        file.write_text(content)
    whole, found = read_recordings(files, DataOptions(), Columns(), **READING), [*parts(*files)]
    assert len(found) > 2
    for kind in ("arrays", "copied"):
        pieces = [piece for part in found for piece in getattr(part, kind)]
        assert pieces[0].keys() == getattr(whole, kind)[0].keys()
        for name in pieces[0]:
            expected = np.concatenate([each[name] for each in getattr(whole, kind)])
            assert_array_equal(np.concatenate([piece[name] for piece in pieces]), expected)


@pytest.mark.parametrize("row", range(40, 52))
def test_time_may_not_run_backwards_wherever_a_block_ends(tmp_path, row):
    (tmp_path / "a.csv").write_text(text("time,a", STEPS - 2 * (row <= STEPS), Y))
    with pytest.raises(TableError, match=rf"line {row + 2}, .*runs backwards"):
        next(parts(tmp_path / "a.csv"))


def test_only_a_sequence_with_one_row_in_the_whole_file_is_doubted(tmp_path):
    (tmp_path / "a.csv").write_text(text("sequence,a", ["x"] * 50 + ["y"] + ["z"] * 39, Y))
    with pytest.warns(TableWarning, match="line 52.*'y' is a sequence of one row") as said:
        next(parts(tmp_path / "a.csv"))
    assert len(said) == 1


def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 8000)
    monkeypatch.setattr(long_files, "CHUNK_STEPS", 500)
    peaks = []
    for length in (3000, 24000):
        (tmp_path / "a.csv").write_text(text("time,a", range(length), np.resize(Y, length)))
        tracemalloc.start()
        assert sum(len(part.arrays[0]["y"]) for part in parts(tmp_path / "a.csv")) == length
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_filter_gives_what_one_call_gives(run, trained, tmp_path):
    run(f"filter {trained.options} {trained.data} -o {tmp_path}/out.csv")
    chunked, whole = (
        np.array([line.split(",") for line in output.splitlines()])
        for output in ((tmp_path / "out.csv").read_text(), trained.output)
    )
    assert_array_equal(chunked[0], whole[0])
    assert_array_equal(chunked[:, :2], whole[:, :2])
    # Where one particle survives, the variance is all rounding, and its root magnifies that.
    powers = np.where(np.char.startswith(whole[0, 2:], "std"), 2, 1)
    assert_allclose(*(one[1:, 2:].astype(float) ** powers for one in (chunked, whole)), 1e-3, 1e-5)
