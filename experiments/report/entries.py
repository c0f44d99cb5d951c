"""How a stored score is written in a table."""

from collections.abc import Callable

from ..harness.cells import Cell
from ..harness.scoring import Scores
from ..harness.store import Store

NOT_RUN = "not run"
STALE = "†"

Rows = list[list[str]]
Text = Callable[[Scores], str]


def show(store: Store, text: Text, *cells: Cell) -> str:
    """`text` of each cell's result, marked if other code or settings measured it."""

    def entry(cell: Cell) -> str:
        if (result := store.load(cell)) is None:
            return NOT_RUN
        if store.is_done(cell):
            return text(result)
        try:
            written = text(result)
        except KeyError:  # a score that the earlier code did not take
            return NOT_RUN
        return written and written + STALE

    return " / ".join(map(entry, cells))


def number(field: str, form: str = "{:.3g}") -> Text:
    return lambda result: form.format(result[field]).replace("-", "−")


def smoothed(text: Text) -> Text:
    """The same score of the smoother, for the filters that have one."""

    def of_smoother(result: Scores) -> str:
        return text(result["smoother"]) if "smoother" in result else ""

    return of_smoother


def decibels(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}".replace("-", "−")


def nmse(result: Scores) -> str:
    unconverged = "" if result.get("converged", True) else "‡"
    return f"{decibels(result['nmse_db'])} ± {result['nmse_db_std']:.1f}{unconverged}"


def coverage(result: Scores) -> str:
    low, high = (f"{100 * pick(result['coverage']):.0f}" for pick in (min, max))
    return f"{low}%" if low == high else f"{low}–{high}%"


def seconds(result: Scores) -> str:
    return f"{result['training_seconds']:.0f} s ({result['cores']})" if "cores" in result else ""


def warned(result: Scores) -> str:
    return "yes" if result["warnings"] or result["test_warnings"] else "no"
