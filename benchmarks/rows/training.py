"""A training step of the paper's method, through `fit`."""

from ..harness import release
from ..harness.lines import Line, Outcome, speed_up
from ..harness.workers import Job, interleave
from ..plan import Plan
from .preparation import check_pytorch, prepare


def measure(plan: Plan) -> Outcome:
    agreement = check_pytorch(plan)
    prepare(plan, plan.train)
    jobs = {
        "ours": Job("ours.training", (plan, True)),
        "pytorch": Job("pytorch.training", (plan,)),
        "release": Job("ours.training", (plan, True), package=release.unpack(plan.scratch)),
        # With no compilation cache every `fit` compiles, which makes this turn the longest.
        "unconfigured": Job("ours.training", (plan, False), most_rounds=1),
        "numpy_matmul": Job("matmul.with_numpy", (plan.matrix_size,)),
        "jax_matmul": Job("matmul.with_jax", (plan.matrix_size,)),
    }
    samples = interleave(jobs, plan.rounds)
    ours, peer = samples["ours"], samples["pytorch"]
    peak = max(samples[name].median("flop_per_second") for name in ("numpy_matmul", "jax_matmul"))

    def share(seconds: float) -> str:
        return f"{ours.first['flop'] / seconds / peak:.0%}"

    work = f'Training step through `fit`, `"paper"`, {plan.batch_size} × {plan.train.length}'
    lines = [
        speed_up(f"{work}, against PyTorch", ours, peer, 2.5),
        Line(
            f"… share of the large-matrix rate, {peak / 1e9:.0f} GFLOP/s",
            share(ours.median()),
            share(peer.median()),
        ),
        speed_up(f"… against {release.COMMIT}", ours, samples["release"], None),
        speed_up("… without `configure()`", samples["unconfigured"], peer, None),
    ]
    return Outcome(lines, {**samples, "agreement": agreement})
