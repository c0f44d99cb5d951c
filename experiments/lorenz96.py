"""Twenty-state Lorenz-96 through a half-wave rectifier, with and without labels."""

from .harness.cells import Cell, repeats, sweep
from .harness.runner import main

CELLS = sweep("lorenz96", "rectified", labelled_percents=(0, 8))
CELLS += repeats(Cell("lorenz96", "default", "rectified", 10, 8))

if __name__ == "__main__":
    main(CELLS)
