"""Filter Lorenz-96 as a state on a grid."""

import warnings
from functools import cache

import jax

import pdanse_jax as pdanse

from ..harness.workers import Sample, Turn
from .compile_clock import clocked
from .program_size import program_bytes


def filtering(sites: int, length: int) -> Turn:
    """The work does not depend on the weights, so the model is barely trained."""
    pdanse.configure()
    key, sensor = jax.random.key(0), pdanse.sensors.rectified(sites, noise_var=1.0)
    system, grid = pdanse.systems.lorenz96(sites), pdanse.Grid((sites,), periodic=True)
    run = pdanse.systems.simulate(key, system, sensor, num_sequences=1, length=length, smnr_db=10)
    y = run.measurements[0]
    with warnings.catch_warnings(action="ignore", category=pdanse.FilterWarning):
        model = pdanse.fit(key, sensor, y[:40], grid=grid, steps=1, progress=False).model
    compiled = cache(lambda: jax.jit(pdanse.filter).lower(key, model, y).compile())

    def turn() -> Sample:
        sample = clocked(lambda: compiled()(key, model, y))[0]
        return sample | {"program_bytes": program_bytes(compiled())}

    return turn
