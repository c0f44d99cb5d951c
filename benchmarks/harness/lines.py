"""Turn measurements into lines of the table, and judge them against their targets."""

from statistics import median
from typing import Any, NamedTuple

from .workers import Sample, Samples


class Target(NamedTuple):
    bound: float
    unit: str
    is_minimum: bool = False

    def __str__(self) -> str:
        return f"{'≥' if self.is_minimum else '≤'} {self.bound:g}{self.unit}"

    def is_met(self, value: float) -> bool:
        return value >= self.bound if self.is_minimum else value <= self.bound


class Line(NamedTuple):
    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None
    compiling: str = ""


class Outcome(NamedTuple):
    """A row's lines, and the measurements behind them."""

    lines: list[Line]
    measurements: dict[str, Any]


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if abs(seconds) >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def compiling(first: Sample) -> str:
    return duration(first["compile_seconds"])


def judged(line: Line, value: float, target: Target | None) -> Line:
    return line if target is None else line._replace(target=str(target), met=target.is_met(value))


def ratio(above: Samples, below: Samples, quantity: str = "seconds") -> tuple[float, str]:
    """The median of the rounds' own ratios, in which a drift in the machine's speed cancels."""
    pairs = zip(above.warm, below.warm, strict=False)
    ratios = [one[quantity] / other[quantity] for one, other in pairs]
    spread = f" ({min(ratios):.2f}–{max(ratios):.2f})" if len(ratios) > 1 else ""
    return median(ratios), f"{median(ratios):.2f}×{spread}"


def speed_up(
    work: str, ours: Samples, peer: Samples, at_least: float | None, quantity: str = "seconds"
) -> Line:
    value, text = ratio(peer, ours, quantity)
    times = duration(ours.median(quantity)), duration(peer.median(quantity))
    line = Line(work, *times, text, compiling=compiling(ours.first))
    return judged(line, value, None if at_least is None else Target(at_least, "×", True))
