"""When two spellings name the same column, and which columns a pattern names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

_SEPARATORS = re.compile(r"(?:[\s_()\[\]\u200b\ufeff]|(?<=\w)[-.](?=\w))+")
_DIGITS = re.compile(r"\d{1,18}")
_UNIT = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]*[^\d()\[\]][^()\[\]]*[)\]]$")
_TIME = re.compile(
    r"(unix|utc|gps|local|elapsed|epoch|posix)?"
    r"(t|time|times|timestamps?|stamp|datetime|date|epoch|elapsed|utc|millis|micros)"
    r"(/?(in)?(([mμun]|milli|micro|nano)?(s|secs?|seconds)|min|minutes|h|hours|days|utc))?"
)
_INDEX = re.compile(r"unnamed:\d+( \d+)?|index|idx|seq|sequence|row|rownames?|indexlevel\d+")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def canonical(name: str) -> str:
    """One spelling for `Tag0 Anchor1`, `tag0_anchor1` and `tag0Anchor1`."""
    spaced = _SEPARATORS.sub(" ", _folded(name)).strip()
    # A separator between digits counts: cov_1_11 is not cov_11_1.
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


def without_unit(name: str) -> str:
    """`range` for `range [m]` or `range (m)`."""
    return _UNIT.sub("", name)


def is_time_name(name: str) -> bool:
    # A capital T is as likely to be a temperature, unless its unit is one of time.
    spellings = {name, name.rpartition(".")[2]}
    spellings |= {without_unit(name).lstrip("#%")} - {"t"}
    return any(_TIME.fullmatch(canonical(spelling)) for spelling in spellings - {"T"})


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(canonical(name)))


def column_names(header: Sequence[str]) -> list[str]:
    """A name for each column that no other has."""
    counts = Counter(header)
    names = []
    for position, name in enumerate(header, 1):
        if not name:
            name = f"column {position}" if str(position) in counts else str(position)
        elif counts[name] > 1:
            name = f"{name} (column {position})"
        names.append(name)
    return names


def numbered(stem: str, names: Sequence[str]) -> list[str]:
    """The columns `stem_0`, `stem_1`, ..., which is also how an array's columns are named."""
    member = re.compile(re.escape(canonical(stem)) + r" ?\d+")
    return _in_order([name for name in names if member.fullmatch(canonical(name))])


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The columns that a pattern with `*` or `?` matches."""

    def spelled(name: str) -> str:
        return _SEPARATORS.sub("_", _folded(name))

    found = [name for name in names if fnmatchcase(spelled(name), spelled(pattern))]
    return _in_order(
        found or [name for name in names if fnmatchcase(canonical(name), canonical(pattern))]
    )


def _in_order(names: list[str]) -> list[str]:
    # Names that differ only in their numbers have an order of their own, whatever the file's.
    if len({_DIGITS.sub("0", canonical(name)) for name in names}) > 1:
        return names
    return sorted(names, key=lambda name: [int(n) for n in _DIGITS.findall(canonical(name))])


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = list(names) if len(names) <= most else [*names[: most - 4], "...", *names[-3:]]
    return ", ".join(name if name.isprintable() else repr(name) for name in shown)
