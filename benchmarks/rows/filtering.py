"""Filtering a test set, with each method."""

from ..harness.lines import Line, Outcome, Target, judged, speed_up
from ..harness.workers import Job, interleave
from ..plan import PAPER_NMSE_DB, Plan
from .preparation import check_pytorch, prepare


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.paper, plan.default, plan.motion, plan.test)
    agreement = check_pytorch(plan)
    jobs = {"pytorch": Job("pytorch.filtering", (plan,))}
    for model in (plan.paper, plan.default):
        for suffix, configured in (("", True), ("_unconfigured", False)):
            arguments = plan.scratch, model, plan.test, configured
            jobs[model.method + suffix] = Job("ours.filtering", arguments)
    jobs["motion"] = Job("ours.filtering", (plan.scratch, plan.motion, plan.test, True))
    samples = interleave(jobs, plan.rounds)

    lines, peer = [], samples["pytorch"]
    for method, at_least in (("paper", 2.5), ("default", 3)):
        work = f'Filtering {plan.test}, `"{method}"`, against PyTorch'
        lines += [
            speed_up(work, samples[method], peer, at_least),
            speed_up("… without `configure()`", samples[f"{method}_unconfigured"], peer, None),
        ]
    lines.append(speed_up("… with a motion model", samples["motion"], peer, 3))
    nmse = max(samples[name].median("nmse_db") for name in ("default", "motion"))
    tracking = Line("… NMSE of the worse of those two, which must track", f"{nmse:.2f} dB")
    lines.append(judged(tracking, nmse, Target(PAPER_NMSE_DB, " dB")))
    return Outcome(lines, {**samples, "agreement": agreement})
