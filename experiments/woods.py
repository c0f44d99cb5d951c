"""A robot among landmarks, with odometry, wrapped bearings and most measurements missing."""

from .harness.cells import Cell
from .harness.runner import main

CELLS = [Cell("woods", name) for name in ("default", "paper", "constant-velocity", "unicycle")]

if __name__ == "__main__":
    main(CELLS)
