"""A state with an angle and 24 channels, beside the EKFs that a user would otherwise pick."""

from ..harness.lines import Line, Outcome, Target, compiling, duration, judged, ratio, speed_up
from ..harness.workers import Job, interleave, run_once
from ..jobs.beacons import Trolley
from ..plan import Plan


def measure(plan: Plan) -> Outcome:
    long, short = Trolley(1, plan.trolley_steps), Trolley(1, plan.trolley_steps // 10)
    path = plan.scratch / f"trolley-{long.length}.model"
    if not path.exists():
        run_once(Job("trolley.fitting", (long, None, path)))
    jobs = {
        "step": Job("trolley.online", (short, path)),
        "filterpy": Job("kalman_peers.online", (short,)),
        "filter": Job("trolley.batch", (long, path, "filter")),
        "dynamax": Job("kalman_peers.batch", (long,)),
        "smooth": Job("trolley.batch", (long, path, "smooth")),
    }
    found = interleave(jobs, plan.rounds)
    filtered, smoothed, peer = found["filter"], found["smooth"], found["dynamax"]
    cost, text = ratio(smoothed, filtered)
    times = duration(smoothed.median()), duration(filtered.median())
    smoothing = Line("`smooth` of it, against `filter`", *times, text)
    lines = [
        speed_up("Trolley, `step`, against filterpy's EKF", found["step"], found["filterpy"], 1),
        speed_up(
            f"Trolley, `filter`, {long.length:,} steps, against dynamax", filtered, peer, None
        ),
        Line(
            "… their position errors",
            f"{filtered.median('rmse'):.4f}",
            f"{peer.median('rmse'):.4f}",
        ),
        judged(smoothing._replace(compiling=compiling(smoothed.first)), cost, Target(3, "×")),
    ]
    return Outcome(lines, found)
