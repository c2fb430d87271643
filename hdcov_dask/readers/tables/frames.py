"""Tables whose columns have types: DataFrames, and Parquet files a few columns at a time."""

import numbers
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.readers.tables.grid import Grid, Side, Spool, edge_positions
from hdcov_dask.readers.tables.names import (
    PEDIGREE,
    are_chromosomes,
    are_lists,
    extended,
    is_chromosome,
    is_identifier,
    is_number_like,
)

_BATCH_CELLS, _BATCH_COLUMNS = 2**20, 2000


def frame_grid(frame: pd.DataFrame, labels: frozenset[str], excluded: Sequence[str]) -> Grid:
    """Split a DataFrame into its numbers and its labels."""
    splitter = _Splitter(frame.index, frame.columns, labels, excluded)
    return splitter.grid(splitter.numbers(frame, 0))


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise  # Arrow's is an ArrowException too, but no fault of the file
    except pa.ArrowException as error:
        raise InputError(
            f"This is not a readable Parquet file ({error}): copy it again."
        ) from error


def parquet_frame(stream: IO[bytes]) -> pd.DataFrame:
    """Read a small Parquet file whole."""
    with _damage_named():
        frame: pd.DataFrame = parquet.ParquetFile(stream).read(use_threads=False).to_pandas()
    return frame


def parquet_grid(stream: IO[bytes], labels: frozenset[str], excluded: Sequence[str]) -> Grid:
    """Read a Parquet file by columns, as it is stored."""
    with _damage_named():
        file = parquet.ParquetFile(stream)
        schema, n_rows = file.schema_arrow, file.metadata.num_rows

        def read(titles: list[str]) -> pd.DataFrame:
            frame: pd.DataFrame = file.read(titles, use_threads=False).to_pandas(
                ignore_metadata=True, use_threads=False
            )
            return frame

        if len(set(schema.names)) < len(schema.names):
            raise InputError("Two columns have the same name: rename one.")
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        keys = [key for key in stored if key in schema.names]
        titles = [title for title in schema.names if title not in keys]
        index = read(keys).set_index(keys).index if keys else pd.RangeIndex(n_rows)
        index.names = [None if str(key).startswith("__index_") else key for key in index.names]
        splitter = _Splitter(index, pd.Index(titles), labels, excluded)
        step = min(_BATCH_COLUMNS, max(1, _BATCH_CELLS // max(1, n_rows)))

        def blocks() -> Iterator[Array]:
            for left in range(0, len(titles), step):
                yield splitter.numbers(read(titles[left : left + step]), left).T

        return splitter.grid(Spool(blocks(), splitter.n_rows, transposed=True))


class _Splitter:
    """Sorts the columns of one table, which may come in several frames, into numbers and labels."""

    def __init__(
        self,
        index: "pd.Index[Any]",
        titles: "pd.Index[Any]",
        labels: frozenset[str],
        excluded: Sequence[str],
    ) -> None:
        self._index, self._titles, self._excluded = index, titles, excluded
        self._label_rows = _named(index, labels)
        self._data_rows = np.delete(np.arange(len(index)), self._label_rows)
        self._known = {*_named(titles, labels)}
        edges = {j: titles[j] for j in edge_positions(len(titles))}
        self._known.update(j for j, t in edges.items() if is_identifier(t) or is_chromosome(t))
        if "IID" in (*edges.values(), *index.names):
            self._known.update(j for j, title in edges.items() if title in PEDIGREE)
        self._rows = _side(index.delete(self._label_rows))
        self._kept: list[Ints] = [np.zeros(0, dtype=np.intp)]
        self._row_labels: list[Array] = []
        self.n_rows = len(self._data_rows)

    def numbers(self, frame: pd.DataFrame, left: int) -> Array:
        """Return the numbers of the columns from `left` on, and keep the labels among them."""
        data = frame.iloc[self._data_rows] if self._label_rows else frame
        dtypes = list(frame.dtypes)
        kinds = "iufb" if len(dtypes) > 1 and _mostly_flags(dtypes) else "iuf"
        kept = []
        for j, dtype in enumerate(dtypes):
            if left + j == len(self._titles) - 1 and _is_spare(data.iloc[:, j]):
                continue
            if left + j not in self._known and (
                dtype.kind in kinds or self._holds_numbers(data.iloc[:, j])
            ):
                kept.append(j)
            else:
                self._rows.add(str(self._titles[left + j]), data.iloc[:, j].to_numpy())
        self._kept.append(left + np.array(kept, dtype=np.intp))
        self._row_labels.append(frame.iloc[self._label_rows].iloc[:, kept].to_numpy())
        if len(kept) < len(dtypes):
            data = data.iloc[:, kept]
        if all(isinstance(dtypes[j], np.dtype) and dtypes[j].kind in "iuf" for j in kept):
            return data.to_numpy()
        cells = data.to_numpy(dtype=object)
        return np.where(pd.isna(cells), np.nan, cells).astype(float)

    def grid(self, values: Array | Spool) -> Grid:
        columns = _side(self._titles[np.concatenate(self._kept)])
        for i, row in enumerate(self._label_rows):
            columns.add(str(self._index[row]), np.concatenate([p[i] for p in self._row_labels]))
        return Grid(values, self._rows, columns)

    def _holds_numbers(self, column: "pd.Series[Any]") -> bool:
        """Tell whether a column of objects is numbers or labels, and refuse a mixture."""
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bmM":
            return False
        present = np.flatnonzero(column.notna().to_numpy())
        cells = column.to_numpy(dtype=object)[present]
        is_real = np.array([_is_real(cell) for cell in cells], dtype=bool)
        if is_real.all():
            return True
        is_label = np.array([_is_label(cell) for cell in cells], dtype=bool)
        texts = [str(cell).strip() for cell in cells]
        if is_label.all() or are_chromosomes({*texts}) or are_lists(texts):
            return False
        bad = int(is_label.argmax() if is_label.any() else is_real.argmin())
        row = self._index[self._data_rows[present[bad]]]
        raise InputError(
            f"Row {str(row)!r}, column {str(column.name)!r}: {cells[bad]!r:.40} is a "
            f"{type(cells[bad]).__name__}, not a real number. Convert the column with "
            "pandas.to_numeric or, if it is not data, pass "
            f"{extended('exclude', [*self._excluded, str(column.name)])}."
        )


def _is_spare(column: "pd.Series[Any]") -> bool:
    """Tell the empty column that pandas makes of a delimiter at the end of every line."""
    return bool(re.fullmatch(r"Unnamed: \d+", str(column.name))) and bool(column.isna().all())


def _is_real(cell: object) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def _is_label(cell: object) -> bool:
    if isinstance(cell, str):
        return not is_number_like(cell.strip())
    return isinstance(cell, bool) or not isinstance(cell, numbers.Number | list | np.ndarray)


def _mostly_flags(dtypes: list[Any]) -> bool:
    """Tell a matrix of truth values from a matrix of numbers with some flags beside it."""
    return 2 * sum(dtype.kind == "b" for dtype in dtypes) > len(dtypes)


def _named(index: "pd.Index[Any]", labels: frozenset[str]) -> list[int]:
    return [i for i, name in enumerate(index) if str(name) in labels] if labels else []


def _side(index: "pd.Index[Any]") -> Side:
    if isinstance(index, pd.MultiIndex):
        side = Side(np.array(["_".join(map(str, key)) for key in index], dtype=object))
        for level, name in enumerate(index.names):
            side.add(str(name or f"level_{level}"), index.get_level_values(level).to_numpy())
        return side
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return Side()
    return Side(index.to_numpy(), "" if index.name is None else str(index.name))
