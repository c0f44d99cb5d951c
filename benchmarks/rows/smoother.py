"""What a trained smoother costs, beside the filter of a network alone."""

from ..harness.lines import Line, Outcome, Target, compiling, duration, judged, ratio
from ..harness.workers import Job, interleave, run_once
from ..plan import Plan
from .preparation import prepare


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.train, plan.test, plan.motion)
    plain, both = (run_once(Job("ours.smoother_fit", (plan, wanted))) for wanted in (False, True))
    cost = both["seconds"] / plain["seconds"]
    times = duration(both["seconds"]), duration(plain["seconds"])
    fitting = Line("`fit(smoother=True)` of a network alone, against `fit`", *times, f"{cost:.2f}×")
    jobs = {name: Job("ours.smoother_run", (plan, name)) for name in ("filter", "smooth")}
    found = interleave(jobs, plan.rounds)
    slower, text = ratio(found["smooth"], found["filter"])
    times = duration(found["smooth"].median()), duration(found["filter"].median())
    running = Line(f"… its `smooth`, {plan.test}, against `filter`", *times, text)
    lines = [
        judged(fitting._replace(compiling=compiling(both)), cost, Target(2.5, "×")),
        judged(
            running._replace(compiling=compiling(found["smooth"].first)), slower, Target(3, "×")
        ),
    ]
    memory = _memory(plan)
    measurements = {"fit": plain, "fit with a smoother": both, **found, **memory.measurements}
    return Outcome([*lines, *memory.lines], measurements)


def _memory(plan: Plan) -> Outcome:
    length, lines, sizes = plan.long_recording.length, [], {}
    models = {
        "a network alone": plan.smoother_path,
        "a motion model": plan.motion.path(plan.scratch),
    }
    for name, path in models.items():
        sizes[name] = run_once(Job("ours.smoother_memory", (path, length)))
        long, short = sizes[name]["long_bytes"], sizes[name]["short_bytes"]
        work = f"Memory, `smooth` of {length:,} steps against a tenth, {name}"
        line = Line(work, f"{long / 1e6:,.0f} MB", f"{short / 1e6:,.0f} MB", f"{long / short:.2f}×")
        lines.append(judged(line, long / short, Target(12, "×")))
    return Outcome(lines, sizes)
