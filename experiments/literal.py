"""The paper's own schedule beside our short one, on the cell where it is cheapest."""

from dataclasses import replace

from .harness.cells import Cell
from .harness.runner import main

_SHORT = Cell("lorenz63", "paper", "rectified", 10, 2, (("supervised_only", True),))
# An epoch is one batch of the 18 labelled training sequences. A batch of 128 would repeat them.
CELLS = [
    _SHORT,
    replace(_SHORT, filter="paper-literal", changes=(("batch_size", 18), *_SHORT.changes)),
]

if __name__ == "__main__":
    main(CELLS)
