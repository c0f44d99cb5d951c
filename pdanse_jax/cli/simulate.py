"""`pdanse simulate`."""

import math
from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .messages import counted, note
from .outputs import check_outputs
from .sensor_choice import make_sensor, sensor_file


@click.command(context_settings={"show_default": True})
@click.option(
    "-o", "--output", required=True, type=options.OUTPUT, help=".csv, .tsv, .npz or .mat."
)
@click.option("--system", type=click.Choice(["lorenz63", "lorenz96"]), default="lorenz63")
@click.option("--sensor", default="cubic", metavar="SENSOR", help=options.SENSOR_HELP)
@click.option("--smnr", default=20.0, metavar="DB", help="Signal-to-measurement-noise ratio.")
@click.option("--sequences", type=options.POSITIVE, default=200, metavar="N", help="How many.")
@click.option("--length", type=click.IntRange(2), default=200, metavar="T", help="Steps in each.")
@click.option(
    "--labelled",
    type=click.FloatRange(0, 1),
    default=1.0,
    metavar="SHARE",
    help="The share of sequences whose true states are kept.",
)
@options.seed
def simulate(
    output: Path,
    system: str,
    sensor: str,
    smnr: float,
    sequences: int,
    length: int,
    labelled: float,
    seed: int,
) -> None:
    """Simulate a chaotic system and noisy measurements of it.

    Writes the measurements y, the true states x and each sequence's noise_var, which the other
    commands find by these names.
    """
    from ..tables import Rows, check_format, write_table
    from ..tables.limits import MAX_CELLS, check_limit

    check_format(output)
    check_outputs([output], [sensor_file(sensor)])
    pdanse.configure()

    import jax
    import numpy as np

    dynamics = getattr(pdanse.systems, system)()
    measuring = make_sensor(sensor, dynamics.state_dim)
    channels = jax.eval_shape(measuring.measure, np.zeros(measuring.state_dim)).size
    count = sequences * length * (dynamics.state_dim + channels + 3)
    check_limit(str(output), count, MAX_CELLS, "values")
    simulation = pdanse.systems.simulate(
        jax.random.key(seed),
        dynamics,
        measuring,
        num_sequences=sequences,
        length=length,
        smnr_db=smnr,
    )
    states, y, noise_var = map(np.array, simulation)
    states[math.ceil(round(labelled * sequences, 6)) :] = np.nan
    rows = [
        Rows(
            {"sequence": np.full(length, n), "time": np.arange(length)},
            {"y": y[n], "x": states[n], "noise_var": np.full(length, noise_var[n, 0, 0])},
        )
        for n in range(sequences)
    ]
    write_table(output, rows)
    note(f"Wrote {output}: {counted(sequences, 'sequence')} of {length:,} steps")
