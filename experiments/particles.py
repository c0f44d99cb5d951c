"""The paper's method with 1, 10 and 50 particles."""

from functools import partial

from .harness.cells import sweep
from .harness.runner import main

_rectified = partial(sweep, "lorenz63", "rectified", labelled_percents=(2,), methods=("paper",))

# Ten is the method's own number, so those cells are shared with the other experiments.
CELLS = _rectified(num_particles=1) + _rectified() + _rectified(num_particles=50)

if __name__ == "__main__":
    main(CELLS)
