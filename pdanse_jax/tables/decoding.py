"""Turn bytes into text, whichever encoding the file was saved in."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, cast

import numpy as np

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
_PIECE_BYTES = MAX_LINE  # so only a line that spans pieces can be too long


def occurrences(character: str, text: bytes) -> int:
    """`text.count`, several times quicker, for a character in ASCII."""
    return int(np.count_nonzero(np.frombuffer(text, "u1") == ord(character)))


class Text:
    """A buffered stream as whole lines in UTF-8, given out as they arrive if it is `live`.

    Attributes:
        guessed: whether a line was not UTF-8, and so was taken to be Windows-1252.
        lines: how many lines have been given out.
        is_unfinished: whether the stream has ended with no line break.
    """

    def __init__(self, stream: IO[bytes], source: str, encoding: str | None, live: bool) -> None:
        self._stream = cast(io.BufferedReader, stream)
        self._read = self._stream.read1 if live else self._stream.read
        self._source = source
        self._encoding = self._marked_encoding() or encoding
        self.guessed = self.is_unfinished = False
        self.lines = 0

    def _marked_encoding(self) -> str | None:
        head = self._stream.peek(64)[:64]
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        # Unmarked UTF-16 shows in the zero byte beside each ASCII character.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    def __iter__(self) -> Iterator[bytes]:
        errors = "strict" if self._encoding else "surrogateescape"
        try:
            "".encode(encoding := self._encoding or "utf-8")
            decoder = codecs.getincrementaldecoder(encoding)(errors)
        except LookupError:
            raise TableError(f"{self._encoding!r} is not the name of a text encoding") from None
        lines = io.IncrementalNewlineDecoder(decoder, translate=True)
        rest, ended = "", False
        while not ended:
            data = self._read(_PIECE_BYTES)
            ended = not data
            try:
                text = rest + lines.decode(data, ended)
            except UnicodeError:
                raise TableError(f"{self._source} is not valid {self._encoding} text") from None
            if ended and (text := text.rstrip("\x1a")):
                self.is_unfinished = not text.endswith("\n")
                text = text.removesuffix("\n") + "\n"
            self._check(text)
            end = text.rfind("\n") + 1
            piece, rest = self._in_utf8(text[:end]), text[end:]
            if piece:
                self.lines += occurrences("\n", piece)
                yield piece

    def _check(self, text: str) -> None:
        if "\0" in text:
            number = self.lines + text.count("\n", 0, text.index("\0")) + 1
            raise TableError(f"{self._source}, line {number}: binary data, not a text table")
        if len(text) > MAX_LINE and text.find("\n", 0, MAX_LINE) < 0:
            raise TableError(
                f"{self._source}, line {self.lines + 1}: past the limit of {MAX_LINE:,} "
                "characters in a line"
            )

    def _in_utf8(self, text: str) -> bytes:
        if "\ufeff" in text:  # files that were joined
            text = re.sub("(?m)^\ufeff+", "", text)
        with suppress(UnicodeError):
            return text.encode()
        if "\n" in text:
            return b"\n".join(map(self._in_utf8, text.split("\n")))
        self.guessed = True
        raw = text.encode("utf-8", "surrogateescape")
        return raw.decode("cp1252", "surrogateescape").translate(_UNDEFINED).encode()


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
