"""The default method on the Lorenz-63 rows that have a target. `grids` has Lorenz-96's."""

from dataclasses import replace

from .harness import published
from .harness.runner import main

CELLS = [
    replace(cell, filter="default")
    for cell, row in published.rows().items()
    if row.target is not None and cell.data == "lorenz63"
]

if __name__ == "__main__":
    main(CELLS)
