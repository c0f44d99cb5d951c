"""The default method with one setting changed at a time."""

from dataclasses import replace
from typing import Any

from .harness.cells import Cell
from .harness.runner import main

CASES = (
    Cell("lorenz63", "default", "cubic", 10),
    Cell("lorenz63", "default", "rectified", 30, 2),
)
# A field of `Method`, and the value that takes that part of the default away.
CHANGES = (
    ("bound", "jensen"),
    ("proposal_iterations", 0),
    ("covariance", "diagonal"),
    ("feedback", False),
    ("recovery", False),
    ("anchoring", 0.0),
    ("label_weight", 1.0),
    ("fresh_noise", False),
    ("weight_decay", 0.0),
    ("averaging", 0.0),
    ("gap_fraction", 0.0),
)


def applies(change: tuple[str, Any], case: Cell) -> bool:
    return case.labelled_percent > 0 or change[0] not in ("label_weight", "fresh_noise")


CELLS = [*CASES]
CELLS += [replace(case, changes=(c,)) for c in CHANGES for case in CASES if applies(c, case)]

if __name__ == "__main__":
    main(CELLS)
