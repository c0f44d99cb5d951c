"""A trolley ranged by ultra-wideband radio: trained on slow motion, tested on fast."""

from .harness.cells import Cell, recorded
from .harness.runner import main

CELLS = [*recorded("uwb", truth=True), Cell("uwb", "paper")]

if __name__ == "__main__":
    main(CELLS)
