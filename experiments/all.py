"""Every experiment. A cell that several of them share is computed once."""

from . import (
    ablation,
    camera,
    cubic,
    danse,
    lorenz96,
    particles,
    pendulum,
    rectified,
    spherical,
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
    particles,
    spherical,
    lorenz96,
    danse,
    pendulum,
    uwb,
    woods,
    ablation,
)
CELLS = [cell for experiment in EXPERIMENTS for cell in experiment.CELLS]

if __name__ == "__main__":
    main(CELLS)
