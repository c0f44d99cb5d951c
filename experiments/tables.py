"""Rewrite the tables in docs/ from the stored results: `python -m experiments.tables`.

A table stands between the comments `<!-- table: NAME -->` and `<!-- end table -->`, on any page.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from pdanse_jax._storage.atomic import atomic_write

from . import (
    ablation,
    camera,
    cubic,
    danse,
    lorenz96,
    particles,
    pendulum,
    rectified,
    spherical,
    supervision,
    targets,
    uwb,
    woods,
)
from .all import CELLS
from .harness import published
from .harness.cells import FULL, LEARNED, Cell
from .harness.labels import FILTERS, case, setting
from .harness.recorded import HORIZONS
from .harness.store import RESULTS, Store

DOCS = Path(__file__).parents[1] / "docs"
NOT_RUN = "not run"
_MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end table -->)", re.DOTALL)

Result = dict[str, Any]
Rows = list[list[str]]


def refreshed(page: str, store: Store) -> str:
    """The text of a page with each marked table rewritten."""

    def table(match: re.Match[str]) -> str:
        if match[2] not in TABLES:
            raise ValueError(f"there is no table {match[2]!r}; choose from {', '.join(TABLES)}")
        header, *rows = TABLES[match[2]](store)
        lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)]
        return match[1] + "".join(lines) + match[3]

    return _MARKED.sub(table, page)


def _show(store: Store, text: Callable[[Result], str], *cells: Cell) -> str:
    """`text` of each cell's result, with a dagger if it was measured under other settings."""
    results = [store.load(cell) for cell in cells]
    return " / ".join(
        NOT_RUN if result is None else text(result) + ("" if store.is_done(cell) else "†")
        for cell, result in zip(cells, results, strict=True)
    )


def _decibels(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}".replace("-", "−")


def _nmse(result: Result) -> str:
    unconverged = "" if result.get("converged", True) else "‡"
    return f"{_decibels(result['nmse_db'])} ± {result['nmse_db_std']:.1f}{unconverged}"


def _coverage(result: Result) -> str:
    low, high = (f"{100 * pick(result['coverage']):.0f}" for pick in (min, max))
    return f"{low}%" if low == high else f"{low}–{high}%"


def _seconds(result: Result) -> str:
    return f"{result['training_seconds']:.0f} s ({result['cores']})"


def _model_driven(cell: Cell) -> list[Cell]:
    names = ("enkf",) if cell.data == "lorenz96" else ("particle", "reference")
    return [cell.baseline(name) for name in names]


def _sweep(cells: Iterable[Cell], store: Store) -> Rows:
    learned = [cell for cell in cells if cell.filter in LEARNED and cell.seed == 0]
    methods = sorted({cell.filter for cell in learned}, key=("paper", "danse", "default").index)
    cases = list(dict.fromkeys(replace(cell, filter="paper") for cell in learned))
    compared = published.lookup(cases[0]) is not None
    rows = [
        [
            "Training",
            "SMNR",
            *["Published"] * compared,
            *(FILTERS[name] for name in methods),
            *["Published baseline"] * compared,
            *(FILTERS[cell.filter] for cell in _model_driven(cases[0])),
            "Coverage",
            "Training time",
        ]
    ]
    for cell in cases:
        row, ours = published.lookup(cell), [replace(cell, filter=name) for name in methods]
        unrun = not any(map(store.load, ours))
        rows.append(
            [
                setting(cell),
                f"{cell.smnr_db} dB",
                *([_decibels(row.pdanse)] if row else []),
                *(_show(store, _nmse, each) for each in ours),
                *([_decibels(row.baseline)] if row else []),
                *(_show(store, _nmse, each) for each in _model_driven(cell)),
                *("" if unrun else _show(store, text, *ours) for text in (_coverage, _seconds)),
            ]
        )
    return rows


def _targets(store: Store) -> Rows:
    rows = [["Case", "Published", "Target", "Default", "Met", "Prior mean", "Coverage"]]
    for cell in targets.CELLS:
        row, result = published.lookup(cell), store.load(cell)
        assert row is not None and row.target is not None
        details = ["", "", ""]
        if result is not None:
            met = "yes" if result["nmse_db"] <= row.target else "**no**"
            details = [met, _decibels(result["prior_nmse_db"]), _coverage(result)]
        known = [case(cell), _decibels(row.pdanse), _decibels(row.target)]
        rows.append([*known, _show(store, _nmse, cell), *details])
    return rows


def _claims(store: Store) -> Rows:
    """A margin is the best rival's NMSE less the favourite's: positive where a claim holds."""
    semi = Cell("lorenz63", "paper", "rectified", labelled_percent=2)
    large = Cell("lorenz96", "paper", "rectified", labelled_percent=8)
    counts = [replace(semi, changes=(("num_particles", count),)) for count in (1, 50)]
    claims = {
        "2% labels rescue the rectifier": (semi, [replace(semi, labelled_percent=0)]),
        "Semi-supervised beats supervised-only": (
            semi,
            [replace(semi, changes=(("supervised_only", True),))],
        ),
        "L = 10 beats L = 1 and L = 50": (semi, counts),
        "pDANSE beats an EnKF on Lorenz-96": (large, [large.baseline("enkf")]),
    }
    levels = (0, 10, 20, 30)
    rows = [["Claim", *(f"{level} dB" for level in levels)]]
    for claim, (favourite, rivals) in claims.items():
        rows.append([claim])
        for level in levels:
            cells = [replace(cell, smnr_db=level) for cell in (favourite, *rivals)]
            scores = [result["nmse_db"] for cell in cells if (result := store.load(cell))]
            if len(scores) < len(cells):
                rows[-1].append(NOT_RUN)
                continue
            margin = f"{min(scores[1:]) - scores[0]:+.1f}".replace("-", "−")
            rows[-1].append(margin + ("" if all(map(store.is_done, cells)) else "†"))
    return rows


