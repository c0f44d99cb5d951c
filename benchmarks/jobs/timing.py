"""Clocks that every side shares."""

import time
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ..harness.workers import Sample

Carry = TypeVar("Carry")
Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def fastest(variants: Iterable[Callable[[], Result]]) -> Callable[[], Result]:
    """Lets a peer use whichever arrangement suits this machine. Each is run twice, to warm it."""
    return min(variants, key=lambda variant: min(timed(variant)[0] for _ in range(2)))


def latencies(step: Callable[[Carry, np.ndarray], Carry], carry: Carry, y: np.ndarray) -> Sample:
    """Time `carry = step(carry, y_t)` for each row of `y`."""
    seconds = []
    for measurement in y:
        start = time.perf_counter()
        carry = step(carry, measurement)
        seconds.append(time.perf_counter() - start)
    return {"seconds": float(np.median(seconds)), "p99_seconds": float(np.quantile(seconds, 0.99))}
