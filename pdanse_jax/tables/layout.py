"""Work out a text table's delimiter, its header, and where its data begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from .dates import is_date
from .faults import TableError, warn
from .limits import MAX_COLUMNS, check_limit
from .numbers import is_missing, is_number

_UNIT = re.compile(
    r"[(\[].*[)\]]|([mckuµn]?(m|s|g|v|a|n|pa|hz|rad)|deg|°c?|sec|min|h|px|db|%|-|)"
    r"(/(s|h))?(\^?[23²³])?",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")

Row = tuple[int, list[str]]


class Layout(NamedTuple):
    """`header` is None if the file has none; `skip` counts the lines above the data."""

    delimiter: str
    header: list[str] | None
    width: int
    skip: int
    starts_with_value: bool


def split_rows(lines: Iterable[str], delimiter: str, source: str, skip: int = 0) -> Iterator[Row]:
    """Each row's line number and cells. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = skip + 1
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"{source}, line {number}: unbalanced quotes ({error})") from None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_comment(cells: Sequence[str], starts_with_value: bool) -> bool:
    """Whether a row is a comment, as opposed to one that begins with `#N/A` or a label `#2`."""
    if not cells or not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0]):
        return False
    return starts_with_value or not any(map(is_value, cells[1:]))


def sample_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that hold anything. A sample may end inside a quoted cell."""
    rows: list[Row] = []
    skip = 0
    while skip < len(lines):
        last = skip
        with suppress(TableError):
            for last, cells in split_rows(lines[skip:], delimiter, "", skip):
                if any(cells):
                    rows.append((last, cells))
            break
        skip = last + 1  # a title may hold a stray quote
    return rows


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    if hint := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0], re.IGNORECASE):
        return hint[1]
    scores = {}
    # Ties go to the earlier one: in `1,5;2,5` the commas are decimal marks.
    for delimiter in "\t;|,":
        rows = [cells for _, cells in sample_rows(lines, delimiter) if not is_comment(cells, False)]
        split = [cells for cells in rows if len(cells) > 1]
        if len(split) >= sum(any(map(is_value, cells)) for cells in rows) / 2 and split:
            scores[delimiter] = sum(is_value(cell) for cells in split for cell in cells)
    if decimal == "," and not any('"' in line for line in lines):
        scores.pop(",", None)
    if any(scores.values()):
        return max(scores, key=lambda delimiter: scores[delimiter])
    rows = [cells for _, cells in sample_rows(lines, " ")]
    if any(sum(map(is_value, cells)) > 1 for cells in rows[-3:]):
        return " "
    return next(iter(scores), ";")


def find_layout(lines: Sequence[str], source: str, decimal: str | None) -> Layout:
    """The layout of a table, from its first lines."""
    if not any(line.strip() for line in lines):
        raise TableError(f"{source} is empty")
    delimiter = find_delimiter(lines, decimal)
    rows = sample_rows(lines, delimiter)
    body = [
        cells for _, cells in rows if any(map(is_value, cells)) and not is_comment(cells, False)
    ]
    if not body:
        raise TableError(f"{source} has no rows of numbers")
    body = body[len(body) // 2 :]  # the later half is clear of any preamble
    check_limit(source, max(map(len, body)), MAX_COLUMNS, "columns")
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = [n for n in range(width) if _holds_values(body, n)]

    def under(cells: list[str]) -> list[str]:
        return [cells[n] for n in columns if n < len(cells)]

    def is_data(cells: list[str]) -> bool:
        return not any(map(_is_word, under(cells))) and not is_comment(cells, 0 in columns)

    def begins_data(n: int) -> bool:
        values = sum(map(is_value, under(rows[n][1]))) if is_data(rows[n][1]) else 0
        # One value is enough below a full row of names; elsewhere it may be a line of a preamble.
        named = n > 0 and sum(map(_is_word, under(rows[n - 1][1]))) == len(columns)
        return 2 * values > len(columns) or (named and values > 0 and len(rows[n][1]) >= width)

    first = next(filter(begins_data, range(len(rows))), len(rows) - 1)
    worded = [
        row
        for row in rows[:first]
        if 2 * sum(map(_is_word, under(row[1]))) >= len(columns)
        and _filled(row[1]) >= min(2, len(columns))
    ]
    header = _worded_header(worded, delimiter, width)
    if header := header or _numbered_header(rows[: first + 1], body, source):
        number, names = header
        while not names[-1]:
            names = names[:-1]
        check_limit(source, len(names), MAX_COLUMNS, "columns")
        # A quoted name may span lines.
        skip = number + sum(name.count("\n") for name in names)
        return Layout(delimiter, names, len(names), skip, 0 in columns)

    rows = [row for row in rows if not is_comment(row[1], 0 in columns)] or rows
    start = next((n for n, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    # Damaged first rows belong to the data, where they are reported, and not to the title.
    while start and len(rows[start - 1][1]) >= width and any(map(is_value, rows[start - 1][1])):
        start -= 1
    if start and delimiter == "," and not decimal and _are_split_decimals(body):
        raise TableError(
            f"{source}, line {rows[start][0]}: this may be two columns, or one with decimal "
            "commas: give the decimal mark with --decimal"
        )
    while width > 1 and not any(any(cells[width - 1 :]) for _, cells in rows[start:]):
        width -= 1  # a delimiter ends each line
    return Layout(delimiter, None, width, rows[start][0] - 1, 0 in columns)


def _worded_header(worded: list[Row], delimiter: str, width: int) -> Row | None:
    """The header among the rows of words above the data, and the line that data follow."""
    plain = [row for row in worded if not is_comment(row[1], False)]
    # A row with both words and numbers is more likely a damaged first row.
    plain = [row for row in plain if not any(map(is_value, row[1]))] or plain
    if len(plain) > 1 and _are_units(plain[-1][1], plain[-2][1]):
        return plain[-1][0], plain[-2][1]
    if plain:
        return plain[-1]
    if worded and len(names := _uncommented(worded[-1][1], delimiter)) == width and any(names):
        return worded[-1][0], names
    return None


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _holds_values(body: list[list[str]], column: int) -> bool:
    cells = [cells[column] for cells in body if column < len(cells)]
    return sum(map(is_value, cells)) >= max(1, sum(map(_is_word, cells)))


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    # numpy.savetxt writes its header as a comment.
    names = [cells[0].lstrip("# "), *cells[1:]]
    return names[1:] if delimiter == " " and not names[0] else names


def _are_units(cells: list[str], names: list[str]) -> bool:
    return _filled(names) >= _filled(cells) and all(map(_UNIT.fullmatch, cells))


def _are_split_decimals(body: list[list[str]]) -> bool:
    return all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(cells)) for cells in body)


def _numbered_header(rows: list[Row], body: list[list[str]], source: str) -> Row | None:
    """A header such as `0,1,2` or `time,1,2`, which would otherwise pass for data."""
    for number, cells in rows[-2:]:
        start = 0 if is_value(cells[0]) else 1
        names = cells[start:]
        counts = [[str(n + base) for n in range(len(names))] for base in (0, 1)]
        below = [cell for row in body for cell in row[start:] if is_number(cell)]
        whole = any(cell.lstrip("-").isdigit() for cell in below)
        if names and names in counts and below and not whole:
            warn(f"{source}, line {number}: took the numbers {names[0]}, ... as column names")
            return number, cells
    return None
