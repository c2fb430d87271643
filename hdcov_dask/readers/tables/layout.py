"""Where the header, the names and the data lie, judged from a table's first rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.readers.tables.evidence import first_column_is_names, first_row_is_names
from hdcov_dask.readers.tables.names import is_identifier
from hdcov_dask.readers.tables.numbers import missing_spellings
from hdcov_dask.readers.tables.rows import GLANCE, Row, Strings, is_number_like, strings

_HEAD_ROWS, _HEAD_CELLS, _LEAST_ROWS = 200, 2**18, 6


@dataclass
class Layout:
    """The frame around a table's numbers.

    Attributes
    ----------
    line
        The line on which the table starts, below any titles.
    name_column
        The column that names the rows, if one does.
    label_columns, label_rows
        Columns, by position, and rows, by name, that are known not to be data.
    """

    line: int
    width: int
    header: Strings | None
    name_column: int | None
    label_columns: set[int] = field(default_factory=set)
    label_rows: list[tuple[str, Strings]] = field(default_factory=list)
    format: str | None = None


def find_layout(
    rows: Iterator[Row], options: TableOptions, labels: frozenset[str]
) -> tuple[Layout, Iterator[Row]]:
    """Return the layout, and the rows below the header."""
    head = _Head(_first_rows(rows), options, labels)
    start = head.start()
    heading = head.heading(start)
    header = head.header_among(heading) if heading else None
    head.check_titles(start, has_header=header is not None)
    body = head.rows[start + len(heading) :]
    layout = Layout(
        line=head.rows[start].line,
        width=head.width,
        header=None if header is None else strings(head.aligned(header)),
        name_column=head.first if head.has_row_names(header, body) else None,
        label_rows=[
            (head.glance(row)[head.first] or f"line {row.line}", strings(head.aligned(row)))
            for row in heading
            if row is not header and not row.is_comment()
        ],
    )
    # Popped as they are read, so that long rows do not stay in memory.
    body.reverse()
    return layout, chain((body.pop() for _ in range(len(body))), rows)


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows. Of leading comments only the last is kept: it may be the header."""
    head: list[Row] = []
    n_cells = 0
    for row in rows:
        if len(head) == 1 and head[0].is_comment() and row.is_comment():
            head.clear()
        head.append(row)
        n_cells += row.width
        if len(head) >= (_LEAST_ROWS if n_cells > _HEAD_CELLS else _HEAD_ROWS):
            break
    if not head:
        raise InputError("There is no table in it: check that it was saved whole.")
    return head


