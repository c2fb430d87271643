"""Where a table's header, names and data lie: as its format declares, or as its first rows show.

Where the first rows leave a doubt, the user is asked for the option that settles it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.readers.tables.files import GLANCE, SEP, Block, Row, peel, single_rows
from hdcov_dask.readers.tables.grid import edge_positions, is_counting
from hdcov_dask.readers.tables.names import (
    PEDIGREE,
    are_lists,
    is_chromosome,
    is_identifier,
    is_number_like,
    missing_spellings,
    stem,
)

_HEAD_ROWS, _HEAD_CELLS, _LEAST_ROWS = 200, 2**18, 6

_CONVINCING = 4
"""So many numbers do not count up by chance."""


@dataclass
class Outline:
    """The frame around a table's numbers. Its rows are kept as joined cells.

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
    header: str | None
    name_column: int | None
    label_columns: set[int] = field(default_factory=set)
    label_rows: list[tuple[str, str]] = field(default_factory=list)
    format: str | None = None
    declared_rows: int | None = None


def find_outline(
    blocks: Iterator[Block], options: TableOptions, labels: frozenset[str]
) -> tuple[Outline, Iterator[Block]]:
    """Return a table's outline, and the rows below its header."""
    rows, rest = peel(blocks)
    first: list[Row] = []
    for row in islice(rows, 101):
        if row.glance[0] in ("#1.2", "#1.3"):
            return _gct(row, rows), rest
        if row.glance[0].lower().startswith(("!series_", "!sample_")):
            return _series_matrix(chain([row], rows)), _until_table_end(rest)
        if tuple(row.glance[: len(PEDIGREE)]) == PEDIGREE:
            return Outline(row.line, row.width, row.text, 1, {0, 2, 3, 4, 5}), rest
        first.append(row)
        if row.extent > 1 and not row.is_comment():
            break
    head = _Head(_first_rows(chain(first, rows)), options, labels)
    outline, body = head.outline()
    _recognise_feature_counts(outline)
    # Popped as they are read, so that long rows do not stay in memory.
    data = [(row.line, row.text) for row in reversed(body)]
    return outline, chain((data.pop() for _ in range(len(data))), rest)


# Formats that declare their outline


def _gct(version: Row, rows: Iterator[Row]) -> Outline:
    sizes, header = next(rows, None), next(rows, None)
    given = [] if sizes is None else [cell for cell in sizes.glance if cell]
    n_sizes = 2 if version.glance[0] == "#1.2" else 4
    is_whole = all(cell.isdecimal() and len(cell) < 19 for cell in given)
    if header is None or len(given) != n_sizes or not is_whole:
        raise InputError(
            f"Line {version.line} starts a GCT file, so the next must give its size in {n_sizes} "
            f"whole numbers, above the header. It has {given[:4]}: mend it."
        )
    n_features, n_samples, n_label_columns, n_label_rows = [*map(int, given), 1, 0][:4]
    width, titles = 1 + n_label_columns + n_samples, header.cells(header.width)
    if header.extent != width:
        raise InputError(
            f"The GCT file declares {n_samples:,} samples, and so {width:,} columns, but its "
            f"header on line {header.line} has {sum(map(bool, titles)):,} names: mend it."
        )
    if {"name", "description"} & set(map(str.lower, titles[width - n_samples :])):
        raise InputError(
            f"Line {header.line} has Name or Description among the samples: in a GCT file these "
            "columns come first."
        )
    outline = Outline(header.line, header.width, header.text, 0, format="GCT")
    outline.declared_rows = n_features
    outline.label_columns.update(range(1, 1 + n_label_columns))
    for row in islice(rows, n_label_rows):
        outline.label_rows.append((row.glance[0], _label_row(row, header)))
    return outline


def _series_matrix(rows: Iterator[Row]) -> Outline:
    described = []
    for row in rows:
        if row.glance[0].lower() == "!series_matrix_table_begin":
            break
        if row.glance[0].lower().startswith("!sample_"):
            described.append(row)
    header = next(rows, None)
    if header is None:
        raise InputError(
            "This GEO file has no table after a line !series_matrix_table_begin: download the "
            "series matrix again."
        )
    outline = Outline(header.line, header.width, header.text, 0, format="GEO")
    characteristics: dict[str, list[str]] = defaultdict(lambda: [""] * header.width)
    for row in described:
        name, text = row.glance[0][len("!Sample_") :], _label_row(row, header)
        outline.label_rows.append((name, text))
        if name.lower().startswith("characteristics"):
            # "tissue: liver" may stand in another row for each sample.
            for column, cell in enumerate(text.split(SEP)):
                key, colon, value = cell.strip().partition(":")
                if colon and key:
                    characteristics[key.strip()][column] = value
    outline.label_rows += [(key, SEP.join(values)) for key, values in characteristics.items()]
    return outline


