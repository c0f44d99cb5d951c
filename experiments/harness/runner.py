"""Compute the cells that are not stored yet, in this process or in one worker per core."""

import multiprocessing
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatch
from multiprocessing.connection import wait
from multiprocessing.context import SpawnProcess
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

import click
from filelock import Timeout

import pdanse_jax as pdanse

from . import field_scores, motion_scores, published, recorded, simulated
from .cells import LEARNED, MODEL_DRIVEN, RECORDED, Cell
from .recordings import FOLDERS
from .scoring import Scores
from .store import RESULTS, Store

# Compiled code piles up in a process, so workers retire; the persistent cache warms the next.
_CELLS_PER_WORKER = 12


def ordered(cells: Iterable[Cell]) -> list[Cell]:
    """Each cell once: rows with a target, the paper's method, the rest, then further seeds."""

    def rank(cell: Cell) -> tuple[bool, bool, bool]:
        return cell.seed != cell.data_seed, not published.has_target(cell), cell.filter != "paper"

    return sorted(dict.fromkeys(cells), key=rank)


def compute(cell: Cell, data: Path | None) -> Scores:
    if cell.data == "motion":
        return motion_scores.compute(cell)
    if cell.data == "field":
        return field_scores.compute(cell)
    if cell.data not in RECORDED:
        return simulated.compute(cell)
    if data is None:
        raise ValueError(f"{cell.name} needs the folder of recordings")
    return recorded.compute(cell, data)


def run(cells: Iterable[Cell], store: Store, data: Path | None = None, jobs: int = 1) -> list[Cell]:
    """Compute and store whatever is missing or stale, and return the cells that failed."""
    cells = list(dict.fromkeys(cells))
    pending = [cell for cell in cells if not store.is_done(cell)]
    click.echo(f"{len(pending)} to compute, {len(cells) - len(pending)} already stored")
    if jobs == 1:
        for cell in pending:
            _attempt(cell, store, data)
    else:
        _run_workers(pending, store, data, jobs)
    return [cell for cell in pending if not (_is_claimed(cell, store) or store.is_done(cell))]


def main(cells: Iterable[Cell]) -> None:
    """The command line of every experiment."""
    _command(obj=list(cells))


@click.command(
    help="Compute this experiment's missing and stale cells, or those of them that have the given "
    "NAMES, in that order; * matches anything. Stop and rerun it at any time. Several runs at once "
    "share the work."
)
@click.argument("names", nargs=-1)
@click.option("--keep-stale", is_flag=True, help="Only cells that have no stored result at all.")
@click.option("--quick", is_flag=True, help="Tiny sizes, stored apart, to see that it all runs.")
@click.option(
    "--method",
    "methods",
    type=click.Choice([*LEARNED, "baselines", *MODEL_DRIVEN]),
    multiple=True,
    help="Only this filter's cells. May be repeated.",
)
@click.option("--only", default="", metavar="TEXT", help="Only cells whose names hold this text.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="Workers, each on one core.")
@click.option(
    "--results",
    type=click.Path(file_okay=False, path_type=Path),
    default=RESULTS,
    help="Where results are stored; by default experiments/results.",
)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    envvar="PDANSE_DATA",
    help="The folder of recordings; by default $PDANSE_DATA.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Shift all seeds, for tuning.")
