"""The peak resident memory of a process that filters a large recording."""

from ..harness.lines import Line, Outcome, Target, compiling, judged
from ..harness.workers import Job, run_once
from ..plan import Plan
from .preparation import prepare


def measure(plan: Plan) -> Outcome:
    cases = (plan.motion, plan.long_recording), (plan.camera, plan.test._replace(sensor="camera"))
    prepare(plan, *(need for case in cases for need in case))
    lines, samples = [], {}
    for model, data in cases:
        sample = run_once(Job("ours.filtering", (plan.scratch, model, data, True)))
        peak, arrays = sample["peak_bytes"] / 1e9, sample["array_bytes"] / 1e9
        line = Line(
            f"Peak memory, filtering {data}, {data.sensor}",
            f"{peak:.2f} GB ({arrays:.2f} GB in and out)",
            compiling=compiling(sample),
        )
        lines.append(judged(line, peak, Target(2, " GB")))
        samples[data.sensor] = sample
    return Outcome(lines, samples)
