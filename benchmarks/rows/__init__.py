"""The rows of the table: which jobs each one compares, and against what target."""

from collections.abc import Callable

from ..harness.lines import Outcome
from ..plan import Plan
from . import (
    bootstrap,
    cold_start,
    command_line,
    filtering,
    grid,
    memory,
    online,
    reading,
    scaling,
    training,
)

ROWS: dict[str, Callable[[Plan], Outcome]] = {
    "training": training.measure,
    "filtering": filtering.measure,
    "online": online.measure,
    "cold-start": cold_start.measure,
    "particle-filter": bootstrap.measure,
    "scaling": scaling.measure,
    "grid": grid.measure,
    "memory": memory.measure,
    "command-line": command_line.measure,
    "csv": reading.measure,
}
