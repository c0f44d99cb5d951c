"""Lorenz-63 in spherical coordinates, with and without labels."""

from .harness.cells import Cell, repeats, sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "spherical", labelled_percents=(0, 2))
CELLS += repeats(Cell("lorenz63", "default", "spherical", 20, 2))
CELLS += repeats(Cell("lorenz63", "paper", "spherical", 0), 5)
CELLS += repeats(Cell("lorenz63", "paper", "spherical", 20), 5)

if __name__ == "__main__":
    main(CELLS)
