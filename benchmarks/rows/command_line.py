"""How soon `pdanse --help` answers, and whether a repeated command reuses its compiled code."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from ..harness.lines import Line, Outcome, Target, duration, judged
from ..harness.workers import WorkerError
from ..plan import Plan


def measure(plan: Plan) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        helps = [_pdanse(folder, "--help")[0] for _ in range(2 * plan.rounds + 1)]
        first, _ = _pdanse(folder, "simulate", "-o", "first.npz")
        stored = len(list(Path(folder).rglob("*-cache")))
        second, log = _pdanse(folder, "simulate", "-o", "second.npz")
    reused = log.count("Persistent compilation cache hit")
    lines = [
        judged(Line("`pdanse --help`", duration(median(helps))), median(helps), Target(0.5, " s")),
        Line(
            "`pdanse simulate` repeated, against its first run",
            f"{duration(second)}, {reused} of {stored} cached programs reused",
            duration(first),
            target="all reused",
            met=0 < stored <= reused,
        ),
    ]
    seconds = {"help_seconds": helps, "first_seconds": first, "second_seconds": second}
    return Outcome(lines, {**seconds, "stored": stored, "reused": reused})


def _pdanse(folder: str, *arguments: str) -> tuple[float, str]:
    """The command's wall time and standard error, with `folder` as its cache and workplace."""
    environment = os.environ | {"XDG_CACHE_HOME": folder, "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "pdanse_jax.cli", *arguments]
    start = time.perf_counter()
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if result.returncode:
        raise WorkerError(f"pdanse {' '.join(arguments)} failed:\n{result.stderr}")
    return time.perf_counter() - start, result.stderr