@click.option("--list", "list_only", is_flag=True, help="List the cells in order, and stop.")
@click.pass_obj
def _command(
    cells: list[Cell],
    names: tuple[str, ...],
    keep_stale: bool,
    quick: bool,
    methods: tuple[str, ...],
    only: str,
    jobs: int,
    results: Path,
    data: Path | None,
    seed: int,
    list_only: bool,
) -> None:
    wanted = methods + MODEL_DRIVEN * ("baselines" in methods) or LEARNED + MODEL_DRIVEN
    cells = ordered(
        replace(cell, quick=quick, seed=cell.seed + seed, data_seed=seed)
        for cell in cells
        if cell.filter in wanted and only in cell.name
    )
    if not cells:
        raise click.ClickException("no cell of this experiment fits --method and --only")
    if names:
        cells = _named(cells, names)
    store = Store(results)
    if keep_stale:
        cells = [cell for cell in cells if store.load(cell) is None]
    if list_only:
        for cell in cells:
            click.echo(f"{cell.name:<63} {store.status(cell)}")
        return
    present = [n for n, folder in FOLDERS.items() if data is not None and (data / folder).is_dir()]
    absent = [
        c for c in cells if c.data in RECORDED and c.data not in present and not store.is_done(c)
    ]
    if jobs == 1:
        pdanse.configure()
    failed = run([cell for cell in cells if cell not in absent], store, data, jobs)
    faults = [f"{cell.name} failed" for cell in failed]
    for folder in sorted({FOLDERS[cell.data] for cell in absent}):
        faults.append(f"skipped a recording: give --data a folder that holds {folder}/")
    if faults:
        raise click.ClickException("\n".join(faults))


def _named(cells: list[Cell], names: tuple[str, ...]) -> list[Cell]:
    matches = {name: [cell for cell in cells if fnmatch(cell.name, name)] for name in names}
    if unknown := [name for name, found in matches.items() if not found]:
        raise click.ClickException(f"no cell is named {', '.join(unknown)}; see --list")
    return list(dict.fromkeys(cell for found in matches.values() for cell in found))


def _is_claimed(cell: Cell, store: Store) -> bool:
    try:
        with store.lock(cell):
            return False
    except Timeout:
        return True


def _attempt(cell: Cell, store: Store, data: Path | None) -> None:
    """One cell's failure must not cost the hours of work that are queued behind it."""
    try:
        with store.lock(cell):
            if store.is_done(cell):  # by another run, since this one began
                return
            scores = compute(cell, data)
            store.save(cell, scores)
    except Timeout:
        click.echo(f"{cell.name}: left to the run that is computing it")
        return
    except Exception:
        click.echo(f"{cell.name} failed:\n{traceback.format_exc()}", err=True)
        return
    shown = [f"{k} {scores[k]:.4g}" for k in ("nmse_db", "rmse", "training_seconds") if k in scores]
    smoother = scores.get("smoother", {})
    shown += [f"smoothed {smoother[k]:.4g}" for k in ("nmse_db", "rmse") if k in smoother]
    click.echo(f"{cell.name}: {', '.join(shown)}, coverage {scores['coverage'].mean():.0%}")


def _run_workers(cells: list[Cell], store: Store, data: Path | None, jobs: int) -> None:
    context = multiprocessing.get_context("spawn")
    claimed = context.Value("i", 0)
    workers: dict[int, SpawnProcess] = {}
    # A worker that dies is replaced, but not for ever: it may be unable to start at all.
    starts = jobs + len(cells)
    try:
        while True:
            for slot in range(min(jobs, len(cells))):
                if slot not in workers and claimed.value < len(cells) and starts:
                    starts -= 1
                    worker = context.Process(target=_work, args=(cells, claimed, store, data))
                    with _pinned(slot):
                        worker.start()
                    workers[slot] = worker
            if not workers:
                return
            wait([worker.sentinel for worker in workers.values()])
            workers = {slot: worker for slot, worker in workers.items() if worker.is_alive()}
    finally:
        for worker in workers.values():
            worker.terminate()
            worker.join()


@contextmanager
def _pinned(slot: int) -> Iterator[None]:
    """A process started in this block inherits one core, before it makes any thread pool."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[slot % len(cores)]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _work(cells: list[Cell], claimed: "Synchronized[int]", store: Store, data: Path | None) -> None:
    pdanse.configure(cpu_devices=1)
    parent = multiprocessing.parent_process()
    with suppress(KeyboardInterrupt):
        for _ in range(_CELLS_PER_WORKER):
            with claimed.get_lock():
                index = claimed.value
                claimed.value = min(index + 1, len(cells))
            if index == len(cells) or parent is None or not parent.is_alive():
                return
            _attempt(cells[index], store, data)
