"""What group labels and a sample sheet say of a table: which side, and which names, are samples."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import pandas as pd

from hdcov_dask.core.labels import loose, name_key
from hdcov_dask.core.options import Sheet
from hdcov_dask.core.samples import are_positions
from hdcov_dask.readers.tables.grid import Grid, Side
from hdcov_dask.readers.tables.labels import read_labels, sheet_table

_MOST_SAMPLES = 10**5
"""A side that is longer than this is not searched for the names of samples."""

_BY_GROUPS, _BY_SHEET = "the side that the group labels match", "the side that the sheet matches"
_BY_CHOICE = "the side that holds the chosen samples"

Fit = tuple[str, list[float]]
"""A reason, and how well it fits the rows and the columns, from 0 to 1."""


class Clues:
    """The user's labels, sheet and chosen names. Their faults are reported when they apply."""

    def __init__(self, groups: Any, design: Sheet, chosen: Collection[str]) -> None:
        self._groups, self._chosen, self._columns, self._n_rows = groups, chosen, [], None
        if design is not None:
            sheet = sheet_table(design)
            index = [] if are_positions(sheet.index.to_numpy()) else [sheet.index]
            columns = [*index, *(column for _, column in sheet.items())]
            self._columns = [{*map(name_key, own.to_numpy())} for own in columns]
            self._n_rows = len(sheet)

    def by_name(self, grid: Grid) -> Iterator[Fit]:
        """Yield how well the names in each fit."""
        groups = self._groups
        if isinstance(groups, str) and any(groups in (*s.labels, s.title) for s in grid.sides):
            yield _BY_GROUPS, [groups in (*side.labels, side.title) for side in grid.sides]
        elif (labelled := self._labelled()) is not None:
            yield _BY_GROUPS, _shares(grid, [labelled])
        # A column of ages may hold a few of the numbers by which features are named.
        yield _BY_SHEET, [share * (share > 0.5) for share in _shares(grid, self._columns)]
        yield _BY_CHOICE, [share > 0 for share in _shares(grid, [self._chosen])]

    def by_length(self, grid: Grid) -> Iterator[Fit]:
        """Yield whether each has an entry for every row, and for every column."""
        groups = self._groups
        is_sequence = isinstance(groups, Sized) and getattr(groups, "ndim", 1) == 1
        if is_sequence and not isinstance(groups, str) and self._labelled() is None:
            yield _BY_GROUPS, [len(groups) == length for length in grid.values.shape]
        yield _BY_SHEET, [self._n_rows == length for length in grid.values.shape]

    def listed(self, side: Side) -> set[str]:
        """Return the names that have a row in the sheet, and so are samples whatever they hold."""
        if side.names is None or not self._columns or len(side.names) > _MOST_SAMPLES:
            return set()
        own = {*map(name_key, side.names)}
        return max((own & column for column in self._columns), key=len)

    def _labelled(self) -> Iterable[object] | None:
        groups = self._groups
        if isinstance(groups, str | os.PathLike) and Path(groups).is_file():
            groups = self._groups = read_labels(groups)
        if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
            return groups.index
        return groups if isinstance(groups, Mapping) else None


def _shares(grid: Grid, columns: Iterable[Iterable[object]]) -> list[float]:
    """Compare loosely, so that names which R has changed are reported for the right side."""
    wanted, shares = [{*map(loose, column)} for column in columns], []
    for side in grid.sides:
        if side.names is None or not any(wanted) or len(side.names) > _MOST_SAMPLES:
            shares.append(0.0)
        else:
            own = [loose(name_key(name)) for name in side.names]
            shares.append(max(sum(name in column for name in own) for column in wanted) / len(own))
    return shares
