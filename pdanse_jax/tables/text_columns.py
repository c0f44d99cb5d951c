"""The columns of a text table, left in their blocks until they are asked for."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from .blocks import Block, data_rows
from .layout import Layout
from .numbers import TEXT, as_text, parse_numbers


class TextColumns(Sequence[np.ndarray]):
    """The first `rows` cells of each column. A column of numbers is spelled out only on demand."""

    def __init__(self, blocks: Sequence[Block], layout: Layout, rows: int) -> None:
        self._blocks, self._layout, self._rows = blocks, layout, rows
        self._joined: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self._layout.width

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(chosen := range(len(self))[index], range):
            return [self[n] for n in chosen]
        if chosen not in self._joined:
            self._joined[chosen] = np.concatenate([*map(as_text, self.pieces(chosen))])
        return self._joined[chosen]

    def pieces(self, index: int) -> list[np.ndarray]:
        """A column as its blocks hold it, which is far quicker to go through than its text."""
        pieces, left = [], self._rows
        for block in self._blocks:
            pieces.append(self._cells(block, index)[:left])
            left -= len(pieces[-1])
        return [piece for piece in pieces if len(piece)]

    def _cells(self, block: Block, index: int) -> np.ndarray:
        if index not in block.cells:
            # Labels and stamps cost a pass each. Whoever wants more is given all in one.
            block.spell(self._layout, [index] if len(self._joined) < 3 else [*range(len(self))])
        return block.cells[index]

    @cached_property
    def head(self) -> np.ndarray:
        """The cells of the first rows."""
        rows = islice(data_rows(self._blocks[0].text, self._layout), min(self._rows, 10))
        return np.array([cells for _, cells in rows], dtype=TEXT)

    def numbers(self, index: int) -> np.ndarray | None:
        """None if the column needs a closer look, as for thousands separators or a fault."""
        mark, parts = self._layout.decimal, []
        for block in self._blocks:
            if (part := block.numbers.get(index)) is None:
                cells = as_text(self._cells(block, index))
                with suppress(ValueError, OverflowError):
                    if (np.strings.find(cells, "," if mark == "." else ".") < 0).all():
                        part = parse_numbers(cells, mark, lambda: mark)
                        part = cells.astype("i8") if self._layout.types[index] == "i8" else part
            if part is None:
                return None
            parts.append(part)
        return np.concatenate(parts)[: self._rows]
