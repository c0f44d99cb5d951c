"""A trolley ranged by ultra-wideband radio: trained on slow motion, tested on fast."""

from .harness.cells import Cell
from .harness.runner import main

CELLS = [Cell("uwb", name) for name in ("default", "paper", "constant-velocity")]

if __name__ == "__main__":
    main(CELLS)
