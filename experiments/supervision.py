"""Semi-supervised training against training on the 2% of labelled sequences alone."""

from .harness.cells import sweep
from .harness.runner import main

CELLS = sweep("lorenz63", "rectified", labelled_percents=(2,), methods=("paper",))
CELLS += sweep(
    "lorenz63", "rectified", labelled_percents=(2,), methods=("paper",), supervised_only=True
)

if __name__ == "__main__":
    main(CELLS)
