"""Lorenz-63 through a half-wave rectifier, with up to 5% of the sequences labelled."""

from .harness.cells import Cell, repeats, sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "rectified", labelled_percents=(0, 1, 2, 5))
CELLS += repeats(Cell("lorenz63", "default", "rectified", 10, 2))
CELLS += repeats(Cell("lorenz63", "paper", "rectified", 20), 5)

if __name__ == "__main__":
    main(CELLS)
