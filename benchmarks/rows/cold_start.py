"""From a new process and an empty compilation cache to the paper's accuracy."""

from ..harness.lines import Line, Outcome, Target, compiling, duration
from ..harness.workers import Job, Sample, run_once
from ..plan import PAPER_NMSE_DB, Plan
from .preparation import prepare


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.train, plan.test)
    samples = {
        method: run_once(Job("ours.cold_start", (plan, method))) for method in ("paper", "default")
    }
    return Outcome([_line(plan, method, sample) for method, sample in samples.items()], samples)


def _line(plan: Plan, method: str, sample: Sample) -> Line:
    seconds, nmse = sample["process_seconds"], sample["nmse_db"]
    in_time, accurate = Target(30, " s"), Target(PAPER_NMSE_DB, " dB")
    return Line(
        f'Cold start to the paper\'s NMSE, `"{method}"`, `steps={plan.cold_start_steps}`',
        f"{duration(seconds)}, {nmse:.2f} dB",
        target=f"{in_time}, {accurate}",
        met=in_time.is_met(seconds) and accurate.is_met(nmse),
        compiling=compiling(sample),
    )