class _Head:
    """The first rows, and the columns in which they have numbers."""

    def __init__(self, rows: list[Row], options: TableOptions, labels: frozenset[str]) -> None:
        self.rows, self._options, self._labels = rows, options, labels
        self._missing = missing_spellings(options)
        widths = Counter(
            row.width
            for row in rows
            if not row.is_comment() and any(map(is_number_like, row.glance()))
        )
        self.width = max(widths, key=lambda width: width * widths[width], default=0)
        full = [row for row in rows if row.width == self.width]
        columns = list(zip(*(row.glance() for row in full), strict=True))
        self.first = next((j for j, column in enumerate(columns) if any(column)), 0)
        self._numeric = [
            j
            for j, column in enumerate(columns)
            if j > self.first and sum(map(is_number_like, column)) >= max(1, self._n_texts(column))
        ]
        if not self._numeric:
            row = rows[min(1, len(rows) - 1)]
            raise InputError(
                f"There are no columns of numbers: line {row.line} has the cells "
                f"{[cell[:30] for cell in row.glance()[:4]]}. If they are split wrongly, name "
                f"the delimiter, as in {option('delimiter', ';')}; if the table starts further "
                f"down, say where, as in {option('skip_rows', 3)}."
            )
        self._ends_blank = all(row.is_blank(self.width - 1) for row in full)

    def aligned(self, row: Row) -> Iterator[str]:
        """Line a heading up with the data. R writes no cell above the names of the rows."""
        corner = [""] * (row.width < self.width and not self._ends_blank)
        return islice(chain(corner, row.cells, [""]), self.width)

    def glance(self, row: Row) -> list[str]:
        return [cell.strip() for cell in islice(self.aligned(row), GLANCE)]

    def start(self) -> int:
        """Return the position of the first row that is not a title."""
        for position, row in enumerate(self.rows):
            if self._options.header is False:
                if row.width == self.width and not (row.is_comment() and row.is_blank(1)):
                    return position
            elif self._fits(row) and 2 * sum(map(bool, self._values(row))) > len(self._numeric):
                return position
        return next(i for i, row in enumerate(self.rows) if row.width == self.width)

    def heading(self, start: int) -> list[Row]:
        """Return the rows of names and labels above the data."""
        if self._options.header is False:
            return []
        heading = [self.rows[start]] if self._options.header else []
        for row in self.rows[start + len(heading) :]:
            if not (self._fits(row) and self._continues(heading, row)):
                break
            heading.append(row)
        if heading:
            return heading
        top, *below = self.rows[start:]
        glances = [row.glance() for row in below if row.width == self.width]
        is_header = first_row_is_names(
            top.line,
            (self.glance(top)[self.first], self._values(top)),
            [(cells[self.first], [cells[j] for j in self._numeric]) for cells in glances],
        )
        return [top] if is_header else []

    def header_among(self, heading: list[Row]) -> Row:
        """Choose the row of names: unlike labels, names do not repeat."""
        return min(heading, key=lambda row: (row.is_comment(), not self._has_names(row)))

    def check_titles(self, start: int, *, has_header: bool) -> None:
        """Refuse to pass over a row that may be data, or a damaged header."""
        for row in self.rows[:start]:
            cells = row.glance()
            n_numbers = sum(map(is_number_like, cells))
            n_filled = sum(map(bool, cells))
            is_wide = row.width == self.width or n_filled > 2
            if not row.is_comment() and (n_numbers > 2 if has_header else n_numbers or is_wide):
                line = self.rows[start].line
                raise InputError(
                    f"Line {row.line} has {n_filled} filled cells, starting with "
                    f"{cells[0][:30]!r}, above a table of {self.width:,} columns on line {line}. "
                    f"If it is a title, pass {option('skip_rows', line - 1)}; if it is data with "
                    f"empty cells, {option('header', False)}. If it is the header, its cells and "
                    "the rows' differ in number, as when decimal commas lack quotation marks."
                )

    def has_row_names(self, header: Row | None, body: list[Row]) -> bool:
        titles = [] if header is None else self.glance(header)[self.first : self.first + 2]
        if self._options.row_names is not None:
            return self._options.row_names
        if titles and titles[0] in self._labels:
            return False
        full = [row.glance() for row in body if row.width == self.width]
        column = [cells[self.first] for cells in full if cells[self.first] not in self._missing]
        others = [cells[j] for cells in full for j in self._numeric]
        return first_column_is_names(titles, column, others)

    def _continues(self, heading: list[Row], row: Row) -> bool:
        cells, values = self.glance(row), self._values(row)
        name, n_numbers = cells[self.first], sum(map(is_number_like, values))
        if not any(self._has_names(above) and not above.is_comment() for above in heading):
            is_text = self._n_texts(values) > n_numbers
            if not heading and (is_text or not self._labels.isdisjoint(cells)):
                return True
            if (is_text and self._has_names(row)) or is_identifier(name):
                return True
        # One word all along a named row, such as "failed", may stand for a sample's values.
        texts = {value for value in values if value not in self._missing}
        return not n_numbers and len(texts) > bool(name)

    def _fits(self, row: Row) -> bool:
        if row.width == self.width - 1:
            # A row of data that lost a cell is not a header without a corner.
            is_text = self._n_texts(self._values(row)) > 1 or self.width < 4
            return is_text or self._ends_blank or is_number_like(row.cell(0))
        return row.width >= self.width and row.is_blank(self.width)

    def _has_names(self, row: Row) -> bool:
        values = self._values(row)
        return len(set(values)) == len(values)

    def _values(self, row: Row) -> list[str]:
        cells = self.glance(row)
        return [cells[j] for j in self._numeric]

    def _n_texts(self, cells: list[str] | tuple[str, ...]) -> int:
        return sum(cell not in self._missing and not is_number_like(cell) for cell in cells)
