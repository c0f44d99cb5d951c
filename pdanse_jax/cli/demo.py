"""`pdanse demo`."""

from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .messages import INTERRUPTED, note
from .outputs import check_figure_name, check_outputs

SMNR_DB = 20.0
STEPS = 1000
TRAINING = {"num_sequences": 500, "length": 200}
TESTING = {"num_sequences": 10, "length": 1000}
BASELINE_PARTICLES = 1000
STEPS_DRAWN = 300


@click.command(context_settings={"show_default": True})
@click.option("--figure", type=options.OUTPUT, default="pdanse-demo.png", help="Where to save it.")
@click.option("--method", type=click.Choice(["default", "paper"]), default="default")
@click.option("--steps", type=options.POSITIVE, default=STEPS, metavar="N", help="Optimiser steps.")
@options.seed
def demo(figure: Path, method: str, steps: int, seed: int) -> None:
    """Learn to track Lorenz-63 from noisy measurements alone.

    Simulates a cubic sensor, trains with no true states, and compares the result with a particle
    filter that is given the equations of motion.
    """
    check_figure_name(figure)
    check_outputs([figure])
    pdanse.configure()

    import jax
    from rich.console import Console
    from rich.table import Table

    system, sensor = pdanse.systems.lorenz63(), pdanse.sensors.cubic()
    train_key, test_key, fit_key, filter_key = jax.random.split(jax.random.key(seed), 4)
    note(f"Simulating Lorenz-63, measured as x³ plus noise at {SMNR_DB:g} dB")
    train = pdanse.systems.simulate(train_key, system, sensor, smnr_db=SMNR_DB, **TRAINING)
    test = pdanse.systems.simulate(test_key, system, sensor, smnr_db=SMNR_DB, **TESTING)

    note("Training on the measurements alone")
    result = pdanse.fit(
        fit_key, sensor, train.measurements, noise_var=train.noise_var, method=method, steps=steps
    )
    if result.interrupted:
        note("Interrupted.")
        raise click.exceptions.Exit(INTERRUPTED)

    note("Filtering new sequences")
    learned = pdanse.filter(filter_key, result.model, test.measurements, noise_var=test.noise_var)
    informed = pdanse.baselines.particle_filter(
        filter_key,
        system,
        sensor,
        test.measurements,
        noise_var=test.noise_var,
        num_particles=BASELINE_PARTICLES,
    )
    table = Table("Filter", "Knows the dynamics", "NMSE, dB", "In the 95% interval", box=None)
    table.columns[2].justify = table.columns[3].justify = "right"
    for name, knows, estimate in (("pDANSE", "no", learned), ("Particle filter", "yes", informed)):
        nmse = pdanse.metrics.nmse_db(test.states, estimate.mean)
        coverage = pdanse.metrics.coverage(test.states, estimate).mean()
        table.add_row(name, knows, f"{nmse:.1f}", f"{float(coverage):.0%}")
    Console().print(table)

    shown, truth = jax.tree.map(lambda part: part[0, -STEPS_DRAWN:], (learned, test.states))
    title = "Lorenz-63 from a cubic sensor, learned with no true states"
    pdanse.plots.save_figure(figure, pdanse.plots.estimate_figure(shown, truth, title=title))
    note(f"Wrote {figure}")
