"""Filter the training data itself, and tell where that track is a guess."""

import jax
import numpy as np
from jax import Array

from .._core.gaussian import Estimate
from .._core.model import Model
from .._diagnostics.series import independent_samples
from .._inference import scanning
from .windows import Recordings, Windows, gather

_PIECE = 2000
_LESSONS = 20  # independent samples


def filter_steps(key: Array, model: Model, data: Recordings, wanted: np.ndarray) -> Estimate:
    """Estimates (total steps, ...) of the pieces that hold a `wanted` step; zero elsewhere."""
    length, ends = min(int(data.lengths.max()), _PIECE), np.cumsum(data.lengths)
    pieces = [
        (start, end)
        for first, end in zip(ends - data.lengths, ends, strict=True)
        for start in range(first, end, length)
        if wanted[start : min(start + length, end)].any()
    ]
    start, end = np.array(pieces).T
    batch = gather(data, Windows(start, start, end, start < 0), length)
    rows = jax.tree.map(lambda part: np.moveaxis(part, -1, 0), batch.rows)
    if model.sensor.noise_cov is not None:
        rows = rows._replace(noise_var=None)
    assert model.method.num_particles is not None
    task = scanning.Task(model.method.num_particles)
    estimate = scanning.scan(key, model, rows, None, task=task, mesh=None, on_cpu=True)[1]
    real = batch.weight.T > 0
    index = (start[:, None] + np.arange(length))[real]

    def scatter(part: Array) -> np.ndarray:
        whole = np.zeros((ends[-1], *part.shape[2:]), part.dtype)
        whole[index] = np.asarray(part)[real]
        return whole

    return jax.tree.map(scatter, estimate)


def only_labelled(model: Model, data: Recordings) -> np.ndarray:
    """(m,): the components that labels show, but of which the rough track knows nothing."""
    labelled = data.states is not None and np.isfinite(data.states).any(0)
    return (np.asarray(model.units.resolution) >= 1) & labelled


def well_labelled(model: Model, data: Recordings) -> np.ndarray:
    """(m,): the components whose labels vary often enough to teach a network.

    Those of a bias show one slow drift, which it would learn by heart.
    """
    if data.states is None:
        return np.zeros(model.sensor.state_dim, bool)

    def vary_often(labels: np.ndarray) -> bool:
        varies = len(labels) > 1 and np.ptp(labels) > 0
        return varies and independent_samples(labels - labels.mean()) >= _LESSONS

    return np.array([vary_often(one[np.isfinite(one)]) for one in data.states.T.astype(float)])


def inferable(model: Model, data: Recordings) -> np.ndarray:
    """(m,): the components that only a network could infer, and that labels can teach it."""
    return only_labelled(model, data) & well_labelled(model, data)


def as_known(model: Model, data: Recordings, track: np.ndarray) -> np.ndarray:
    """The rough `track` (steps, m), with the labels, or else NaN, where it is a mere guess."""
    if data.states is None:
        return track
    return np.where(only_labelled(model, data), data.states, track)
