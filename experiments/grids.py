"""States on a grid: the paper's Lorenz-96 told of its ring, and four other fields."""

from .harness.cells import Cell, sweep
from .harness.fields import FIELDS
from .harness.runner import main

CELLS = sweep("lorenz96", "rectified", labelled_percents=(0, 8), methods=("grid",))
CELLS += [Cell("field", name, variant=field) for field in FIELDS for name in ("grid", "enkf")]
CELLS += [Cell("field", "grid", labelled_percent=1, variant="chain")]

if __name__ == "__main__":
    main(CELLS)
