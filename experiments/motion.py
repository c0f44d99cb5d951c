"""Small simulated motions that filters often get wrong, each beside its reference."""

from .harness.cells import STAGED, Cell
from .harness.motions import CASES
from .harness.runner import main

CELLS = [Cell("motion", name, variant=case) for case in CASES for name in STAGED]

if __name__ == "__main__":
    main(CELLS)