def _seeds(store: Store) -> Rows:
    repeated = dict.fromkeys(cell for cell in CELLS if cell.seed)
    rows = [["Case", "NMSE for seeds 0, 1, …"]]
    for first in dict.fromkeys(replace(cell, seed=0) for cell in repeated):
        runs = [first, *(cell for cell in repeated if replace(cell, seed=0) == first)]
        rows.append([case(first), _show(store, lambda r: _decibels(r["nmse_db"]), *runs)])
    return rows


def _settled(store: Store) -> Rows:
    def settled(result: Result) -> str:
        return _decibels(result["settled_nmse_db"])

    cells = [cell for cell in camera.CELLS if cell.filter == "paper"]
    return [["SMNR", *(f"{cell.smnr_db} dB" for cell in cells)]] + [
        [FILTERS[name], *(_show(store, settled, replace(cell, filter=name)) for cell in cells)]
        for name in ("paper", "default")
    ]


def _ablation(store: Store) -> Rows:
    rows = [["Change", *map(case, ablation.CASES)]]
    for changes in [(), *((change,) for change in ablation.CHANGES)]:
        label = ", ".join(f"`{field}={value!r}`" for field, value in changes) or "none"
        cells = [replace(cell, changes=changes) for cell in ablation.CASES]
        scores = [
            _show(store, lambda r: f"{_decibels(r['nmse_db'])} dB, {_coverage(r)}", c)
            if c in ablation.CELLS
            else ""
            for c in cells
        ]
        rows.append([label, *scores])
    return rows


def _references(store: Store) -> Rows:
    def settings(result: Result) -> str:
        if "doubling" not in result:
            radius = result["localisation_radius"]
            return f"inflation {result['inflation']:g}, localisation radius {radius:g}"
        moved = np.diff(list(result["doubling"].values()))[-1]
        return (
            f"{result['num_particles']:,} particles; the last doubling moved it {abs(moved):.2f} dB"
        )

    def first_few(result: Result) -> str:
        return _decibels(np.mean(result["nmse_db_by_sequence"][: FULL.reference_sequences]))

    rows = [["Case", "NMSE", "Paper-size filter, same trajectories", "Coverage", "Settings"]]
    for cell in dict.fromkeys(cell for cell in CELLS if cell.filter in ("reference", "enkf")):
        nmse, *details = (_show(store, text, cell) for text in (_nmse, _coverage, settings))
        small = "" if cell.filter == "enkf" else _show(store, first_few, cell.baseline("particle"))
        rows.append([case(cell, labels=False), nmse, small, *details])
    return rows


def _recorded(cells: Sequence[Cell], store: Store) -> Rows:
    columns: dict[str, Callable[[Result], str]] = {
        "Position RMSE": lambda r: f"{r['rmse']:.4f}",
        "Heading RMSE": lambda r: f"{r['heading_rmse_degrees']:.2f}°",
        "Coverage": _coverage,
        "Training time": lambda r: _seconds(r) if "cores" in r else "",
    }
    if cells[0].data == "pendulum":
        del columns["Heading RMSE"]
    rows = [["Filter", *columns]]
    for cell in cells:
        label = FILTERS[cell.filter] + (f", {setting(cell)}" if cell.variant else "")
        rows.append([label, *(_show(store, text, cell) for text in columns.values())])
    return rows


def _forecast(store: Store) -> Rows:
    def at(field: str, horizon: int, result: Result) -> str:
        return f"{result[field][str(horizon)]:.3f}"

    ours, kalman = Cell("pendulum", "default"), Cell("pendulum", "constant-velocity")
    sources = {
        "Default method": (ours, "forecast_rmse"),
        "Persistence of its last estimate": (ours, "persistence_rmse"),
        "Constant-velocity EKF, tuned for each horizon": (kalman, "forecast_rmse"),
    }
    return [["Steps ahead", *map(str, HORIZONS)]] + [
        [label, *(_show(store, partial(at, field, k), cell) for k in HORIZONS)]
        for label, (cell, field) in sources.items()
    ]


def _learned_noise(store: Store) -> Rows:
    def ratio(field: str, channel: int, result: Result) -> str:
        return f"{result[field][channel]:.2f}"

    cell = Cell("pendulum", "default", variant="learned-noise")
    fields = ("starting_noise_ratio", "learned_noise_ratio")
    return [["Variance over the true one", "At the start", "Learned"]] + [
        [name, *(_show(store, partial(ratio, field, channel), cell) for field in fields)]
        for channel, name in enumerate(("Range", "Bearing"))
    ]


TABLES: dict[str, Callable[[Store], Rows]] = {
    "targets": _targets,
    "claims": _claims,
    "cubic": partial(_sweep, cubic.CELLS),
    "camera": partial(_sweep, camera.CELLS),
    "camera-settled": _settled,
    "rectified": partial(_sweep, rectified.CELLS),
    "supervision": partial(_sweep, supervision.CELLS),
    "particles": partial(_sweep, particles.CELLS),
    "spherical": partial(_sweep, spherical.CELLS),
    "lorenz96": partial(_sweep, lorenz96.CELLS),
    "danse": partial(_sweep, danse.CELLS),
    "seeds": _seeds,
    "ablation": _ablation,
    "references": _references,
    "pendulum": partial(_recorded, pendulum.CELLS),
    "forecast": _forecast,
    "learned-noise": _learned_noise,
    "uwb": partial(_recorded, uwb.CELLS),
    "woods": partial(_recorded, woods.CELLS),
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
