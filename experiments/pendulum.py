"""A real double pendulum: filtering, forecasting, learned noise and outliers."""

from .harness.cells import Cell
from .harness.runner import main

CELLS = [Cell("pendulum", name) for name in ("default", "paper", "constant-velocity")]
CELLS += [
    Cell("pendulum", "default", variant=variant)
    for variant in ("learned-noise", "outliers", "outliers-student-t")
]

if __name__ == "__main__":
    main(CELLS)
