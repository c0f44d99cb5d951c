"""Turn bytes into lines of text, whichever encoding the file was saved in."""

import codecs
import io
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .faults import TableError
from .limits import MAX_LINE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 437, 850, 866, 874, 932, 936, 949, 950)),
    "mac-roman",
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
}


class Lines:
    """The lines of a binary stream, each given out as soon as it has arrived.

    Attributes:
        guessed: whether a line was not UTF-8, and so was taken to be Windows-1252.
    """

    def __init__(self, stream: Any, source: str, encoding: str | None) -> None:
        self._stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
        self._source = source
        self._encoding = self._marked_encoding() or encoding
        self.guessed = False

    def _marked_encoding(self) -> str | None:
        head = self._stream.peek(64)[:64]
        for magic, kind in _NOT_TEXT.items():
            if head.startswith(magic):
                raise TableError(f"{self._source} is {kind}, not a text table: save it as CSV")
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        # Unmarked UTF-16 shows in the zero byte beside each ASCII character.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    def __iter__(self) -> Iterator[str]:
        errors = "strict" if self._encoding else "surrogateescape"
        try:
            text = io.TextIOWrapper(self._stream, self._encoding or "utf-8", errors, newline="")
        except LookupError:
            raise TableError(f"{self._encoding!r} is not the name of a text encoding") from None
        try:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                if "\0" in line:
                    raise TableError(
                        f"{self._source}, line {number}: binary data, not a text table"
                    )
                if len(line) > MAX_LINE:
                    raise TableError(
                        f"{self._source}, line {number}: past the limit of {MAX_LINE:,} "
                        "characters in a line"
                    )
                yield line.rstrip("\x1a") if line.isascii() else self._repaired(line)
        except UnicodeError:
            raise TableError(f"{self._source} is not valid {self._encoding} text") from None
        finally:
            if not self._stream.closed:
                text.detach()  # the stream is the caller's to close

    def _repaired(self, line: str) -> str:
        raw = line.encode("utf-8", "surrogateescape")
        try:
            return raw.decode("utf-8").lstrip("\ufeff")
        except UnicodeDecodeError:
            self.guessed = True
            return raw.decode("cp1252", "surrogateescape").translate(_UNDEFINED)


# Windows-1252 leaves five bytes undefined. Keeping them lets `other_readings` undo the guess.
_UNDEFINED = {0xDC00 + byte: byte for byte in b"\x81\x8d\x8f\x90\x9d"}


def other_readings(name: str) -> set[str]:
    """What a name that was taken to be Windows-1252 says in the other common code pages."""
    readings = set()
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            escaped = name.translate({byte: escape for escape, byte in _UNDEFINED.items()})
            readings.add(escaped.encode("cp1252", "surrogateescape").decode(page))
    return readings
