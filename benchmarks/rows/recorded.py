"""A default `fit` on each public recording, beside the first release's."""

import os
from pathlib import Path

from ..harness import release
from ..harness.lines import Line, Outcome, Target, compiling, duration
from ..harness.workers import Job, WorkerError, run_once
from ..plan import Plan

_NAMES = ("labyrinth", "uwb", "outdoor", "woods", "starry", "pendulum")
_UNFINISHED = "starry"  # the release needs a `state_range` for it
_FASTER, _LONGEST = Target(1.5, "×", True), Target(120, " s")


def measure(plan: Plan) -> Outcome:
    if "PDANSE_DATA" not in os.environ:
        raise WorkerError("set PDANSE_DATA to the folder of the recordings")
    lines, found = [], {}
    for name in _NAMES:
        job = Job("recorded.fitting", (name, Path(os.environ["PDANSE_DATA"])))
        found[name] = ours = run_once(job)
        seconds = ours["seconds"]
        line = Line(f"`fit` on `{name}`", duration(seconds), "", "", str(_LONGEST))
        line = line._replace(met=_LONGEST.is_met(seconds), compiling=compiling(ours))
        if name != _UNFINISHED:
            old = run_once(job._replace(package=release.unpack(plan.scratch)))
            found[f"{name}, release"], speed_up = old, old["seconds"] / seconds
            line = line._replace(
                work=f"{line.work}, against {release.COMMIT}",
                peer=duration(old["seconds"]),
                ratio=f"{speed_up:.2f}×",
                target=f"{_FASTER}, {_LONGEST}",
                met=line.met and _FASTER.is_met(speed_up),
            )
        lines.append(line)
    return Outcome(lines, found)
