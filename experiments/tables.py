"""Rewrite the tables in docs/ from the stored results: `python -m experiments.tables`.

A table stands between the comments `<!-- table: NAME -->` and `<!-- end table -->`, on any page.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from pdanse_jax._storage.atomic import atomic_write

from . import (
    camera,
    cubic,
    danse,
    labyrinth,
    lorenz96,
    outdoor,
    particles,
    pendulum,
    rectified,
    spherical,
    starry,
    supervision,
    uwb,
    woods,
)
from .harness.store import RESULTS, Store
from .report import grids, recorded, simulated
from .report.entries import Rows

DOCS = Path(__file__).parents[1] / "docs"
_MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end table -->)", re.DOTALL)


def refreshed(page: str, store: Store) -> str:
    """The text of a page with each marked table rewritten."""

    def table(match: re.Match[str]) -> str:
        if match[2] not in TABLES:
            raise ValueError(f"there is no table {match[2]!r}; choose from {', '.join(TABLES)}")
        header, *rows = TABLES[match[2]](store)
        lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)]
        return match[1] + "".join(lines) + match[3]

    return _MARKED.sub(table, page)


TABLES: dict[str, Callable[[Store], Rows]] = {
    "recordings": recorded.headlines,
    "targets": simulated.target_rows,
    "smoothing": simulated.smoothing,
    "motion": simulated.motion,
    "grid-lorenz96": grids.lorenz96,
    "grid-fields": grids.fields,
    "claims": simulated.claims,
    "literal": simulated.schedules,
    **{
        module.__name__.split(".")[-1]: partial(simulated.sweep, module.CELLS)
        for module in (cubic, camera, rectified, supervision, particles, spherical, lorenz96, danse)
    },
    "camera-settled": simulated.settled_camera,
    "seeds": simulated.seeds,
    "references": simulated.references,
    **{
        module.CELLS[0].data: partial(recorded.scores, module.CELLS)
        for module in (labyrinth, uwb, outdoor, woods, starry, pendulum)
    },
    "outdoor-runs": recorded.outdoor_runs,
    "forecast": recorded.forecast,
    "fitted": recorded.fitted,
    "ends": recorded.ends,
}


@click.command(help=__doc__)
@click.option(
    "--results", type=click.Path(exists=True, file_okay=False, path_type=Path), default=RESULTS
)
@click.option("--docs", type=click.Path(exists=True, file_okay=False, path_type=Path), default=DOCS)
def main(results: Path, docs: Path) -> None:
    for path in sorted(docs.glob("*.md")):
        page = path.read_text(encoding="utf-8")
        if (fresh := refreshed(page, Store(results))) != page:
            with atomic_write(path) as file:
                file.write(fresh.encode())
            click.echo(f"rewrote {path}")


if __name__ == "__main__":
    main()
