"""Of the states (m, B) that fit a measurement equally well, prefer one near the others.

A solution that strays would stretch the state's range, and with it every unit of the model.
"""

import numpy as np

from .._update.likelihood import Likelihood
from .inversion import TIE, descend, misfit_of

FURTHEST = 10.0  # deviations: the range is widened until it holds every solution within so many
_STRAY = 8.0  # median distances
_NEIGHBOURS = 128
_TURN = 2 * np.pi


def bulk(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a deviation that a few strays do not move."""
    low, centre, high = np.quantile(states, [0.05, 0.5, 0.95], axis=1)
    return centre, np.maximum((high - low) / 3.3, 1e-6 * np.abs(centre) + 1e-12)


def angles(likelihood: Likelihood, states: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(m,): those declared, and those where part of a turn changes the fit but a whole one not."""
    here = _misfit(likelihood, states)
    found = np.isin(np.arange(len(states)), likelihood.sensor.state_angles)
    for index in np.flatnonzero(~found):
        axis = np.eye(len(states))[:, [index]]
        whole, part = (
            np.median(np.abs(_misfit(likelihood, states + shift * axis) - here)[good])
            for shift in (_TURN, 2.0)
        )
        found[index] = whole < min(part / 100, TIE)
    return found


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

    allowed, states = _misfit(likelihood, states) + TIE, folded(states)
    # Where either sign fits, the positive one is likelier meant.
    home = np.where(is_angle, origin, np.median(np.abs(states[:, good]), 1, keepdims=True))
    scale = np.where(is_angle, np.pi, bulk(states[:, good])[1][:, None])

    def distance(states: np.ndarray) -> np.ndarray:
        return np.linalg.norm((states - home) / scale, axis=0)

    for share in (0.25, 0.5, 0.75):  # the nearest branch spreads outwards
        is_near = good & (distance(states) <= np.quantile(distance(states)[good], share))
        again = folded(_from_neighbours(likelihood, states[:, is_near]))
        is_apart = _misfit(likelihood, (states + again) / 2) > allowed
        is_better = (distance(again) < distance(states)) & (_misfit(likelihood, again) <= allowed)
        states = np.where(is_apart & is_better, again, states)
    direction = np.exp(1j * (states - origin)[:, good]).mean(1, keepdims=True)
    return folded(states, origin + np.angle(direction))


def gathered(
    likelihood: Likelihood, states: np.ndarray, misfit: np.ndarray, good: np.ndarray
) -> np.ndarray:
    """`states`, with each stray replaced by a solution among the others, if one fits as well.

    A measurement that leaves the state open has solutions at any distance.
    """
    # In heavy noise one starting point can fit half the measurements, and must not set the scale.
    distinct = np.unique(states[:, good], axis=1)
    distances = np.abs(distinct[:, :, None] - distinct[:, None])
    home = distinct[:, np.median(distances, axis=2).sum(0).argmin(), None]
    usual = np.median(np.abs(distinct - home), axis=1, keepdims=True)
    stray = (np.abs(states - home) > _STRAY * usual).any(0)
    again, misfit_again, _ = descend(likelihood, np.where(stray, home, states))
    return np.where(stray & (misfit_again <= misfit + TIE), again, states)


def drawn_in(likelihood: Likelihood, states: np.ndarray, good: np.ndarray) -> np.ndarray:
    """`states`, with those that would still widen the range as near to the rest as fits as well.

    Two bearings that never meet, for one, are fitted best at infinity.
    """
    centre, scale = (part[:, None] for part in bulk(states[:, good]))
    scale[list(likelihood.sensor.state_angles)] = np.inf

    def distance(states: np.ndarray) -> np.ndarray:
        return np.abs((states - centre) / scale).max(0)

    is_far = good & (distance(states) > FURTHEST)
    if not is_far.any() or not (is_near := good & ~is_far).any():
        return states
    allowed = _misfit(likelihood, states) + TIE
    again = _from_neighbours(likelihood, states[:, is_near])
    is_better = (_misfit(likelihood, again) <= allowed) & (distance(again) < distance(states))
    states = np.where(is_far & is_better, again, states)
    while is_far.any():
        nearer = np.where(np.isfinite(scale), (states + centre) / 2, states)
        is_far &= (distance(states) > FURTHEST) & (_misfit(likelihood, nearer) <= allowed)
        states = np.where(is_far, nearer, states)
    return states


def _from_neighbours(likelihood: Likelihood, neighbours: np.ndarray) -> np.ndarray:
    """Each measurement solved anew, from that one of the `neighbours` which fits it best."""
    neighbours, count = neighbours[:, :_NEIGHBOURS], likelihood.y.shape[-1]
    fits = [_misfit(likelihood, np.repeat(one[:, None], count, 1)) for one in neighbours.T]
    return descend(likelihood, neighbours[:, np.argmin(fits, 0)])[0]


def _misfit(likelihood: Likelihood, states: np.ndarray) -> np.ndarray:
    return np.asarray(misfit_of(likelihood, states[None]))[0]
