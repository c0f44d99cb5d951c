"""What must exist, and what must hold, before anything is timed."""

from functools import cache

from ..harness.workers import Job, Sample, run_once
from ..plan import Plan, Recording, Trained


def prepare(plan: Plan, *needs: Recording | Trained) -> None:
    missing = [need for need in needs if not need.path(plan.scratch).exists()]
    if missing:
        run_once(Job("fixtures.make", (plan.scratch, missing)))


@cache
def check_pytorch(plan: Plan) -> Sample:
    """Give PyTorch the paper model's weights. Fails unless it then gives the same numbers."""
    prepare(plan, plan.paper, plan.test)
    run_once(Job("reference.export", (plan,)))
    return run_once(Job("pytorch_agreement.check", (plan,)))
