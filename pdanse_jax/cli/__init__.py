"""The `pdanse` command.

The modules that define commands import JAX, NumPy and rich inside their functions, so that
`pdanse --help` answers at once.
"""

import click

from .. import __version__
from . import demo, evaluate, export, filter, fit, simulate, smooth
from .messages import PlainGroup


@click.group(cls=PlainGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pdanse")
def main() -> None:
    """State estimation with unknown dynamics and a known nonlinear sensor.

    Start with `pdanse demo`. For your own data: fit, then filter, smooth or evaluate.
    """


for _command in (
    simulate.simulate,
    fit.fit,
    filter.filter,
    smooth.smooth,
    evaluate.evaluate,
    export.export,
    demo.demo,
):
    main.add_command(_command)
