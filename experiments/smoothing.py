"""Smoothing Lorenz-63 without labels, beside the filter of the same fit."""

from .harness.runner import main
from .harness.simulated import SMOOTHED

CELLS = [*SMOOTHED, *(cell.baseline("smoother") for cell in SMOOTHED)]

if __name__ == "__main__":
    main(CELLS)
