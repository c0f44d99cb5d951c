"""Run jobs in processes of their own, which stay alive and take turns."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from multiprocessing.connection import Connection
from statistics import median
from typing import NamedTuple

Sample = dict[str, float]
Turn = Callable[[], Sample]

_SETTLE_SECONDS = 0.2  # thread pools spin for a while after their work, at the next turn's cost
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class WorkerError(RuntimeError):
    """A job failed, or its results disagree with those it is compared with."""


class Job(NamedTuple):
    """`name` is "module.function" within `benchmarks.jobs`. `package` is a folder that holds
    another version of `pdanse_jax` for the job to use.
    """

    name: str
    arguments: tuple[object, ...]
    most_rounds: int | None = None
    package: str | None = None


class Samples(NamedTuple):
    """A job's first turn, which compiles, and the warm turns after it."""

    first: Sample
    warm: list[Sample]

    def median(self, quantity: str = "seconds") -> float:
        return median(sample[quantity] for sample in self.warm)


def interleave(jobs: Mapping[str, Job], rounds: int) -> dict[str, Samples]:
    """Warm each job up, then give each one turn per round. Only one is ever at work."""
    with ExitStack() as stack:
        turns, samples = {}, {}
        for name, job in jobs.items():
            turns[name] = stack.enter_context(_worker(job))
            samples[name] = Samples(turns[name](), [])
        for index in range(rounds):
            for name in list(jobs)[:: -1 if index % 2 else 1]:
                if index < (jobs[name].most_rounds or rounds):
                    time.sleep(_SETTLE_SECONDS)
                    samples[name].warm.append(turns[name]())
    return samples


def run_once(job: Job) -> Sample:
    """One turn in a new process. `process_seconds` runs from its launch to its answer."""
    start = time.perf_counter()
    with _worker(job) as turn:
        return turn() | {"process_seconds": time.perf_counter() - start}


@contextmanager
def _worker(job: Job) -> Iterator[Turn]:
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()

    def turn() -> Sample:
        try:
            near.send(None)
            answer = near.recv()
        except (EOFError, ConnectionError):
            raise WorkerError(f"the process of {job.name} died") from None
        if isinstance(answer, str):
            raise WorkerError(f"{job.name} failed:\n{answer}")
        return answer

    with tempfile.TemporaryDirectory() as cache, near:
        process = context.Process(target=_serve, args=(job, cache, far))
        process.start()
        far.close()
        try:
            yield turn
        finally:
            process.kill()
            process.join()


def _serve(job: Job, empty_cache: str, connection: Connection) -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ |= {"XDG_CACHE_HOME": empty_cache, "JAX_PLATFORMS": "cpu"}
    if job.package is not None:
        sys.path.insert(0, job.package)
        for name in [name for name in sys.modules if name.split(".")[0] == "pdanse_jax"]:
            del sys.modules[name]
    module, function = job.name.split(".")
    connection.recv()
    try:
        turn = getattr(import_module(f"benchmarks.jobs.{module}"), function)(*job.arguments)
        while True:
            sample = turn()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT
            connection.send(sample | {"peak_bytes": peak})
            connection.recv()
    except Exception:
        connection.send(traceback.format_exc())