def _until_table_end(blocks: Iterator[Block]) -> Iterator[Block]:
    blocks = chain.from_iterable(single_rows([b]) if "!" in b[1] else [b] for b in blocks)
    is_empty = True
    for line, text in blocks:
        if "!" in text and Row(line, text).glance[0].lower() == "!series_matrix_table_end":
            break
        is_empty = is_empty and not text.replace(SEP, "").strip()
        yield line, text
    else:
        raise InputError(
            "The line !series_matrix_table_end is missing, so the file was cut short: download it "
            "again."
        )
    if is_empty:
        raise InputError(
            "This series matrix has no values, as is usual for sequencing studies: use the table "
            "of counts among the series' supplementary files."
        )
    # Read to the end, where gzip keeps its checksum.
    if extra := next((row for row in peel(blocks)[0] if not row.is_comment()), None):
        raise InputError(f"Line {extra.line} follows the end of the table: remove it.")


def _label_row(row: Row, header: Row) -> str:
    if row.width < header.width or row.extent > header.width:
        raise InputError(
            f"Line {row.line} ({row.glance[0][:40]!r}) has {row.width:,} cells, but the header on "
            f"line {header.line} has {header.width:,}: mend it."
        )
    return row.text


def _recognise_feature_counts(outline: Outline) -> None:
    if "geneid" not in (header := (outline.header or "").lower()):
        return
    titles = (header + SEP).split(SEP)
    columns = {titles[j].strip(): j for j in edge_positions(outline.width)}
    if {"geneid", "length"} <= columns.keys():
        outline.format, outline.name_column = "featureCounts", columns["geneid"]
        locus = columns.keys() & {"chr", "start", "end", "strand", "length"}
        outline.label_columns.update(columns[title] for title in locus)


# Any other table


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
        self._rows, self._options, self._labels = rows, options, labels
        self._missing = missing_spellings(options)
        widths = Counter(
            row.width
            for row in rows
            if not row.is_comment() and any(map(is_number_like, row.glance))
        )
        self._width = max(widths, key=lambda width: width * widths[width], default=0)
        full = [row for row in rows if row.width == self._width]
        columns = list(zip(*(row.glance for row in full), strict=True))
        self._first = next((j for j, column in enumerate(columns) if any(column)), 0)
        self._lists = {j for j, column in enumerate(columns) if are_lists(column)}
        self._numeric = [
            j
            for j, column in enumerate(columns)
            if j > self._first and j not in self._lists and self._is_numeric(column)
        ]
        if not self._numeric:
            row = rows[min(1, len(rows) - 1)]
            raise InputError(
                f"There are no columns of numbers: line {row.line} has the cells "
                f"{[cell[:30] for cell in row.glance[:4]]}. If they are split wrongly, name "
                f"the delimiter, as in {option('delimiter', ';')}; if the table starts further "
                f"down, say where, as in {option('skip_rows', 3)}."
            )
        self._ends_blank = all(row.extent < self._width for row in full)

    def outline(self) -> tuple[Outline, list[Row]]:
        """Return the outline, and those of the first rows that are data."""
        start = self._start()
        heading = self._heading(start)
        # Unlike labels, names do not repeat.
        header = min(heading, key=lambda r: (r.is_comment(), not self._has_names(r)), default=None)
        self._check_titles(start, has_header=header is not None)
        body = self._rows[start + len(heading) :]
        outline = Outline(
            line=self._rows[start].line,
            width=self._width,
            header=None if header is None else self._aligned(header),
            name_column=self._first if self._has_row_names(header, body) else None,
            label_columns=self._lists,
            label_rows=[
                (self._glance(row)[self._first] or f"line {row.line}", self._aligned(row))
                for row in heading
                if row is not header and not row.is_comment()
            ],
        )
        return outline, body

    def _start(self) -> int:
        """Return the position of the first row that is not a title."""
        for position, row in enumerate(self._rows):
            if self._options.header is False:
                if row.width == self._width and not row.is_bare_comment():
                    return position
            elif self._fits(row) and 2 * sum(map(bool, self._values(row))) > len(self._numeric):
                return position
        return next(i for i, row in enumerate(self._rows) if row.width == self._width)

    def _heading(self, start: int) -> list[Row]:
        """Return the rows of names and labels above the data."""
        if self._options.header is False:
            return []
        heading = [self._rows[start]] if self._options.header else []
        for row in self._rows[start + len(heading) :]:
            if not (self._fits(row) and self._continues(heading, row)):
                break
            heading.append(row)
        if heading:
            return heading
        top, *below = self._rows[start:]
        glances = [row.glance for row in below if row.width == self._width]
        is_header = _first_row_is_names(
            top.line,
            (self._glance(top)[self._first], self._values(top)),
            [(cells[self._first], [cells[j] for j in self._numeric]) for cells in glances],
        )
        return [top] if is_header else []

    def _check_titles(self, start: int, *, has_header: bool) -> None:
        """Refuse to pass over a row that may be data, or a damaged header."""
        for row in self._rows[:start]:
            cells = row.glance
            n_numbers = sum(map(is_number_like, cells))
            n_filled = sum(map(bool, cells))
            is_wide = row.width == self._width or n_filled > 2
            if not row.is_comment() and (n_numbers > 2 if has_header else n_numbers or is_wide):
                line = self._rows[start].line
                raise InputError(
                    f"Line {row.line} has {n_filled} filled cells, starting with "
                    f"{cells[0][:30]!r}, above a table of {self._width:,} columns on line {line}. "
                    f"If it is a title, pass {option('skip_rows', line - 1)}; if it is data with "
                    f"empty cells, {option('header', False)}. If it is the header, its cells and "
                    "the rows' differ in number, as when decimal commas lack quotation marks."
                )

    def _has_row_names(self, header: Row | None, body: list[Row]) -> bool:
        titles = [] if header is None else self._glance(header)[self._first : self._first + 2]
        if self._options.row_names is not None:
            return self._options.row_names
        if titles and (titles[0] in self._labels or is_chromosome(titles[0])):
            return False
        full = [row.glance for row in body if row.width == self._width]
        column = [cells[self._first] for cells in full if cells[self._first] not in self._missing]
        others = [cells[j] for cells in full for j in self._numeric]
        return _first_column_is_names(titles, column, others)

    def _continues(self, heading: list[Row], row: Row) -> bool:
        cells, values = self._glance(row), self._values(row)
        name, n_numbers = cells[self._first], sum(map(is_number_like, values))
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
        if row.width == self._width - 1:
            # A row of data that lost a cell is not a header without a corner.
            is_text = self._n_texts(self._values(row)) > 1 or self._width < 4
            return is_text or self._ends_blank or is_number_like(row.glance[0])
        return row.extent <= self._width <= row.width

    def _lacks_corner(self, row: Row) -> bool:
        """R writes no cell above the names of the rows."""
        return row.width < self._width and not self._ends_blank

    def _aligned(self, row: Row) -> str:
        return SEP * self._lacks_corner(row) + row.text

    def _glance(self, row: Row) -> list[str]:
        return [*[""] * self._lacks_corner(row), *row.glance, ""][: min(self._width, GLANCE)]

    def _has_names(self, row: Row) -> bool:
        values = self._values(row)
        return len(set(values)) == len(values)

    def _values(self, row: Row) -> list[str]:
        cells = self._glance(row)
        return [cells[j] for j in self._numeric]

    def _is_numeric(self, column: Iterable[str]) -> bool:
        gaps = {cell for cell in self._missing if not is_number_like(cell)}
        are_numbers = [is_number_like(cell) for cell in column if cell not in gaps]
        return 2 * sum(are_numbers) >= max(1, len(are_numbers))

    def _n_texts(self, cells: Iterable[str]) -> int:
        return sum(cell not in self._missing and not is_number_like(cell) for cell in cells)


