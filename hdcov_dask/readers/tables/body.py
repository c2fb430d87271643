"""The rows below the header, streamed into numbers and labels. No cell is passed over."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import option
from hdcov_dask.core.types import Floats
from hdcov_dask.readers.tables.grid import Grid, Side, edge_positions
from hdcov_dask.readers.tables.layout import Layout
from hdcov_dask.readers.tables.names import MISSING_LABELS, is_identifier
from hdcov_dask.readers.tables.numbers import NumberParser
from hdcov_dask.readers.tables.rows import Row, Strings, is_number_like, strings
from hdcov_dask.readers.tables.spool import Spool

TILE = 2**15
"""How many cells are parsed at once: several short rows, or a part of a long one."""

_MOST_TEXT_COLUMNS = 1000


class _Cell(NamedTuple):
    line: int
    column: int
    text: str


def read_body(
    layout: Layout, rows: Iterator[Row], parser: NumberParser, labels: frozenset[str]
) -> Grid:
    """Read the rows of data. A column is numbers throughout, or else text throughout."""
    body = _Body(layout, parser, labels)
    spool = Spool(map(body.parse, body.batches(rows)), layout.width)
    if not spool.shape[0]:
        raise InputError(f"There are no rows of data below line {layout.line}.")
    parser.check_marks()
    return body.grid(spool)


class _Body:
    def __init__(self, layout: Layout, parser: NumberParser, labels: frozenset[str]) -> None:
        self._layout, self._parser, self._labels = layout, parser, labels
        self._n_rows = 0
        self._has_numbers = np.zeros(layout.width, dtype=bool)
        known = {*layout.label_columns, *({layout.name_column} - {None})}
        if layout.header is not None:
            known.update(j for j, title in enumerate(layout.header) if title in labels)
            # Numeric identifiers, such as Entrez's, may follow the names or come last.
            edges = [j for j in edge_positions(layout.width) if j > 0]
            known.update(j for j in edges if is_identifier(layout.header[j]))
        self._texts: dict[int, list[Strings]] = {j: [] for j in known if j is not None}
        self._first_texts: dict[int, _Cell] = {}
        """The columns that are taken for labels only because they have held no number."""

    def batches(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        size, data = max(1, TILE // self._layout.width), self._data_rows(rows)
        while batch := list(islice(data, size)):
            yield batch

    def parse(self, rows: list[Row]) -> Floats:
        width = self._layout.width
        block = np.empty((len(rows), width))
        cells = chain.from_iterable(row.cells for row in rows)
        for left in range(0, width, TILE):
            right = min(left + TILE, width)
            tile = list(islice(cells, len(rows) * (right - left)))
            block[:, left:right] = self._parse_tile(tile, rows, range(left, right))
        self._n_rows += len(rows)
        return block

    def grid(self, spool: Spool) -> Grid:
        layout, header = self._layout, self._layout.header
        # A delimiter at the start or the end of every line leaves a column without content.
        empty = np.flatnonzero(~self._has_numbers).tolist()
        padding = [j for j in empty if header is None or not header[j]]
        if header is None:
            filled = np.flatnonzero(self._has_numbers)
            padding = [j for j in padding if not filled.size or not filled[0] < j < filled[-1]]
        hidden = sorted({*self._texts, *padding})
        spool.hide(hidden)
        rows, columns = Side(), Side(None if header is None else np.delete(header, hidden))
        for j in sorted(self._texts):
            title, values = self._title(j), np.concatenate(self._texts.pop(j))
            if j == layout.name_column:
                rows.title, rows.names = title, values
            else:
                rows.add(title or f"column {j + 1}", _with_blanks(values))
        for name, values in layout.label_rows:
            columns.add(name, _with_blanks(np.delete(values, hidden)))
        return Grid(spool, rows, columns, layout.format)

    def _data_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        layout = self._layout
        for row in rows:
            is_full = row.width == layout.width
            if row.is_comment() and (not is_full or row.is_blank(1)):
                continue
            if not is_full:
                raise self._ragged(row)
            if self._labels and (name := row.cell(layout.name_column or 0)) in self._labels:
                layout.label_rows.append((name, strings(row.cells)))
            else:
                yield row

    def _parse_tile(self, cells: list[str], rows: list[Row], columns: range) -> Floats:
        step = len(columns)

        def cell(position: int) -> _Cell:
            row, column = divmod(position, step)
            return _Cell(rows[row].line, columns[column], cells[position].strip())

        numeric = cells.copy()
        for j in self._texts:
            if j in columns:
                self._check_still_text(j, cells[j - columns.start :: step])
                numeric[j - columns.start :: step] = [""] * len(rows)
        values, texts = self._parser.parse(numeric)
        if (infinite := np.isinf(values)).any():
            raise self._bad(cell(int(infinite.argmax())), "a finite number")
        values = values.reshape(len(rows), step)
        self._has_numbers[columns.start : columns.stop] |= ~np.isnan(values).all(axis=0)
        for position in texts:
            self._take_as_label(cell(position))
        for j, parts in self._texts.items():
            if j in columns:
                parts.append(strings(cells[j - columns.start :: step]))
        return values

    def _take_as_label(self, cell: _Cell) -> None:
        if self._has_numbers[cell.column] or is_number_like(cell.text):
            raise self._bad(cell)
        if cell.column not in self._texts:
            # Text in most columns is a row gone wrong, or a table that is not of numbers.
            if len(self._first_texts) == _MOST_TEXT_COLUMNS or self._layout.format in (
                "GCT",
                "GEO",
            ):
                raise self._bad(cell)
            self._first_texts[cell.column] = cell
            self._texts[cell.column] = [np.full(self._n_rows, "", np.dtypes.StringDType())]

    def _check_still_text(self, column: int, cells: list[str]) -> None:
        if column in self._first_texts and any(map(is_number_like, map(str.strip, cells))):
            raise self._bad(self._first_texts[column])

    def _title(self, column: int) -> str:
        return "" if self._layout.header is None else str(self._layout.header[column])

    def _bad(self, cell: _Cell, expected: str = "a number") -> InputError:
        title, text = self._title(cell.column), cell.text[:40]
        remedies = [f"If it means a missing value, pass {option('na_values', text)}."]
        if is_number_like(text) and (marks := [mark for mark in ",.' " if mark in text[1:]]):
            if marks[0] != self._parser.decimal or len(marks) > 1 or text.count(marks[0]) > 1:
                mark = min(marks, key=text.index)
                remedies = [
                    f"The decimal mark was taken to be {self._parser.decimal or '.'!r}; if digits "
                    f"are grouped, pass {option('thousands', mark)}."
                ]
        elif title:
            remedies.append(f"If the column is not data, pass {option('exclude', title)}.")
        if cell.column == 0:
            remedies.append(f"If the column names the rows, pass {option('row_names', True)}.")
        if self._layout.header is None and cell.line == self._layout.line:
            remedies.append(f"If the line names the columns, pass {option('header', True)}.")
        where = f"Line {cell.line}, column {cell.column + 1}" + (f" ({title!r})" if title else "")
        return InputError(f"{where}: {text!r} is not {expected}. Correct it. {' '.join(remedies)}")

    def _ragged(self, row: Row) -> InputError:
        width = self._layout.width
        start = f"Line {row.line} ({row.cell(0)[:40]!r}) has {row.width:,} cells, not {width:,}"
        if row.width > width:
            return InputError(
                f"{start}: column {width + 1} holds {row.cell(width)[:40]!r}. Put quotation marks "
                "around any cell that contains the delimiter, or remove the extra cells."
            )
        title = self._title(row.width)
        return InputError(
            f"{start}: it ends at {row.cell(row.width - 1)[:40]!r}, before column {row.width + 1}"
            f"{f' ({title!r})' if title else ''}. If the file was cut short, copy it again; "
            "otherwise complete or remove the line."
        )


def _with_blanks(labels: Strings) -> Strings:
    """Spell every missing label as the empty string."""
    for spelling in MISSING_LABELS:
        labels[labels == spelling] = ""
    return labels
