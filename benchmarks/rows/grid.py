"""Filtering a grid of ten times the sites."""

from ..harness.lines import Line, Outcome, Target, compiling, duration, judged, ratio
from ..harness.workers import Job, interleave
from ..plan import Plan

_TARGET = Target(15, "×")


def measure(plan: Plan) -> Outcome:
    sites, length = plan.grid
    jobs = {str(count): Job("grid.filtering", (count, length)) for count in (sites, 10 * sites)}
    samples = interleave(jobs, plan.rounds)
    small, large = samples.values()
    work = f"{10 * sites:,} sites on a grid against {sites:,}, {length:,} steps"

    growth, text = ratio(large, small)
    times = duration(large.median()), duration(small.median())
    time = Line(f"Time, {work}", *times, text, compiling=compiling(large.first))
    sizes = [each.first["program_bytes"] for each in (large, small)]
    megabytes = [f"{size / 1e6:.3g} MB" for size in sizes]
    memory = Line(f"Memory, {work}", megabytes[0], megabytes[1], f"{sizes[0] / sizes[1]:.2f}×")
    lines = [judged(time, growth, _TARGET), judged(memory, sizes[0] / sizes[1], _TARGET)]
    return Outcome(lines, samples)
