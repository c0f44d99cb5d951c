"""A robot among landmarks, with odometry, wrapped bearings and most measurements missing."""

from .harness.cells import Cell, recorded
from .harness.runner import main

CELLS = [*recorded("woods", truth=True), Cell("woods", "paper")]

if __name__ == "__main__":
    main(CELLS)
