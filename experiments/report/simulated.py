"""The tables of the simulated systems."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .. import camera, literal, targets
from ..all import CELLS
from ..harness import published
from ..harness.cells import FULL, LEARNED, Cell, repeats
from ..harness.labels import FILTERS, MOTIONS, case, setting
from ..harness.scoring import Scores
from ..harness.simulated import SMOOTHED
from ..harness.store import Store
from .entries import (
    NOT_RUN,
    STALE,
    Rows,
    Text,
    coverage,
    decibels,
    nmse,
    number,
    seconds,
    show,
    smoothed,
    warned,
)


def _model_driven(cell: Cell) -> list[Cell]:
    names = ("enkf",) if cell.data == "lorenz96" else ("particle", "reference")
    return [cell.baseline(name) for name in names]


def sweep(cells: Iterable[Cell], store: Store) -> Rows:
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
                *([decibels(row.pdanse)] if row else []),
                *(show(store, nmse, each) for each in ours),
                *([decibels(row.baseline)] if row else []),
                *(show(store, nmse, each) for each in _model_driven(cell)),
                *("" if unrun else show(store, text, *ours) for text in (coverage, seconds)),
            ]
        )
    return rows


def target_rows(store: Store) -> Rows:
    rows = [["Case", "Published", "Target", "Default", "Met", "Coverage"]]
    for cell in targets.CELLS:
        row = published.lookup(cell)
        assert row is not None and row.target is not None
        texts: list[Text] = [nmse, partial(_met, row.target), coverage]
        middle, remark = _median_seed(store, cell)
        known = [case(cell) + remark, decibels(row.pdanse), decibels(row.target)]
        rows.append([*known, *(show(store, text, middle) for text in texts)])
    return rows


def _median_seed(store: Store, cell: Cell) -> tuple[Cell, str]:
    """A cell that is trained five times varies too much for one seed to stand for it."""
    results = {one: store.load(one) for one in (cell, *repeats(cell, 5))}
    scores = {one: result["nmse_db"] for one, result in results.items() if result}
    if len(scores) < len(results):
        return cell, ""
    return sorted(scores, key=scores.__getitem__)[2], ", median of five seeds"


def claims(store: Store) -> Rows:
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
            rows[-1].append(margin + ("" if all(map(store.is_done, cells)) else STALE))
    return rows


def schedules(store: Store) -> Rows:
    texts = {"NMSE": nmse, "Coverage": coverage, "Training time": seconds}
    return [["Method", *texts]] + [
        [f'`"{cell.filter}"`', *(show(store, text, cell) for text in texts.values())]
        for cell in literal.CELLS
    ]


def seeds(store: Store) -> Rows:
    repeated = dict.fromkeys(cell for cell in CELLS if cell.seed and cell.sensor)
    rows = [["Case", "Filter", "NMSE for seeds 0, 1, …"]]
    for first in dict.fromkeys(replace(cell, seed=0) for cell in repeated):
        runs = [first, *(cell for cell in repeated if replace(cell, seed=0) == first)]
        scores = show(store, lambda r: decibels(r["nmse_db"]), *runs)
        rows.append([case(first), FILTERS[first.filter], scores])
    return rows


def settled_camera(store: Store) -> Rows:
    def settled(result: Scores) -> str:
        return decibels(result["settled_nmse_db"])

    cells = [cell for cell in camera.CELLS if cell.filter == "paper"]
    return [["SMNR", *(f"{cell.smnr_db} dB" for cell in cells)]] + [
        [FILTERS[name], *(show(store, settled, replace(cell, filter=name)) for cell in cells)]
        for name in ("paper", "default")
    ]


def references(store: Store) -> Rows:
    def settings(result: Scores) -> str:
        if "doubling" not in result:
            radius = result["localisation_radius"]
            return f"inflation {result['inflation']:g}, localisation radius {radius:g}"
        moved = np.diff(list(result["doubling"].values()))[-1]
        return (
            f"{result['num_particles']:,} particles; the last doubling moved it {abs(moved):.2f} dB"
        )

    rows = [["Case", "NMSE", "Paper-size filter, same trajectories", "Coverage", "Settings"]]
    known = (
        cell for cell in CELLS if cell.filter in ("reference", "enkf") and cell.data != "field"
    )
    for cell in dict.fromkeys(known):
        score, *details = (show(store, text, cell) for text in (nmse, coverage, settings))
        small = "" if cell.filter == "enkf" else show(store, _first_few, cell.baseline("particle"))
        rows.append([case(cell, labels=False), score, small, *details])
    return rows


def smoothing(store: Store) -> Rows:
    first, last = number("first_rmse"), number("last_rmse")
    texts: dict[str, Text] = {"NMSE": nmse, "NMSE, first five trajectories": _first_few}
    texts |= {"Coverage": coverage, "RMSE, first ten steps": first, "RMSE, last ten": last}
    rows = [["Case", "Estimate", *texts]]
    for cell in SMOOTHED:
        limit = cell.baseline("smoother")
        rows += [
            [case(cell), "Our filter", *(show(store, text, cell) for text in texts.values())],
            ["", "Our smoother", *(show(store, smoothed(text), cell) for text in texts.values())],
            ["", FILTERS["smoother"], "", *(show(store, t, limit) for t in [*texts.values()][1:])],
        ]
    return rows


def motion(store: Store) -> Rows:
    def reference(result: Scores) -> str:
        return f"{result['reference']}: {result['reference_rmse']:.3g}"

    rmse = number("rmse")
    rows = [["Motion", "Reference", FILTERS["kalman"], "Default", "Coverage", "Smoothed", "Warned"]]
    for name, label in MOTIONS.items():
        ours, stage = (Cell("motion", method, variant=name) for method in ("default", "kalman"))
        texts: list[Text] = [rmse, coverage, smoothed(rmse), warned]
        compared = show(store, reference, ours), show(store, rmse, stage)
        rows.append([label, *compared, *(show(store, text, ours) for text in texts)])
    return rows


def _met(target: float, result: Scores) -> str:
    return "yes" if result["nmse_db"] <= target else "**no**"


def _first_few(result: Scores) -> str:
    return decibels(np.mean(result["nmse_db_by_sequence"][: FULL.reference_sequences]))
