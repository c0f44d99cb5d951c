"""Lay a user's sequences end to end, one row for each step, and choose the rows to look at."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._arrays.arguments import checked_rows, is_ragged, per_sequence, split_rows
from .._core.gaussian import Estimate, checked_cov
from .._core.measurement import Sensor
from .._core.reals import Numbers, numbers
from .._core.row import Row
from .._update.likelihood import channel_variances
from .wording import place

BLOCK = 128
_MOST_SAMPLED = 4096


class Steps(NamedTuple):
    """Measurements and estimates with the step as their first axis."""

    sequence: np.ndarray  # which sequence a step is from
    time: np.ndarray  # its position in that sequence
    source: np.ndarray  # (steps, 2): both as the user counts them, if the sequences were cut up
    y: np.ndarray
    white_var: np.ndarray  # shaped like y, and NaN where that is missing
    context: np.ndarray | None
    mean: np.ndarray
    cov: np.ndarray  # (steps, m, m), or (steps, m) for variances alone
    prior_mean: np.ndarray
    prior_cov: np.ndarray
    ess: np.ndarray
    log_likelihood: np.ndarray
    rejected: np.ndarray
    states: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Steps":
        return jax.tree.map(lambda values: values[rows], self)

    def without(self, values: np.ndarray) -> "Steps":
        """With the masked `values` (steps, n) missing."""
        y, white_var = (np.where(values, np.nan, part) for part in (self.y, self.white_var))
        return self._replace(y=y, white_var=white_var)

    def place(self, row: int) -> str:
        return place(self.source, row)

    @property
    def doubted(self) -> np.ndarray:
        """How many finite values the filter rejected at each step."""
        return np.maximum(self.rejected - np.isinf(self.y).sum(1), 0)

    @property
    def stretch(self) -> np.ndarray:
        """A label that rows share if no step between them is left out."""
        follows = (np.diff(self.sequence) == 0) & (np.diff(self.time) == 1)
        return np.cumsum(np.append(False, ~follows))


def end_to_end(
    sensor: Sensor,
    whole: Row,
    estimate: Estimate | Sequence[Estimate],
    states: Numbers | None,
    white_factor: np.ndarray | float,
) -> Steps:
    given = [whole]
    if is_ragged(whole.y):
        given = split_rows(whole.y, whole.noise_var, None, whole.context)
    given = [checked_rows(sensor, part, min_ndim=2) for part in given]
    leads = [part.y.shape[:-1] for part in given]
    lengths = [lead[-1] for lead in leads for _ in range(int(np.prod(lead[:-1])))]
    estimates = [estimate] if isinstance(estimate, Estimate) else estimate
    if not all(isinstance(each, Estimate) for each in estimates):
        raise TypeError("estimate must be the Estimate, or list of them, that the filter returned")

    def rows(name: str, values: Sequence[Numbers]) -> np.ndarray:
        if len(values) != len(leads):
            raise ValueError(f"{name} holds {len(values)} arrays, but y holds {len(leads)}")
        parts = []
        for part, lead in zip(values, leads, strict=True):
            array = np.asarray(numbers(name, part))
            if array.shape[: len(lead)] != lead:
                raise ValueError(f"{name} must start with y's axes {lead}, not {array.shape}")
            parts.append(array.reshape(-1, *array.shape[len(lead) :]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def white_var(part: Row) -> np.ndarray:
        stated = part.noise_var
        variance = channel_variances(sensor) if stated is None else white_factor * stated
        # The variance of a missing value may be anything.
        return np.where(np.isfinite(part.y), variance, np.nan)

    def truth(states: Numbers) -> np.ndarray:
        if not is_ragged(whole.y) and not (is_ragged(states) and len(leads[0]) == 1):
            return rows("states", [states])
        known = per_sequence("states", states, len(leads))
        unknown = [np.full((*lead, sensor.state_dim), np.nan) for lead in leads]
        return rows("states", [b if a is None else a for a, b in zip(known, unknown, strict=True)])

    fields = [
        (each.mean, checked_cov(each)[0], each.prior.mean, checked_cov(each.prior)[0], *each[3:])
        for each in estimates
    ]
    mean, cov, prior_mean, prior_cov, ess, log_likelihood, rejected = (
        rows("the estimate", [each[index] for each in fields]) for index in range(7)
    )
    if not mean.shape[1:] == prior_mean.shape[1:] == (sensor.state_dim,):
        raise ValueError(f"the estimate is not of the sensor's {sensor.state_dim} states")
    if not all(np.isfinite(part).all() for part in (mean, cov, prior_mean, prior_cov)):
        raise ValueError("the estimate is not finite, so there is nothing to diagnose")
    places = places_in(np.array(lengths))
    return Steps(
        sequence=places[:, 0],
        time=places[:, 1],
        source=places,
        y=rows("y", [part.y for part in given]),
        white_var=rows("noise_var", [white_var(part) for part in given]),
        context=None if whole.context is None else rows("context", [p.context for p in given]),
        mean=mean,
        cov=cov,
        prior_mean=prior_mean,
        prior_cov=prior_cov,
        ess=ess,
        log_likelihood=log_likelihood,
        rejected=rejected.astype(int),
        states=None if states is None else truth(states),
    )


def places_in(lengths: np.ndarray) -> np.ndarray:
    """(steps, 2): each step's sequence and its position there, for sequences laid end to end."""
    sequence = np.repeat(np.arange(len(lengths)), lengths)
    starts = np.cumsum(lengths) - lengths
    return np.column_stack([sequence, np.arange(len(sequence)) - starts[sequence]])


def sampled_rows(total: int, affordable: int) -> np.ndarray:
    """Blocks of consecutive rows, spread evenly."""
    blocks = max(min(affordable, _MOST_SAMPLED) // BLOCK, 1)
    if total <= blocks * BLOCK:
        return np.arange(total)
    starts = np.linspace(0, total - BLOCK, blocks).astype(int)
    return (starts[:, None] + np.arange(BLOCK)).ravel()
