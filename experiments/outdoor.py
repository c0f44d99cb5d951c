"""Ranges with outliers from four anchors that stand close together, up to 50 m away."""

from .harness.cells import Cell, recorded, repeats
from .harness.runner import main

# A track is lost, if at all, in some trainings and not in others.
CELLS = recorded("outdoor", truth=True) + repeats(Cell("outdoor", "default"), 5)

if __name__ == "__main__":
    main(CELLS)
