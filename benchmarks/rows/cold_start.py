"""From a new process and an empty compilation cache to the paper's accuracy."""

from ..harness import release
from ..harness.lines import Line, Outcome, Target, compiling, duration
from ..harness.workers import Job, Sample, run_once
from ..plan import PAPER_NMSE_DB, Plan
from .preparation import prepare


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.train, plan.test)
    jobs = {name: Job("ours.cold_start", (plan, name)) for name in ("default", "motion")}
    jobs["release"] = jobs["default"]._replace(package=release.unpack(plan.scratch))
    found = {name: run_once(job) for name, job in jobs.items()}
    title = f"Cold start, `steps={plan.cold_start_steps}`, against {release.COMMIT}"
    lines = [
        _line(title, found["default"], found["release"]),
        _line("… with a motion model", found["motion"], found["release"]),
    ]
    return Outcome(lines, found)


def _line(work: str, ours: Sample, released: Sample) -> Line:
    speed_up = released["process_seconds"] / ours["process_seconds"]
    faster, accurate = Target(2, "×", True), Target(PAPER_NMSE_DB, " dB")
    return Line(
        work,
        _described(ours),
        _described(released),
        f"{speed_up:.2f}×",
        f"{faster}, {accurate}",
        faster.is_met(speed_up) and accurate.is_met(ours["nmse_db"]),
        compiling(ours),
    )


def _described(sample: Sample) -> str:
    return f"{duration(sample['process_seconds'])}, {sample['nmse_db']:.2f} dB"
