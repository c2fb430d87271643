"""A table's numbers and what is written beside them, before the samples are told from features."""

import os
import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from hdcov_dask.core.errors import WorkerError, listing
from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.readers.tables.files import needing_room
from hdcov_dask.readers.tables.names import is_identifier, unused_name

_WINDOWS, _GLIMPSE_CELLS, _GLIMPSE_FEATURES = 8, 2**16, 1024

EDGE = 12
"""Labels and totals are looked for, by name, among this many first and last rows or columns."""


@dataclass
class Side:
    """The rows or the columns: their names, if they have any, and labels with a value for each.

    Attributes
    ----------
    title
        What the table calls the names, such as "gene".
    """

    names: Array | None = None
    title: str = ""
    labels: dict[str, Array] = field(default_factory=dict)

    def add(self, name: str, values: Array) -> None:
        """Add a label, under a name that is not yet taken."""
        self.labels[unused_name(name, self.labels)] = values

    def name_by_label(self, groups: object) -> None:
        """Where there are no names, or only row numbers, take them from a label."""
        if self.names is not None and (self.title or not is_counting(self.names)):
            return
        others = [name for name in self.labels if not (isinstance(groups, str) and name == groups)]
        titles = [name for name in others if is_identifier(name)]
        if self.names is None:
            titles += [name for name in others if pd.Index(self.labels[name].tolist()).is_unique]
        if titles:
            self.title, self.names = titles[0], self.labels.pop(titles[0])

    def remove(self, positions: Ints) -> None:
        """Forget some rows or columns."""
        self.names = None if self.names is None else np.delete(self.names, positions)
        self.labels = {name: np.delete(own, positions) for name, own in self.labels.items()}

    def edges(self) -> list[str]:
        """Return the first and the last names."""
        if self.names is None:
            return []
        return [str(self.names[position]) for position in edge_positions(len(self.names))]


@dataclass
class Grid:
    """A matrix as it lies in the table.

    Attributes
    ----------
    format
        The name of the file's format, if that says which side holds the samples.
    notes
        What the audit should say about the reading.
    """

    values: "Array | Spool"
    rows: Side
    columns: Side
    format: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    def glimpse(self, axis: int) -> Floats:
        """Return a row for each place along `axis`, with a few runs from all along the other."""
        n, length = self.values.shape[axis], self.values.shape[1 - axis]
        size = min(max(_GLIMPSE_CELLS // n, 64), _GLIMPSE_FEATURES)
        run = max(size // _WINDOWS, 32)
        if length <= size:
            return self._block(axis, slice(None), slice(None))
        starts = np.linspace(0, length - run, size // run).astype(int)
        return np.hstack([self._block(axis, slice(None), slice(at, at + run)) for at in starts])

    def line(self, axis: int, position: int) -> Floats:
        """Return the numbers of one row or column."""
        starts, own = range(0, self.values.shape[1 - axis], 2**12), slice(position, position + 1)
        return np.concatenate([self._block(axis, own, slice(at, at + 2**12))[0] for at in starts])

    def set_aside(self, axis: int, positions: Ints) -> None:
        """Make labels of some rows or columns. Many, as one beside each sample, are left out."""
        side, other = self.sides[axis], self.sides[1 - axis]
        titles = [] if side.names is None else [*map(str, side.names[positions])]
        if len(titles) <= EDGE and len({*titles}) == len(titles):
            for title, position in zip(titles, positions, strict=True):
                other.add(title, self.line(axis, position))
        else:
            self.notes.append(f"left out: {listing(dict.fromkeys(titles))}")
        side.remove(positions)
        if isinstance(self.values, Spool):
            self.values.hide(axis, positions)
        else:
            self.values = np.delete(self.values, positions, axis)

    def _block(self, axis: int, along: slice, across: slice) -> Floats:
        block = self.values[across, along].T if axis else self.values[along, across]
        return np.array(block, dtype=float)


def edge_positions(size: int) -> list[int]:
    """Return the first and the last positions."""
    return [*range(min(EDGE, size)), *range(max(EDGE, size - EDGE), size)]


def is_counting(names: Array | list[str]) -> bool:
    """Tell whether names count up from 0 or 1."""
    start = int(str(names[0]) == "1") if len(names) else 0
    return all(str(name) == str(number) for number, name in enumerate(names, start))


class Spool:
    """A matrix of float64 in a temporary file: written by rows, and read by blocks.

    The file is deleted with its owner. A pickled copy reads the same file, but does not own it.
    """

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(self, blocks: Iterable[Floats], width: int, *, transposed: bool = False) -> None:
        """Write blocks of rows. With `transposed`, they are read back as columns."""
        with needing_room():
            descriptor, name = tempfile.mkstemp(prefix="hdcov-table-", suffix=".f8")
        self._path, self._height, self._width, self._transposed = Path(name), 0, width, transposed
        self._hidden: list[Ints] = [np.zeros(0, dtype=np.intp)] * 2
        """The written rows and columns that are no part of the matrix, in rising order."""
        delete = weakref.finalize(self, self._path.unlink, missing_ok=True)
        try:
            with os.fdopen(descriptor, "wb", buffering=0) as file:
                for block in blocks:
                    self._height += len(block)
                    data = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8)
                    with needing_room():
                        while data.size:
                            data = data[file.write(data.data) :]
        except BaseException:
            delete()
            raise

    def hide(self, axis: int, positions: Ints) -> None:
        """Leave some rows or columns out of the matrix."""
        axis ^= self._transposed
        self._hidden[axis] = np.union1d(self._hidden[axis], self._written(axis, positions))

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self._height - len(self._hidden[0]), self._width - len(self._hidden[1])
        return (width, height) if self._transposed else (height, width)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        wanted = [range(n)[part] for part, n in zip(key, self.shape, strict=True)]
        if not all(wanted):
            return np.empty([*map(len, wanted)])
        rows, columns = wanted[::-1] if self._transposed else wanted
        spans = [
            self._written(axis, np.sort([own[0], own[-1]])) + np.array([0, 1])
            for axis, own in enumerate((rows, columns))
        ]
        block = self._read(range(*spans[0]), *spans[1])
        for axis, (hidden, (start, stop)) in enumerate(zip(self._hidden, spans, strict=True)):
            if (inner := hidden[(start < hidden) & (hidden < stop)]).size:
                block = np.delete(block, inner - start, axis)
        block = block[:: rows.step, :: columns.step]
        return block.T if self._transposed else block

    def _written(self, axis: int, positions: Ints) -> Ints:
        """Return where positions of the matrix lie in the file."""
        hidden = self._hidden[axis]
        return positions + np.searchsorted(hidden - np.arange(len(hidden)), positions, side="right")

    def _read(self, rows: range, left: int, right: int) -> Floats:
        """Read a block. A memory map would count the whole file as this process's memory."""
        is_one_run = 2 * (right - left) >= self._width
        block = np.empty((len(rows), self._width if is_one_run else right - left))
        try:
            with self._path.open("rb") as file:
                for row, run in zip(rows, [block] if is_one_run else block, strict=False):
                    file.seek((row * self._width + (0 if is_one_run else left)) * block.itemsize)
                    if file.readinto(run.data) < run.nbytes:
                        raise EOFError
        except (FileNotFoundError, PermissionError, EOFError) as error:
            raise WorkerError(
                f"The table's temporary copy {self._path} is gone, or this worker cannot see it. "
                "Convert the table to a zarr store that every worker can read (hdcov convert), "
                "or set TMPDIR to a shared folder."
            ) from error
        return block[:, left:right] if is_one_run else block
