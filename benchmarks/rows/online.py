"""One `step`, called from Python."""

from ..harness.lines import Outcome, speed_up
from ..harness.workers import Job, interleave
from ..plan import Plan
from .preparation import check_pytorch, prepare


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.paper, plan.default, plan.motion, plan.test)
    agreement = check_pytorch(plan)
    jobs = {
        "paper": Job("ours.online", (plan, plan.paper)),
        "pytorch": Job("pytorch.online", (plan,)),
        "default": Job("ours.online", (plan, plan.default)),
        "motion": Job("ours.online", (plan, plan.motion)),
    }
    samples = interleave(jobs, plan.rounds)
    lines = []
    for method, at_least in (("paper", 4), ("default", 3)):
        pair = samples[method], samples["pytorch"]
        lines += [
            speed_up(f'Online `step`, `"{method}"`, median, against PyTorch', *pair, at_least),
            speed_up("… 99th percentile", *pair, None, "p99_seconds")._replace(compiling=""),
        ]
    lines.append(speed_up("… with a motion model", samples["motion"], samples["pytorch"], 3))
    return Outcome(lines, {**samples, "agreement": agreement})
