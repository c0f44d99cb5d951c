"""The default method on the rows that have a target."""

from dataclasses import replace

from .harness import published
from .harness.runner import main

CELLS = [
    replace(cell, filter="default")
    for cell, row in published.rows().items()
    if row.target is not None
]

if __name__ == "__main__":
    main(CELLS)
