"""Cut recordings into windows of one length, and draw batches of them on the host."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.method import Method
from .._core.row import Row
from .objective import Batch

LONGEST_HIDDEN_RUN = 25
_LABELLED_SHARE = 0.25  # of a batch at the least; weights keep the loss the same on average
_WARMUP_SHARE = 0.9  # of the run
_MOST_VALIDATION_WINDOWS = 100


class Recordings(NamedTuple):
    """All sequences end to end: each array is (total steps, ...)."""

    rows: Row
    states: np.ndarray | None
    lengths: np.ndarray
    clean: np.ndarray | None = None  # h(states), where the noise may be drawn afresh
    track: np.ndarray | None = None  # a rough mean and variances, at which windows can begin

    @property
    def sequence(self) -> np.ndarray:
        """Which sequence each step is from."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def labelled_and_measured(self) -> np.ndarray:
        """The steps at which h of the whole true state can be set beside a measurement."""
        whole = self.states is not None and np.isfinite(self.states).all(1)
        return np.flatnonzero(whole & np.isfinite(self.rows.y).any(1))


class Windows(NamedTuple):
    """Where each window starts, and the stretch of a recording that it must stay within."""

    start: np.ndarray
    lowest: np.ndarray
    end: np.ndarray
    labelled: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Windows":
        return Windows(*(part[index] for part in self))

    def steps(self, length: int) -> np.ndarray:
        """(length, B). A window that ends early repeats its last."""
        return np.minimum(self.start[None] + np.arange(length)[:, None], self.end[None] - 1)


def split(
    rng: np.random.Generator, data: Recordings, method: Method, length: int
) -> tuple[Windows, Windows]:
    """Training and validation windows, which share no step unless there is nothing to hold out."""
    ends = np.cumsum(data.lengths)
    starts, share = ends - data.lengths, method.validation_fraction
    known = np.zeros(ends[-1], bool) if data.states is None else np.isfinite(data.states).any(1)
    labels_before = np.concatenate([[0], np.cumsum(known)])
    labelled = labels_before[ends] > labels_before[starts]

    cuts = ends.copy()
    if len(ends) * share >= 1 and data.lengths.max() <= share * ends[-1]:
        for group in (np.flatnonzero(labelled), np.flatnonzero(~labelled)):
            held = rng.permutation(group)[: round(share * len(group))]
            cuts[held] = starts[held]
    else:
        cuts -= (share * data.lengths).astype(int)
        # Labels are precious: a tail that holds most of its recording's labels is trained on.
        in_tail = labels_before[ends] - labels_before[cuts]
        cuts = np.where(2 * in_tail > labels_before[ends] - labels_before[starts], ends, cuts)

    def tile(lowest: np.ndarray, end: np.ndarray) -> Windows:
        spans = [(s, a, b) for a, b in zip(lowest, end, strict=True) for s in range(a, b, length)]
        start, lowest, end = np.array(spans, int).reshape(-1, 3).T
        has_label = labels_before[np.minimum(start + length, end)] > labels_before[start]
        windows = Windows(start, lowest, end, has_label)
        return windows.take(has_label) if method.supervised_only else windows

    training, validation = tile(starts, cuts), tile(cuts, ends)
    if len(validation.start) == 0:
        validation = training
    return training, validation.take(
        np.sort(rng.permutation(len(validation.start))[:_MOST_VALIDATION_WINDOWS])
    )


def gather(data: Recordings, windows: Windows, length: int) -> Batch:
    """The windows as a batch (length, ..., B) in which every real step has the same weight."""
    index = windows.steps(length)
    real = np.arange(length)[:, None] < (windows.end - windows.start)[None]
    rows, states = jax.tree.map(lambda a: np.moveaxis(a[index], 1, -1), (data.rows, data.states))
    rows = rows._replace(y=np.where(real[:, None], rows.y, np.nan))
    states = None if states is None else np.where(real[:, None], states, np.nan)
    track = None if data.track is None else np.moveaxis(data.track[index], 1, -1)
    return Batch(rows, states, (real / real.sum()).astype(rows.y.dtype), None, track)


def sample(
    rng: np.random.Generator, data: Recordings, windows: Windows, method: Method, length: int
) -> Batch:
    """A random training batch, with the method's augmentations."""
    size, fraction = method.batch_size, windows.labelled.mean()
    if 0 < fraction < 1 and size > 1:
        count = int(np.clip(round(size * max(fraction, _LABELLED_SHARE)), 1, size - 1))
        groups = [(windows.labelled, count), (~windows.labelled, size - count)]
    else:
        groups = [(np.ones_like(windows.labelled), size)]
    chosen = windows.take(
        np.concatenate([np.resize(rng.permutation(np.flatnonzero(g)), n) for g, n in groups])
    )
    importance = np.concatenate([np.full(n, group.mean() * size / n) for group, n in groups])

    # Shifting the windows lets a long recording be seen from every starting point.
    start = chosen.start + rng.integers(-(length // 2), length // 2 + 1, size)
    start = np.maximum(np.minimum(start, chosen.end - length), chosen.lowest)
    chosen = chosen._replace(start=start)
    batch = gather(data, chosen, length)
    batch = batch._replace(weight=batch.weight * importance.astype(batch.weight.dtype))

    if data.clean is not None:
        clean = np.moveaxis(data.clean[chosen.steps(length)], 1, -1)
        redrawn = np.isfinite(clean) & np.isfinite(batch.rows.y)
        deviation = np.broadcast_to(np.sqrt(batch.rows.noise_var), clean.shape)[redrawn]
        batch.rows.y[redrawn] = clean[redrawn] + deviation * rng.standard_normal(len(deviation))
    if method.gap_fraction > 0:
        batch = batch._replace(hidden=_hidden_runs(rng, method.gap_fraction, length, size))
    return batch


def with_label_warmup(batch: Batch, method: Method, step: int) -> Batch:
    assert method.steps is not None
    if batch.states is None or method.supervised_only:
        return batch
    factor = 1 + (method.label_warmup - 1) * max(1 - step / (_WARMUP_SHARE * method.steps), 0)
    labelled = np.isfinite(batch.states).any(1)
    return batch._replace(weight=np.where(labelled, factor * batch.weight, batch.weight))


def _hidden_runs(rng: np.random.Generator, fraction: float, length: int, size: int) -> np.ndarray:
    """Runs of hidden steps, whose lengths are spread evenly on a log scale."""
    runs = np.exp(rng.uniform(0, np.log(LONGEST_HIDDEN_RUN + 1), (length, size))).astype(int)
    begins = rng.random((length, size)) < fraction / runs.mean()
    time = np.arange(length)[:, None]
    return np.maximum.accumulate(np.where(begins, time + runs, 0), axis=0) > time
