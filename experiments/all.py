"""Every experiment. A cell that several of them share is computed once."""

from . import (
    camera,
    cubic,
    danse,
    grids,
    labyrinth,
    literal,
    lorenz96,
    motion,
    outdoor,
    particles,
    pendulum,
    rectified,
    smoothing,
    spherical,
    starry,
    supervision,
    uwb,
    woods,
)
from .harness.runner import main

EXPERIMENTS = (
    cubic,
    camera,
    rectified,
    supervision,
    literal,
    particles,
    spherical,
    lorenz96,
    grids,
    danse,
    smoothing,
    motion,
    labyrinth,
    uwb,
    outdoor,
    woods,
    starry,
    pendulum,
)
CELLS = [cell for experiment in EXPERIMENTS for cell in experiment.CELLS]

if __name__ == "__main__":
    main(CELLS)
