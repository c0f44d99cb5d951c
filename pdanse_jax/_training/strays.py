"""Of the states (m, B) that fit a measurement equally well, prefer one near the others.

A solution that strays would stretch the state's range, and with it every unit of the model.
"""

import numpy as np

from .._update.likelihood import Likelihood
from .inversion import TIE, from_neighbours, misfit_of

_STRAY = 8.0  # median distances


def bulk(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a deviation that a few strays do not move."""
    low, centre, high = np.quantile(states, [0.05, 0.5, 0.95], axis=1)
    return centre, np.maximum((high - low) / 3.3, 1e-6 * np.abs(centre) + 1e-12)


def gathered(
    likelihood: Likelihood, states: np.ndarray, good: np.ndarray, is_angle: np.ndarray
) -> np.ndarray:
    """`states`, with each stray as near to the others as fits as well.

    A measurement that leaves the state open has solutions at any distance, and two bearings that
    never meet are fitted best at infinity.
    """
    # In heavy noise one starting point can fit half the measurements, and must not set the scale.
    distinct = np.unique(states[:, good], axis=1)
    distances = np.abs(distinct[:, :, None] - distinct[:, None])
    home = distinct[:, np.median(distances, axis=2).sum(0).argmin(), None]
    usual = np.median(np.abs(distinct - home), axis=1, keepdims=True) + 1e-30

    def distance(states: np.ndarray) -> np.ndarray:
        return (np.abs(states - home) / usual).max(0)

    is_stray = good & (distance(states) > _STRAY)
    if not is_stray.any():
        return states
    allowed = misfit_of(likelihood, states) + TIE
    again, misfit, _ = from_neighbours(likelihood, states[:, good & ~is_stray])
    is_better = (misfit <= allowed) & (distance(again) < distance(states))
    states = np.where(is_stray & is_better, again, states)
    while is_stray.any():
        nearer = np.where(is_angle[:, None], states, (states + home) / 2)
        is_stray &= (distance(states) > _STRAY) & (distance(nearer) < distance(states))
        is_stray &= misfit_of(likelihood, nearer) <= allowed
        states = np.where(is_stray, nearer, states)
    return states
