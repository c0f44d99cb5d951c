"""Where the state lives, judged from unlabelled measurements with no hint of its units.

A sample of the measurements is inverted through h, from starting points at every scale. That
explains the noise too, so for a small state the result is then deconvolved.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.axes import LONGEST_BATCH
from .._core.linalg import UNROLL_LIMIT
from .._core.measurement import Sensor
from .._core.row import Row
from .._update.likelihood import Likelihood
from . import branches, strays, turns
from .deconvolution import ALL_ROUND, deconvolve
from .inversion import TIE, descend, from_neighbours, likelihood_at, misfit_of, misfits_of

_MEASUREMENTS = 512
_EM_VALUES = 2**15
_PILOTS = 16
_LARGEST = 12  # states, for the search from every scale: it would take minutes for a hundred
_POOR = 5.0  # chi-squared per channel
_MOST = 0.8  # of the measurements: those with few channels are easy to fit wrongly
_FURTHEST = 10.0  # deviations: the range is widened until it holds every solution within so many
_SCALES = np.logspace(-6, 7, 27)


class Range(NamedTuple):
    """Where the state lies: each (m,)."""

    centre: np.ndarray
    scale: np.ndarray  # NaN for components that h ignores
    explained: np.ndarray  # the share of the variance that one measurement explains
    rivals: np.ndarray | None = None  # (2, m): a state in it, and a far one that h reads alike


def search_states(
    rng: np.random.Generator, sensor: Sensor, rows: Row, origin: np.ndarray, labelled: bool = False
) -> Range:
    """If the data is `labelled`, `origin` is among the labels, and so on the right branch of h."""
    likelihood = _sampled(rng, sensor, rows, _MEASUREMENTS)
    channels = rows.y.shape[1]
    size, angles = sensor.state_dim, list(sensor.state_angles)

    centre, draws = origin, rng.standard_normal((32, size, _MEASUREMENTS))
    for _ in range(2):  # the second pass settles ties near the first one's answer
        starts = np.stack([_starting_points(likelihood, centre, scale, draws) for scale in _SCALES])
        starts = np.concatenate([np.broadcast_to(centre[:, None], starts.shape[1:])[None], starts])
        misfit = np.stack([misfit_of(likelihood, part) for part in starts])
        smallest = np.argmax(misfit <= misfit.min(0) + TIE, axis=0)
        states, misfit, matters = descend(
            likelihood, starts[smallest, :, np.arange(_MEASUREMENTS)].T
        )
        good = misfit <= np.median(misfit) + TIE + 4 * np.sqrt(channels)
        centre = np.median(states[:, good], axis=1)
    if size <= _LARGEST and np.quantile(misfit / likelihood.seen.sum(0), _MOST) > _POOR:
        found = _from_every_scale(rng, sensor, rows, origin, likelihood)
        if np.quantile(found[1], _MOST) < np.quantile(misfit, _MOST) / 2:
            states, misfit, matters = found
            seen = np.asarray(likelihood.seen.sum(0))
            good = (misfit / seen <= np.median(misfit / seen) + TIE) & (seen >= np.median(seen))
    for index in np.flatnonzero(~matters):  # a table has no slope, yet minds a swap of solutions
        swapped = states.copy()
        swapped[index] = np.roll(states[index], 1)
        matters[index] = np.median(misfit_of(likelihood, swapped) - misfit) > TIE
    if not matters.any() or np.median(misfit) > 1e29:
        raise ValueError(
            "found no state at which h is finite and responds to the state. "
            "Check h, or say where the state lies with state_range=(low, high)"
        )
    is_angle = turns.angles(likelihood, states, good)
    states = turns.on_one_turn(likelihood, states, good, is_angle, origin)
    states = strays.gathered(likelihood, states, good, is_angle)
    rivals = None
    # An angle's or an attitude's other solution is mostly another name for the same state.
    if not (
        labelled
        or size > _LARGEST
        or is_angle.any()
        or any(turns.attitudes(likelihood, states, good))
    ):
        states, rivals = branches.on_one_branch(likelihood, states, good)
    centre, scale = strays.bulk(states[:, good])
    widest = np.abs(states[:, good] - centre[:, None]).max(1)
    scale = np.maximum(scale, widest / _FURTHEST)
    for i in angles:
        direction = np.exp(1j * states[i, good]).mean()
        centre[i] = np.angle(direction)
        spread = np.sqrt(-2 * np.log(min(abs(direction), 1) + 1e-9) + 1e-6)
        scale[i] = np.clip(spread, 1e-3, ALL_ROUND)
    explained = np.ones(size)
    if size <= UNROLL_LIMIT:
        many = _sampled(
            rng,
            sensor,
            rows,
            int(np.clip(_EM_VALUES // channels, _MEASUREMENTS, 2 * LONGEST_BATCH)),
        )
        centre, scale, explained = deconvolve(rng, many, centre, scale, is_angle)
    return Range(centre, np.where(matters, scale, np.nan), np.where(matters, explained, 0), rivals)


def _from_every_scale(
    rng: np.random.Generator, sensor: Sensor, rows: Row, origin: np.ndarray, everything: Likelihood
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`descend` for an h so sharp that a start says nothing until it has been refined.

    A few of the fullest measurements are solved from many starts at each scale. Their smallest
    solutions are then the starts for `everything`.
    """
    seen, tries = np.isfinite(rows.y).sum(1), _MEASUREMENTS // _PILOTS
    fullest = np.flatnonzero(seen >= np.quantile(seen[seen > 0], 0.7))
    index = np.tile(fullest[np.linspace(0, len(fullest) - 1, _PILOTS).astype(int)], tries)
    likelihood = likelihood_at(sensor, rows, index)
    states, misfits = [], []
    for scale in _SCALES[::2]:
        draws = rng.standard_normal((8, len(origin), _MEASUREMENTS))
        found, misfit, _ = descend(likelihood, _starting_points(likelihood, origin, scale, draws))
        states.append(found.reshape(len(origin), tries, _PILOTS))
        misfits.append(misfit.reshape(tries, _PILOTS))
        if (np.concatenate(misfits).min(0) < _POOR * seen[index[:_PILOTS]]).mean() > 0.8:
            break
    found, misfit = np.concatenate(states, 1), np.concatenate(misfits)
    size = np.linalg.norm(found - origin[:, None, None], axis=0)
    smallest = np.where(misfit <= 1.2 * misfit.min(0) + TIE, size, np.inf).argmin(0)
    return from_neighbours(everything, found[:, smallest, np.arange(_PILOTS)])


def _sampled(rng: np.random.Generator, sensor: Sensor, rows: Row, count: int) -> Likelihood:
    index = np.resize(rng.permutation(np.flatnonzero(np.isfinite(rows.y).any(1))), count)
    return likelihood_at(sensor, rows, index)


def _starting_points(
    likelihood: Likelihood, centre: np.ndarray, scale: float, draws: np.ndarray
) -> np.ndarray:
    """For each measurement, the best of its few random states at one scale: (m, B)."""
    is_angle = np.isin(np.arange(len(centre)), likelihood.sensor.state_angles)
    points = centre[:, None] + np.where(is_angle, 2.0, scale)[:, None] * draws
    best = np.argmin(np.asarray(misfits_of(likelihood, points)), axis=0)
    return points[best, :, np.arange(len(best))].T
