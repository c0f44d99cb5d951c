"""The default method with one setting changed at a time."""

from dataclasses import replace

from .harness.cells import Cell
from .harness.runner import main

CASES = (
    Cell("lorenz63", "default", "cubic", 10),
    Cell("lorenz63", "default", "rectified", 30, 2),
)
# A field of `Method`, and the value that takes that part of the default away.
CHANGES = (
    ("bound", "jensen"),
    ("covariance", "diagonal"),
    ("proposal_iterations", 0),
    ("feedback", False),
)
CELLS = [*CASES, *(replace(case, changes=(change,)) for change in CHANGES for case in CASES)]

if __name__ == "__main__":
    main(CELLS)
