"""The rows of the table: which jobs each one compares, and against what target."""

from collections.abc import Callable

from ..harness.lines import Outcome
from ..plan import Plan
from . import (
    bootstrap,
    cold_start,
    command_line,
    filtering,
    fit_scaling,
    grid,
    memory,
    online,
    reading,
    recorded,
    scaling,
    smoother,
    training,
    trolley,
)

ROWS: dict[str, Callable[[Plan], Outcome]] = {
    "training": training.measure,
    "filtering": filtering.measure,
    "online": online.measure,
    "cold-start": cold_start.measure,
    "recordings": recorded.measure,
    "trolley": trolley.measure,
    "smoother": smoother.measure,
    "particle-filter": bootstrap.measure,
    "scaling": scaling.measure,
    "fit-scaling": fit_scaling.measure,
    "grid": grid.measure,
    "memory": memory.measure,
    "command-line": command_line.measure,
    "csv": reading.measure,
}