def _first_row_is_names(
    line: int, top: tuple[str, list[str]], below: list[tuple[str, list[str]]]
) -> bool:
    """Judge a first row of numbers. Each row is given as its first cell and its other values."""
    corner, values = top
    names = [name for name, _ in below]
    is_named = bool(corner) and not is_number_like(corner)
    if is_named and names and stem(corner) == stem(names[0]):
        return False
    has_text_names = bool(names) and not any(map(is_number_like, names)) and any(names)
    if not corner and _are_distinct(values) and (has_text_names or _count_up(names)):
        return True
    stands_out = _are_whole(values) and _are_fractions([v for _, row in below for v in row])
    if stands_out and (_count_up(values) or _count_up([corner, *values])):
        return True
    breaks_series = is_named and len(names) > 1 and len(set(map(stem, names))) == 1
    is_plausible = _are_distinct(values) and (_are_whole(values) or _are_sorted(values))
    if stands_out or breaks_series or is_plausible or (has_text_names and not is_named):
        raise InputError(
            f"Line {line} ({listing([corner, *values[:3]])}, ...) may be the names of the columns "
            f"or data: pass {option('header', True)} or {option('header', False)}."
        )
    return False


def _first_column_is_names(titles: list[str], column: list[str], others: list[str]) -> bool:
    """Judge the first column by its title and the next, its cells, and the values beside it."""
    numbers = [cell for cell in column if is_number_like(cell)]
    if 2 * len(numbers) < len(column) or (titles and (not titles[0] or is_identifier(titles[0]))):
        return True
    if not _are_whole(numbers) or (titles and stem(titles[0]) == stem(titles[1])):
        return False
    if _count_up(column) and (titles or _are_fractions(others)):
        return True
    if _are_distinct(column) or _are_fractions(others):
        raise InputError(
            f"The first column ({listing([*titles[:1], *column[:3]])}, ...) may be the names of "
            f"the rows or data: pass {option('row_names', True)} or "
            f"{option('row_names', False)}. If it holds group labels, name it in groups."
        )
    return False


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def _are_whole(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"-?\d+", cell) for cell in cells)


def _are_fractions(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if is_number_like(cell)]
    return 2 * sum(not _are_whole([cell]) for cell in numbers) > len(numbers)


def _count_up(cells: list[str]) -> bool:
    return len(cells) >= _CONVINCING and is_counting(cells)


def _are_sorted(cells: list[str]) -> bool:
    """Tell whether the cells rise or fall throughout, as wavelengths and times do."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len(cells) > _CONVINCING and len({a < b for a, b in pairwise(numbers)}) == 1
