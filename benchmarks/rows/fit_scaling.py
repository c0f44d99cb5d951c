"""`fit` on ten times the steps, sequences or channels."""

from ..harness.lines import Line, Outcome, Target, compiling, duration
from ..harness.workers import Job, run_once
from ..jobs.beacons import Trolley
from ..plan import Plan

_STEPS, _MOST = 100, Target(12, "×")


def measure(plan: Plan) -> Outcome:
    base = Trolley(4, plan.trolley_steps // 20, beacons=3)
    sizes = {
        "base": base,
        "steps": base._replace(length=10 * base.length),
        "sequences": base._replace(sequences=10 * base.sequences),
        "channels": base._replace(beacons=10 * base.beacons),
    }
    found = {
        name: run_once(Job("trolley.fitting", (size, _STEPS, None))) for name, size in sizes.items()
    }
    lines, small = [], found["base"]
    for name, large in list(found.items())[1:]:
        time, memory = (large[what] / small[what] for what in ("seconds", "peak_bytes"))
        line = Line(
            f"`fit` on ten times the {name}, against {base.sequences} × {base.length:,} × 9",
            duration(large["seconds"]),
            duration(small["seconds"]),
            f"{time:.2f}×; memory {memory:.2f}×",
            str(_MOST),
            _MOST.is_met(max(time, memory)),
            compiling(large),
        )
        lines.append(line)
    return Outcome(lines, found)
