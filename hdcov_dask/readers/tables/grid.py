"""A table's numbers and what is written beside them, before the samples are told from features."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import TableOptions
from hdcov_dask.readers.tables.names import is_identifier
from hdcov_dask.readers.tables.spool import Spool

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

    names: NDArray[Any] | None = None
    title: str = ""
    labels: dict[str, NDArray[Any]] = field(default_factory=dict)

    def add(self, name: str, values: NDArray[Any]) -> None:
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
        The name of the file's format, if that says that the samples are columns.
    notes
        What the audit should say about the reading.
    """

    values: NDArray[Any] | Spool
    rows: Side
    columns: Side
    format: str | None = None
    notes: list[str] = field(default_factory=list)


def edge_positions(size: int) -> list[int]:
    """Return the first and the last positions."""
    return [*range(min(EDGE, size)), *range(max(EDGE, size - EDGE), size)]


def unused_name(name: str, taken: Collection[str]) -> str:
    """Number a name, if need be, so that it is not among those taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(new for new in numbered if new not in taken) if name in taken else name


def is_counting(names: NDArray[Any] | list[str]) -> bool:
    """Tell whether names count up from 0 or 1."""
    start = int(str(names[0]) == "1") if len(names) else 0
    return all(str(name) == str(number) for number, name in enumerate(names, start))


def label_names(groups: object, options: TableOptions) -> frozenset[str]:
    """Return the names of the rows and columns that the user says are not data."""
    return frozenset([*options.exclude, *([groups] if isinstance(groups, str) else [])])


def check_excluded(grid: Grid, options: TableOptions) -> None:
    """Refuse a name to exclude that the table does not have: it is misspelt."""
    known = {*grid.rows.labels, *grid.columns.labels, grid.rows.title}
    if unknown := [name for name in options.exclude if name not in known]:
        raise InputError(
            f"exclude names {listing(unknown)}, but no row or column is so named. Check the "
            "spelling and the letter case."
        )


def as_objects(values: NDArray[Any]) -> NDArray[Any]:
    """Turn compact strings into Python's, which every library takes."""
    return values.astype(object) if isinstance(values.dtype, np.dtypes.StringDType) else values
