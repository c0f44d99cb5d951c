"""A real double pendulum: filtering, forecasting, a misstated variance and outliers."""

from .harness.cells import Cell
from .harness.runner import main

CELLS = [Cell("pendulum", name) for name in ("default", "kalman", "ekf", "paper")]
CELLS += [
    Cell("pendulum", "default", variant=variant)
    for variant in ("variance-low", "variance-high", "outliers", "outliers-student-t")
]

if __name__ == "__main__":
    main(CELLS)
