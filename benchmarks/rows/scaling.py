"""Filtering ten times the steps, sequences or particles."""

from ..harness.lines import Line, Outcome, Target, compiling, duration, judged, ratio
from ..harness.workers import Job, interleave
from ..plan import Plan
from .preparation import prepare

_PARTICLES = 32


def measure(plan: Plan) -> Outcome:
    base = plan.scaling_base
    sizes = {
        "base": (base, _PARTICLES),
        "steps": (base._replace(length=10 * base.length), _PARTICLES),
        "sequences": (base._replace(sequences=10 * base.sequences), _PARTICLES),
        "particles": (base, 10 * _PARTICLES),
    }
    prepare(plan, plan.motion, *(data for data, _ in sizes.values()))
    jobs = {
        name: Job("ours.filtering", (plan.scratch, plan.motion, data, True, particles))
        for name, (data, particles) in sizes.items()
    }
    samples = interleave(jobs, plan.rounds)
    lines, small = [], samples["base"]
    for name in list(sizes)[1:]:
        large = samples[name]
        growth, text = ratio(large, small)
        line = Line(
            f"Ten times the {name}, against {base} with {_PARTICLES} particles",
            duration(large.median()),
            duration(small.median()),
            text,
            compiling=compiling(large.first),
        )
        lines.append(judged(line, growth, Target(12, "×")))
    return Outcome(lines, samples)
