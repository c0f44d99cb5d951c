"""Draw every figure from the stored results: `python -m experiments.figures`.

A curve whose cells have not been run is left out, and so is a figure with nothing to show.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdanse_jax import Gaussian, plots

from . import camera, cubic, danse, lorenz96, particles, rectified, spherical, supervision
from .harness import published
from .harness.cells import LEARNED, RECORDED, Cell
from .harness.labels import FILTERS, case, setting
from .harness.simulated import SHOWN, SMOOTHED
from .harness.store import RESULTS, Store
from .report.entries import STALE

FIGURES_FOLDER = Path(__file__).parents[1] / "docs" / "figures"
_GREEN, _GREY = "#009e73", "#555555"
_KNOWING = ("particle", "reference", "enkf")
_COLOURS = {
    "default": "#0072b2",
    "paper": "#d55e00",
    "danse": "#cc79a7",
    "particle": _GREEN,
    "enkf": _GREEN,
    "ekf": _GREEN,
    "reference": _GREY,
}

Excerpt = dict[str, np.ndarray]


def _nmse(cells: Iterable[Cell], store: Store) -> Figure | None:
    """NMSE against SMNR, with a panel for each way of training and bars for the spread."""
    learned = [cell for cell in cells if cell.filter in LEARNED and cell.seed == 0]
    panels = {name: [c for c in learned if setting(c) == name] for name in map(setting, learned)}
    figure = Figure(figsize=(max(6.0, 3.1 * len(panels)), 4.2), layout="constrained")
    drawn = False
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, group) in zip(grid, panels.items(), strict=True):
        levels = sorted({cell.smnr_db or 0 for cell in group})
        cases = [replace(group[0], smnr_db=level) for level in levels]
        curves = {c.filter: [replace(each, filter=c.filter) for each in cases] for c in group}
        curves |= {name: [each.baseline(name) for each in cases] for name in _KNOWING}
        for name, curve in curves.items():
            points = [
                (c.smnr_db, r["nmse_db"], r["nmse_db_std"]) for c in curve if (r := store.load(c))
            ]
            if points:
                drawn = True
                x, mean, std = np.array(points, dtype=float).T
                label = FILTERS[name] + _mark(store, *curve)
                axes.errorbar(x, mean, std, fmt="o-", ms=4, color=_COLOURS[name], label=label)
        if rows := [row for cell in cases if (row := published.lookup(cell))]:
            style: dict[str, Any] = {"ls": ":", "marker": "s", "ms": 4, "mfc": "white"}
            ours, theirs = [row.pdanse for row in rows], [row.baseline for row in rows]
            axes.plot(levels, ours, color=_COLOURS["paper"], label="Published pDANSE", **style)
            axes.plot(levels, theirs, color=_GREEN, label="Published baseline", **style)
        axes.set(title=title, xlabel="SMNR (dB)", xticks=levels)
        axes.grid(alpha=0.25)
    grid[0].set_ylabel("NMSE (dB)")
    figure.suptitle(f"Lorenz-{learned[0].data[-2:]}, {learned[0].sensor} sensor")
    _legend(figure, columns=3)
    return figure if drawn else None


def _excerpts(cell: Cell, store: Store) -> dict[str, Excerpt]:
    """The stored excerpts of a cell and of its baselines, by filter."""
    results = {c.filter: store.load(c) for c in (cell, *map(cell.baseline, _KNOWING))}
    return {
        name: _arrays(result["excerpt"])
        for name, result in results.items()
        if result and "excerpt" in result
    }


def _bands(cell: Cell, store: Store) -> Figure | None:
    excerpts = _excerpts(cell, store)
    if (ours := excerpts.pop(cell.filter, None)) is None:
        return None
    size = ours["mean"].shape[1]
    return plots.estimate_figure(
        Gaussian(jnp.asarray(ours["mean"]), jnp.eye(size) * ours["std"][..., None] ** 2),
        ours["states"],
        others={FILTERS[name]: other["mean"] for name, other in excerpts.items()},
        title=case(cell) + _mark(store, cell),
    )


def _recording(name: str, store: Store) -> Figure | None:
    """A stretch of the first test run from above, and the errors in it."""
    results = {cell: store.load(cell) for cell in (Cell(name, "ekf"), Cell(name, "default"))}
    shown = {c: _arrays(r["excerpt"]) for c, r in results.items() if r and "excerpt" in r}
    if not shown:
        return None
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplot_mosaic([["plan", "x"], ["plan", "y"]], width_ratios=[2, 3])
    unit = "arm lengths" if name == "pendulum" else "m"
    truth = next(iter(shown.values()))["states"]
    panels["plan"].plot(*truth[:, :2].T, color="black", lw=1.6, label="Truth")
    for cell, excerpt in shown.items():
        colour, label = _COLOURS[cell.filter], FILTERS[cell.filter] + _mark(store, cell)
        panels["plan"].plot(*excerpt["mean"][:, :2].T, color=colour, lw=0.9, label=label)
        for index, axis in enumerate("xy"):
            _errors(panels[axis], excerpt, index, colour, label)
            panels[axis].set_ylabel(f"error in {axis}\n({unit})")
    panels["plan"].set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    panels["plan"].set_aspect("equal", adjustable="datalim")
    panels["y"].set_xlabel("step; each band is the filter's 95% interval")
    figure.suptitle(case(Cell(name, "default")))
    _legend(figure, columns=3)
    return figure


def _smoothing(store: Store) -> Figure | None:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    grid = figure.subplots(2, len(SMOOTHED), sharex=True)
    drawn = False
    for (above, below), cell in zip(grid.T, SMOOTHED, strict=True):
        limit = cell.baseline("smoother")
        ours = store.load(cell) or {}
        curves = (
            (ours, "Our filter" + _mark(store, cell), _COLOURS["paper"]),
            (ours.get("smoother", {}), "Our smoother" + _mark(store, cell), _COLOURS["default"]),
            (store.load(limit) or {}, FILTERS["smoother"] + _mark(store, limit), _GREEN),
        )
        for result, label, colour in curves:
            if "excerpt" in result:
                drawn, excerpt = True, _arrays(result["excerpt"])
                steps = excerpt["start"] + np.arange(len(excerpt["mean"]))
                above.plot(steps, excerpt["mean"][:, 0], color=colour, lw=0.9, label=label)
                above.plot(steps, excerpt["states"][:, 0], color="black", lw=0.5, label="Truth")
                _errors(below, excerpt, 0, colour, label)
        above.set(title=case(cell), ylabel="x1")
        below.set(xlabel="step; each band is a 95% interval", ylabel="error in x1")
    _legend(figure, columns=4)
    return figure if drawn else None


def _errors(axes: Axes, excerpt: Excerpt, index: int, colour: str, label: str) -> None:
    errors, reach = (excerpt["mean"] - excerpt["states"])[:, index], 1.96 * excerpt["std"][:, index]
    steps = excerpt["start"] + np.arange(len(errors))
    axes.fill_between(steps, -reach, reach, color=colour, alpha=0.15, lw=0)
    axes.plot(steps, errors, color=colour, lw=0.9, label=label)


def _arrays(excerpt: dict[str, list[float]]) -> Excerpt:
    return {field: np.array(values, dtype=float) for field, values in excerpt.items()}


def _mark(store: Store, *cells: Cell) -> str:
    return STALE * any(store.status(cell).startswith("stale") for cell in cells)


def _trajectories(store: Store) -> Figure | None:
    columns = {cell: excerpts for cell in SHOWN if (excerpts := _excerpts(cell, store))}
    if not columns:
        return None
    figure = Figure(figsize=(2.7 * len(columns), 5.8), layout="constrained")
    for column, (cell, excerpts) in enumerate(columns.items()):
        for name, excerpt in excerpts.items():
            place = 1 + column + len(columns) * (name != cell.filter)
            axes: Any = figure.add_subplot(2, len(columns), place, projection="3d")
            axes.plot(*excerpt["states"].T, color="black", lw=0.6, label="Truth")
            label = (
                FILTERS[name] if name == cell.filter else "Particle filter, or EnKF for Lorenz-96"
            )
            axes.plot(*excerpt["mean"].T, color=_COLOURS[name], lw=0.8, label=label)
            axes.set_title(case(cell, labels=name == cell.filter), fontsize=9)
            axes.locator_params(nbins=3)
            axes.tick_params(labelsize=7, pad=-2)
    _legend(figure, columns=3)
    return figure


def _frames(store: Store) -> Figure | None:
    cell = next(cell for cell in SHOWN if cell.sensor == "camera")
    if not (excerpts := _excerpts(cell, store)):
        return None
    name, excerpt = next(iter(excerpts.items()))
    frames = excerpt["frames"].reshape(-1, 8, 8)
    figure = Figure(figsize=(1.4 + 1.7 * len(frames), 3.4), layout="constrained")
    grid = figure.subplots(1, len(frames), sharey=True, squeeze=False)[0]
    centres = np.linspace(-30, 30, 8), np.linspace(-40, 40, 8)
    for axes, step, frame in zip(grid, excerpt["frame_steps"].astype(int), frames, strict=True):
        image = axes.pcolormesh(
            *centres, frame.T, cmap="gray", vmin=frames.min(), vmax=frames.max()
        )
        axes.plot(
            *excerpt["states"][step, :2], "o", color="#e69f00", mfc="none", ms=10, label="Truth"
        )
        axes.plot(*excerpt["mean"][step, :2], "+", color=_COLOURS[name], ms=9, label=FILTERS[name])
        axes.set(title=f"step {step + int(excerpt['start'])}", xlabel="x1")
    grid[0].set_ylabel("x2")
    figure.colorbar(image, ax=grid, shrink=0.8)
    figure.suptitle(case(cell))
    _legend(figure, columns=2)
    return figure


def _calibration(store: Store) -> Figure | None:
    cases = (*SHOWN, Cell("pendulum", "default"))
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    drawn = False
    for axes, cell in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, cases, strict=True):
        axes.plot([0, 1], [0, 1], color="black", lw=0.7, ls="--")
        known = map(cell.baseline, ("reference", "enkf", "ekf"))
        for each in (cell, replace(cell, filter="paper"), *known):
            if result := store.load(each):
                drawn = True
                levels, shares = np.array(list(result["calibration"].items()), dtype=float).T
                learned = each.filter in LEARNED
                colour = _COLOURS[each.filter] if learned else _GREY
                label = FILTERS[each.filter] if learned else "Model-driven filter"
                axes.plot(levels, shares, "o-", ms=3, color=colour, label=label)
        axes.set_title(case(cell), fontsize=10)
        axes.set(xlabel="the interval's probability", ylabel="share that holds the truth")
        axes.label_outer()
        axes.grid(alpha=0.25)
    _legend(figure, columns=3)
    return figure if drawn else None


def _legend(figure: Figure, columns: int) -> None:
    """One legend below all panels, with each label once."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


FIGURES: dict[str, Callable[[Store], Figure | None]] = {
    **{
        f"nmse-{module.__name__.split('.')[-1]}": partial(_nmse, module.CELLS)
        for module in (cubic, camera, rectified, supervision, particles, spherical, lorenz96, danse)
    },
    **{
        f"bands-{'lorenz96' if cell.data == 'lorenz96' else cell.sensor}": partial(_bands, cell)
        for cell in SHOWN
    },
    **{f"recording-{name}": partial(_recording, name) for name in RECORDED},
    "smoothing": _smoothing,
    "trajectories": _trajectories,
    "camera-frames": _frames,
    "calibration": _calibration,
}


@click.command(help=__doc__)
@click.option(
    "--results", type=click.Path(exists=True, file_okay=False, path_type=Path), default=RESULTS
)
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default=FIGURES_FOLDER)
def main(results: Path, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        if (figure := draw(Store(results))) is None:
            click.echo(f"{name}: not drawn, because its cells have not been run")
        else:
            plots.save_figure(output / f"{name}.png", figure, dpi=100)
            click.echo(f"{name}: drawn")


if __name__ == "__main__":
    main()
