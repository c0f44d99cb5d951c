"""DANSE's closed form against the particle methods, where Lorenz-63 is measured directly."""

from .harness.cells import sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "linear", methods=("default", "paper", "danse"))

if __name__ == "__main__":
    main(CELLS)
