"""Reading a long CSV file, against pandas."""

import tempfile
from pathlib import Path

from ..harness.lines import Line, Outcome, Target, duration, judged, ratio
from ..harness.workers import Job, WorkerError, interleave
from ..jobs import csv_readers
from ..plan import Plan

_FILES = {"numbers alone": False, "with labels and gaps": True}


def measure(plan: Plan) -> Outcome:
    lines, measurements = [], {}
    for kind, labelled in _FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "recording.csv")
            csv_readers.write(path, plan.csv_rows, labelled)
            sides = ("ours", "with_pandas", "command_line")
            jobs = {side: Job(f"csv_readers.{side}", (path,)) for side in sides}
            samples = measurements[kind] = interleave(jobs, plan.rounds)
        if len({side.first["checksum"] for side in samples.values()}) > 1:
            raise WorkerError("the numbers read differ from those of pandas")
        peer = samples["with_pandas"]
        for side, work, target in (
            ("ours", f"Reading {plan.csv_rows:,} CSV rows, {kind}, against pandas", Target(3, "×")),
            ("command_line", "… also checked and split into sequences, as `fit` does", None),
        ):
            value, text = ratio(samples[side], peer)
            line = Line(work, duration(samples[side].median()), duration(peer.median()), text)
            lines.append(judged(line, value, target))
    return Outcome(lines, measurements)
