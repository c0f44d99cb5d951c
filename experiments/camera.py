"""Lorenz-63 through an 8 × 8 camera, with no labels."""

from .harness.cells import Cell, repeats, sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "camera", smnrs_db=(0, 5, 10, 20, 30))
# The sharpest likelihood is the likeliest to diverge, so it gets five seeds.
CELLS += repeats(Cell("lorenz63", "default", "camera", 30), 5)

if __name__ == "__main__":
    main(CELLS)
