"""Find the components in which h repeats, and bring their solutions (m, B) onto one turn."""

from collections.abc import Callable, Iterator

import numpy as np

from .._update.likelihood import Likelihood
from .inversion import TIE, from_neighbours, misfit_of
from .strays import bulk

_TURN = 2 * np.pi


def angles(likelihood: Likelihood, states: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(m,): those declared, and those where part of a turn changes the fit but a whole one not."""
    found = np.isin(np.arange(len(states)), likelihood.sensor.state_angles)
    repeats = _repetition_test(likelihood, states, good)
    for index in np.flatnonzero(~found):
        axis = np.eye(len(states))[:, [index]]
        found[index] = repeats(_TURN * axis, 2 * axis)
    return found


def attitudes(likelihood: Likelihood, states: np.ndarray, good: np.ndarray) -> Iterator[range]:
    """Neighbouring components that behave as a rotation vector, or as a quaternion."""
    index, repeats = np.arange(len(states))[:, None], _repetition_test(likelihood, states, good)
    for first in range(len(states) - 2):
        three, four = (states * ((first <= index) & (index < first + n)) for n in (3, 4))
        axis = three / (np.linalg.norm(three, axis=0) + 1e-30)
        if repeats(_TURN * axis, 2 * axis):
            yield range(first, first + 3)
        if first + 4 <= len(states) and repeats(-2 * four, -2 * three):
            yield range(first, first + 4)


def _repetition_test(
    likelihood: Likelihood, states: np.ndarray, good: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], bool]:
    """Says whether a move by `part` changes the fit, but one by `whole` does not."""
    here = misfit_of(likelihood, states)

    def change(move: np.ndarray) -> float:
        return float(np.median(np.abs(misfit_of(likelihood, states + move) - here)[good]))

    return lambda whole, part: change(whole) < min(change(part) / 100, TIE)


def on_one_turn(
    likelihood: Likelihood,
    states: np.ndarray,
    good: np.ndarray,
    is_angle: np.ndarray,
    origin: np.ndarray,
) -> np.ndarray:
    """`states`, with their angles on the turn about `origin`, and on one branch of h there.

    A turn may hold two solutions: a sine's, or a phase and its opposite with a negative amplitude.
    """
    if not is_angle.any():
        return states
    is_angle, origin = is_angle[:, None], origin[:, None]

    def folded(states: np.ndarray, about: np.ndarray = origin) -> np.ndarray:
        return states - is_angle * _TURN * np.round((states - about) / _TURN)

    allowed, states = misfit_of(likelihood, states) + TIE, folded(states)
    # Where either sign fits, the positive one is likelier meant.
    home = np.where(is_angle, origin, np.median(np.abs(states[:, good]), 1, keepdims=True))
    scale = np.where(is_angle, np.pi, bulk(states[:, good])[1][:, None])

    def distance(states: np.ndarray) -> np.ndarray:
        return np.linalg.norm((states - home) / scale, axis=0)

    for share in (0.25, 0.5, 0.75):  # the nearest branch spreads outwards
        is_near = good & (distance(states) <= np.quantile(distance(states)[good], share))
        again = folded(from_neighbours(likelihood, states[:, is_near])[0])
        is_apart = misfit_of(likelihood, (states + again) / 2) > allowed
        fits = misfit_of(likelihood, again) <= allowed
        states = np.where(is_apart & fits & (distance(again) < distance(states)), again, states)
    direction = np.exp(1j * (states - origin)[:, good]).mean(1, keepdims=True)
    return folded(states, origin + np.angle(direction))
