"""Compute a cell on one of the small simulated motions."""

import numpy as np

from pdanse_jax import Estimate, Gaussian

from . import learned, scoring
from .cells import Cell
from .motions import CASES


def compute(cell: Cell) -> scoring.Scores:
    problem = CASES[cell.variant](np.random.default_rng(cell.data_seed))
    train, test = problem.train, problem.test
    model, record = learned.train(cell, problem.sensor, train.y, dt=train.dt)
    given = {"dt": test.dt, "velocity": problem.velocity or None}
    size = problem.sensor.state_dim
    scored = slice(size, None) if problem.velocity else slice(None)

    def scores(estimate: Estimate) -> scoring.Scores:
        part = Gaussian(estimate.mean[..., scored], estimate.cov[..., scored, scored])
        return {"rmse": problem.error(np.asarray(part.mean))} | scoring.calibration(
            test.states, part
        )

    filtered = learned.filter(cell, model, test.y, **given)
    plain = learned.filter(cell, model, test.y, dt=test.dt) if problem.velocity else filtered
    return {
        **scores(filtered),
        "smoother": scores(learned.smooth(cell, model, test.y, **given)),
        "reference": problem.reference_name,
        "reference_rmse": problem.error(problem.reference()),
        "test_warnings": learned.complaints(model, test.y, plain),
        **record,
    }
