"""Where h has separate solutions (m, B) for most measurements, choose one branch of them.

Two ranges, or anchors in one plane, leave a mirror image. No check of the innovations can tell it
from the truth.
"""

from collections.abc import Callable

import numpy as np

from .._update.likelihood import Likelihood
from .inversion import TIE, descend, from_neighbours, lines, misfit_of
from .strays import bulk

_REACHES = 0.1, 100.0  # deviations from the centre, between which other solutions are sought
_TRIES = 3
_SEPARATE = 8.0  # widths of a solution, along its widest direction: nearer ones may share a sheet
_MOST = 0.9  # of the measurements
# Differences that count: in a branch's log-volume, mean chi-squared, and negative components.
_CLEAR = np.array([np.log(4), 0.1, 0.5])


def on_one_branch(
    likelihood: Likelihood, states: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """`states` on the likelier branch. If there is another, also a solution on each, (2, m)."""
    centre, scale = (part[:, None] for part in bulk(states[:, good]))
    allowed = misfit_of(likelihood, states) + TIE

    def are_rivals(others: np.ndarray) -> np.ndarray:
        return good & _lie_apart(likelihood, states, others, allowed, scale)

    if (seeds := _on_another_branch(likelihood, are_rivals, centre, scale)) is None:
        return states, None

    def beside(seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, misfit, _ = from_neighbours(likelihood, seeds)
        return np.where(misfit <= allowed, found, states), misfit <= allowed

    other, fits = beside(seeds)
    is_rival = are_rivals(other)
    if fits[good].mean() < _MOST or is_rival[good].mean() < 1 - _MOST:
        return states, None
    taken = beside(states[:, is_rival])[0]  # `states` may lie on both
    excess = _demerits(likelihood, taken, good) - _demerits(likelihood, other, good)
    if next(iter(excess[np.abs(excess) > _CLEAR]), 0) > 0:
        taken, other = other, taken
    centre, scale = (part[:, None] for part in bulk(taken[:, good]))
    typical = np.where(is_rival, np.abs((taken - centre) / scale).max(0), np.inf).argmin()
    return taken, np.stack([taken[:, typical], other[:, typical]])


def _on_another_branch(
    likelihood: Likelihood,
    are_rivals: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray | None:
    """A few solutions (m, K) that lie together, and are rivals of those that were found first."""
    reach = scale * np.geomspace(*_REACHES, likelihood.y.shape[-1])
    # Its own draws leave the caller's as they were. A narrow branch is hit only now and then.
    for draws in np.random.default_rng(0).standard_normal((_TRIES, *reach.shape)):
        found = descend(likelihood, centre + reach * draws)[0]
        if (rivals := found[:, are_rivals(found)]).size:
            apart = np.linalg.norm((rivals[..., None] - rivals[:, None]) / scale[..., None], axis=0)
            nearest = np.argsort(apart[np.median(apart, 1).argmin()])
            return rivals[:, nearest[: len(nearest) // 3 + 1]]
    return None


def _lie_apart(
    likelihood: Likelihood,
    states: np.ndarray,
    others: np.ndarray,
    allowed: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """(B,): which of `others` keep to the `allowed` misfit, alone beyond a ridge from `states`."""
    fits = misfit_of(likelihood, others) <= allowed
    has_ridge = misfit_of(likelihood, (states + others) / 2) > allowed
    slope = lines(likelihood, others)[1] * scale
    sharpness = np.linalg.eigvalsh(slope @ slope.mT)[:, 0]
    is_alone = sharpness * np.sum(((others - states) / scale) ** 2, 0) > _SEPARATE**2
    return fits & has_ridge & is_alone


def _demerits(likelihood: Likelihood, branch: np.ndarray, good: np.ndarray) -> np.ndarray:
    """How wide a branch is, how poorly it fits, and how negative. The first to differ decides."""
    centre, scale = bulk(branch[:, good])
    residual, slope = (part[good] for part in lines(likelihood, branch))
    # The descent stops short, so what a last step would remove is not counted.
    basis = np.linalg.qr(slope.mT)[0]
    left = np.sum(residual**2, 1) - np.sum((residual[:, None] @ basis) ** 2, (1, 2))
    return np.array([np.log(scale).sum(), left.mean(), np.sum(centre < -scale)])
