"""Filter Lorenz-96 as a state on a grid."""

import warnings
from functools import cache

import jax

import pdanse_jax as pdanse

from ..harness.workers import Sample, Turn
from .compile_clock import clocked


def filtering(sites: int, length: int) -> Turn:
    """The work does not depend on the weights, so the model is barely trained.

    `program_bytes` counts the arguments, results and working arrays of the compiled filter. The
    process's own peak is mostly JAX, which would hide any growth.
    """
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
        use = compiled().memory_analysis()
        assert use is not None
        size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
        return sample | {"program_bytes": size}

    return turn
