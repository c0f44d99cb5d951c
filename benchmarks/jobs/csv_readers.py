"""Read a CSV file's measurements into an array. The checksum shows that both sides agree."""

import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..harness.workers import Sample, Turn
from .timing import timed

CHANNELS = ["y_0", "y_1", "y_2"]


def write(path: Path, rows: int, labelled: bool) -> None:
    """A time stamp and three channels; if `labelled`, also ten named runs and 1% of gaps."""
    import pandas

    rng = np.random.default_rng(0)
    y = rng.normal(0, 10, (rows, len(CHANNELS))).round(6)
    frame = pandas.DataFrame(y, columns=CHANNELS)
    if labelled:
        frame = frame.mask(rng.random(y.shape) < 0.01)
    frame.insert(0, "time", np.arange(rows) / 100)
    if labelled:
        frame.insert(0, "sequence", [f"run{10 * row // rows}" for row in range(rows)])
    frame.to_csv(path, index=False)


def ours(path: Path) -> Turn:
    from pdanse_jax import tables

    def read() -> np.ndarray:
        table = tables.read_table(path)
        return table.numbers(CHANNELS)

    return _turn(read)


def command_line(path: Path) -> Turn:
    from pdanse_jax.cli.columns import Columns
    from pdanse_jax.cli.loading import read_recordings
    from pdanse_jax.cli.options import DataOptions

    def read() -> np.ndarray:
        found = read_recordings(
            [path], DataOptions(), Columns(), needs_noise=False, time_step=False, copy=False
        )
        return found.rows().y

    return _turn(read)


def with_pandas(path: Path) -> Turn:
    import pandas

    return _turn(lambda: pandas.read_csv(path)[CHANNELS].to_numpy())


def _turn(read: Callable[[], np.ndarray]) -> Turn:
    def turn() -> Sample:
        seconds, y = timed(read)
        return {"seconds": seconds, "checksum": zlib.crc32(np.nan_to_num(y).tobytes())}

    return turn
