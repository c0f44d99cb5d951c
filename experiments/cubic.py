"""Lorenz-63 through the cubic sensor, with no labels."""

from .harness.cells import Cell, repeats, sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "cubic") + repeats(Cell("lorenz63", "default", "cubic", 20))

if __name__ == "__main__":
    main(CELLS)
