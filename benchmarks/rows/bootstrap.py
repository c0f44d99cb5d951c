"""The bootstrap particle filter on Lorenz-63."""

from ..harness.lines import Outcome, speed_up
from ..harness.workers import Job, WorkerError, interleave
from ..plan import Plan
from .preparation import prepare

_PARTICLES = 1000
_AGREEMENT_DB = 1.0  # the filters draw different numbers, so only their accuracy can agree


def measure(plan: Plan) -> Outcome:
    prepare(plan, plan.bootstrap)
    arguments = plan.bootstrap.path(plan.scratch), _PARTICLES
    jobs = {
        "ours": Job("ours.bootstrap", arguments),
        "cuthbert": Job("cuthbert_filter.bootstrap", arguments),
        "numpy": Job("numpy_filter.bootstrap", arguments),
    }
    samples = interleave(jobs, plan.rounds)
    ours = samples["ours"]
    scores = {name: each.median("nmse_db") for name, each in samples.items()}
    if not all(abs(score - scores["ours"]) <= _AGREEMENT_DB for score in scores.values()):
        raise WorkerError(f"the particle filters differ in NMSE (dB): {scores}")
    work = f"Particle filter, {_PARTICLES:,} particles, {plan.bootstrap}, against cuthbert"
    lines = [
        speed_up(work, ours, samples["cuthbert"], 1),
        speed_up("… against NumPy", ours, samples["numpy"], 5)._replace(compiling=""),
    ]
    return Outcome(lines, samples)
