"""Tell JAX's compiling apart from its running, by JAX's own record of events."""

from collections.abc import Callable

import jax

from ..harness.workers import Sample
from .timing import Result, timed

_spans: list[tuple[float, float]] = []


def _record(event: str, start_time: float, end_time: float, **_: object) -> None:
    if event.startswith("/jax/core/compile/"):
        _spans.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_record)


def compile_seconds() -> float:
    """The time so far in tracing, lowering, and compiling or reading the cache. Spans nest."""
    total = reached = 0.0
    for start, end in sorted(_spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def clocked(work: Callable[[], Result]) -> tuple[Sample, Result]:
    """The wall time until the result is ready, and how much of it was compiling."""
    before = compile_seconds()
    seconds, result = timed(lambda: jax.block_until_ready(work()))
    return {"seconds": seconds, "compile_seconds": compile_seconds() - before}, result
