"""`pdanse export`."""

from pathlib import Path

import click

import pdanse_jax as pdanse

from . import options
from .messages import note
from .outputs import check_outputs
from .sensor_choice import sensor_file


@click.command()
@options.model
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The program's file.")
@click.option(
    "--dt/--no-dt",
    default=None,
    help="Whether each call takes dt; by default, if the model was trained with time stamps.",
)
@click.option(
    "--platforms",
    type=options.CommaList(),
    default="cpu,cuda,tpu",
    show_default=True,
    metavar="NAMES",
    help="Where the program can run.",
)
@options.beliefs
@options.seed
def export(
    model: Path,
    sensor: str | None,
    output: Path,
    dt: bool | None,
    platforms: list[str],
    **others: object,
) -> None:
    """Write MODEL's online step as a program that needs only JAX to run.

    The sensor and the weights are inside. Unlike a model file it is code, so load one only from
    someone whom you trust.
    """
    settings, _ = options.split(others)
    check_outputs([output], [model, sensor_file(sensor)])
    pdanse.configure()

    import jax

    from .trained import checked_initial, load_model, read_notes, trained_dt

    notes = read_notes(model)
    loaded = load_model(model, notes, sensor)
    program = pdanse.export(
        output,
        loaded,
        key=jax.random.key(settings.seed),
        dt=bool(trained_dt(notes, loaded)) if dt is None else dt,
        noise_var=bool(notes.columns.noise_var),
        velocity=settings.velocity,
        initial=checked_initial(loaded, settings),
        num_particles=settings.particles,
        platforms=platforms,
    )
    (_, y), named = jax.tree.unflatten(program.in_tree, program.in_avals)
    shapes = [f"{name}: {list(kind.shape)}" for name, kind in {"y": y, **named}.items()]
    note(f"Wrote {output} for {', '.join(program.platforms)}: call(carry, {', '.join(shapes)})")
