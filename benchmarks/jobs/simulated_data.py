"""Read a simulated recording and score estimates of it, without JAX."""

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Data(NamedTuple):
    states: np.ndarray  # (N, T, m)
    y: np.ndarray  # (N, T, n)
    noise_var: np.ndarray  # (N, 1, 1)

    def nmse_db(self, mean: np.ndarray) -> np.ndarray:
        """One score for each sequence."""
        error = np.sum((np.asarray(mean) - self.states) ** 2, axis=(1, 2))
        return 10 * np.log10(error / np.sum(self.states**2, axis=(1, 2)))


def read(path: Path) -> Data:
    with np.load(path) as arrays:
        return Data(**arrays)
