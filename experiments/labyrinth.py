"""A robot ranged by four beacons in turn, whose ranges are too long, with wheel speeds."""

from .harness.cells import recorded
from .harness.runner import main

CELLS = recorded("labyrinth", truth=True)

if __name__ == "__main__":
    main(CELLS)
