"""Rows of text cells: what every text file and worksheet is first read as."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

GLANCE = 256
"""How many cells of a row are looked at to tell what kind of row it is."""

Strings: TypeAlias = NDArray[Any]

_NUMBER_LIKE = re.compile(
    r"(?!\d\d?\.\d\d?\.\d{4}$)"  # not a date
    r"[<>~\u2264\u2265$\u20ac\u00a3(']?\s*[-+\u2212]?"
    r"([.,]?\d([\d.,']|\s\d{3})*([eE][-+]?\d+)?|(?i:inf|infinity))"
    r"\s*[%)\u20ac]?"
)


@dataclass
class PackedCells:
    """The cells of a very long row, in about as much memory as its text."""

    _pieces: list[str] = field(default_factory=list)
    _length: int = 0

    def extend(self, cells: list[str]) -> None:
        if cells:
            self._pieces.append("\0".join(cells))
            self._length += len(cells)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(piece.split("\0") for piece in self._pieces)


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts."""

    line: int
    cells: list[str] | PackedCells

    @property
    def width(self) -> int:
        return len(self.cells)

    def cell(self, column: int) -> str:
        return next(islice(self.cells, column, None), "").strip()

    def glance(self) -> list[str]:
        return [cell.strip() for cell in islice(self.cells, GLANCE)]

    def is_blank(self, start: int = 0) -> bool:
        """Tell whether every cell from `start` on is empty."""
        return not any(map(str.strip, islice(self.cells, start, None)))

    def is_comment(self) -> bool:
        """Tell a remark from a row of data whose name happens to start like one."""
        if not self.cell(0).startswith(("#", "!", "```")):
            return False
        cells = self.glance()
        return 2 * sum(map(is_number_like, cells)) < len(cells)


def is_number_like(cell: str) -> bool:
    """Tell whether a cell was meant as a number, in any locale, even if it cannot be read.

    >>> [is_number_like(cell) for cell in ("1.234,5", "<0.1", "12%", "1007_s_at", "2024-01-31")]
    [True, True, True, False, False]
    """
    return _NUMBER_LIKE.fullmatch(cell) is not None


def strings(cells: Iterable[str]) -> Strings:
    """Trim cells and keep them compactly: short ones take 16 bytes each."""
    trimmed = map(str.strip, cells)
    batches = [np.array([], dtype=np.dtypes.StringDType())]
    while batch := list(islice(trimmed, 2**16)):
        batches.append(np.array(batch, dtype=np.dtypes.StringDType()))
    return np.concatenate(batches)
