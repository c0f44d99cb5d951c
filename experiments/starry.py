"""A hand-held stereo camera: six states, uneven time steps and stretches with no landmark."""

from .harness.cells import recorded
from .harness.runner import main

CELLS = recorded("starry")

if __name__ == "__main__":
    main(CELLS)
