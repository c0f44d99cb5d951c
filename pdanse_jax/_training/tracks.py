"""Filter the training data itself."""

import jax
import numpy as np
from jax import Array

from .._core.gaussian import Estimate
from .._core.model import Model
from .._inference import scanning
from .windows import Recordings, Windows, gather

_PIECE = 2000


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
