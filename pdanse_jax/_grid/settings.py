"""The settings of a method on a grid."""

from dataclasses import replace

import numpy as np

from .._core.grid import Grid
from .._core.method import Method

_SITES_PER_BATCH = 40
_STEPS = 3000


def sized_for(grid: Grid, method: Method) -> Method:
    """`method`, with the grid's own value for every setting that is left at its default.

    Each site is a training example, so a larger grid takes fewer windows and fewer steps.
    """
    size, usual = grid.sites * grid.variables, Method()
    values = {
        "hidden_size": 12 * grid.variables * len(grid.shape),
        "num_particles": 24,
        "filter_particles": max(64, method.num_particles or 0),
        "batch_size": max(round(_SITES_PER_BATCH / grid.sites), 1),
        "steps": int(round(_STEPS * np.clip(_SITES_PER_BATCH / size, 0.1, 1) ** 0.5, -2)),
        "truncation": 20,
        "learning_rate": 0.02,
        "weight_decay": 0.0,
    }
    changes = {k: v for k, v in values.items() if getattr(method, k) == getattr(usual, k)}
    return replace(method, **changes, motion=False, gap_fraction=0.0)  # type: ignore[arg-type]
