"""Filter long text files a part at a time, in memory that does not grow with their length."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import pdanse_jax as pdanse

from ..tables import Rows
from .estimate_columns import estimate_columns
from .long_files import Spool
from .options import DataOptions, Settings
from .results import write_estimates
from .trained import Run, prepare
from .watch import Watch


def filter_in_chunks(
    path: Path,
    choice: str | None,
    files: Sequence[Path],
    options: DataOptions,
    settings: Settings,
    output: Path | None,
    covariance: bool,
) -> None:
    with tempfile.TemporaryFile() as store:
        run, spool = prepare(path, choice, options, settings, partial(Spool, store, files))
        write_estimates(output, _answers(run, spool, covariance), spool.summary())


def _answers(run: Run, spool: Spool, covariance: bool) -> Iterator[Rows]:
    watch, size = Watch(run), run.model.sensor.state_dim
    carry = start = pdanse.init(run.model, run.initial)
    moments = size if run.model.grid else size**2
    for recordings, sequence, step, length in spool.parts(2 * moments):
        if length:
            carry, estimates = run.chunk(recordings, carry if step else start, length)
        else:
            estimates = run.estimates(recordings, rounded=True)
        place = f"step {step:,}" + f" of sequence {sequence:,}" * bool(sequence)
        watch.look(recordings, estimates, place if sequence or step else None)
        for copied, estimate in zip(recordings.copied, estimates, strict=True):
            yield Rows(copied, estimate_columns(estimate, size, covariance))
    watch.finish()
