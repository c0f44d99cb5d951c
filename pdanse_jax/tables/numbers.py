"""Read numbers as they are typed in any locale, and refuse those that could mean two things."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .faults import CellError, quoted

TEXT = np.dtypes.StringDType()

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"}
    | {"-", "--", "–", "—", "?", "."}
)
# pandas is told of these, and minds their case.
COMMON_MISSING = [*_MISSING, "NA", "N/A", "#N/A", "NaN", "NAN", "NULL", "None"]
_WORDS = {"true": "1", "false": "0", "∞": "inf", "-∞": "-inf"}
# What C libraries print for a number that is not finite, as in -1.#IND00 and -nan(ind).
_C_NAN = re.compile(r"[+-]?(1[.,]#(ind|qnan|snan|io|qo)0*(e\+0+)?|[qs]?nan[qs]?(\(\w*\))?)")
_C_INFINITY = re.compile(r"(?<!\d)1[.,]#inf0*(e\+0+)?$")
_INFINITY = re.compile(r"[+-]?inf(inity)?")


def as_text(cells: np.ndarray) -> np.ndarray:
    """Bytes as pandas gives them, decoded and trimmed. Any others are left as they are."""
    return np.strings.strip(cells.astype(TEXT)) if cells.dtype.kind == "S" else cells


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([ed][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _tidy(cell: str) -> str:
    if not cell.isascii():
        # Only spaces and full-width forms are folded: NFKC would also turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c
            for c in cell.replace("\u2212", "-")
        )
    cell = cell.strip().lower().removeprefix("'")
    if "#" in cell or "nan" in cell:
        cell = "nan" if _C_NAN.fullmatch(cell) else _C_INFINITY.sub("inf", cell)
    return _WORDS.get(cell, cell)


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return any(grammar.fullmatch(cell) for grammar in (*_GRAMMARS.values(), _INFINITY))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without. `1,234` proves nothing."""
    marks = set()
    for cell in map(_tidy, cells):
        possible = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]
        if len(possible) == 1:
            marks.add(possible[0])
    return marks


def usual_mark(cells: Sequence[str], delimiter: str) -> str:
    """The decimal mark of a file, from some of its cells."""
    if not any("," in cell for cell in cells):
        return "."
    if len(marks := proven_marks(cells)) == 1:
        return marks.pop()
    # Spreadsheets separate with semicolons only where the comma is the decimal mark.
    return "," if delimiter == ";" else "."


def parse_numbers(cells: np.ndarray, decimal: str | None, usual: Callable[[], str]) -> np.ndarray:
    """A column of text as float64, with NaN where a value is missing.

    Args:
        cells: the column.
        decimal: the decimal mark, if the user stated it.
        usual: gives the decimal mark of the rest of the file.
    """
    plain = not any((np.strings.find(cells, mark) >= 0).any() for mark in ",_")
    if plain and (decimal or usual()) == ".":
        try:
            return np.where(cells == "", "nan", cells).astype(float)
        except ValueError:
            pass
    return with_decimal_points(cells, decimal, usual).astype(float)


def with_decimal_points(
    cells: np.ndarray, decimal: str | None, usual: Callable[[], str]
) -> np.ndarray:
    """A column of numbers in any locale, respelled as Python reads them, digit for digit."""
    tidy = [_tidy(cell) for cell in cells.tolist()]
    mark = decimal or _column_mark(tidy, usual())
    grammar = _GRAMMARS[mark]
    respell = str.maketrans({**dict.fromkeys(".,'’ "), mark: ".", "d": "e"})
    for row, cell in enumerate(tidy):
        if grammar.fullmatch(cell):
            tidy[row] = cell.translate(respell)
        elif cell in _MISSING:
            tidy[row] = "nan"
        elif is_number(cell) and not _INFINITY.fullmatch(cell):
            raise CellError(row, f"{quoted(cells[row])} does not use the decimal mark '{mark}'")
        elif not _INFINITY.fullmatch(cell):
            raise CellError(row, f"{quoted(cells[row])} is not a number")
    return np.array(tidy, dtype=TEXT)


def _column_mark(cells: list[str], usual: str) -> str:
    other = "," if usual == "." else "."
    doubtful = next((n for n, cell in enumerate(cells) if other in cell and is_number(cell)), None)
    if doubtful is None:
        return usual
    marks = proven_marks(cells)
    if not marks:
        raise CellError(
            doubtful,
            f"the '{other}' in {quoted(cells[doubtful])} may mark decimals or thousands: "
            "give the decimal mark with --decimal",
        )
    return marks.pop() if len(marks) == 1 else usual
