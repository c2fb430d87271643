"""Files that describe the samples: their names and group labels, or a whole sample sheet."""

import os
from collections.abc import Hashable, Mapping
from itertools import dropwhile, zip_longest
from typing import Any

import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import Sheet, TableOptions
from hdcov_dask.core.samples import label_text
from hdcov_dask.core.storage import StrPath
from hdcov_dask.readers.tables.files import Row, is_parquet, open_table, peel, read_content
from hdcov_dask.readers.tables.frames import parquet_frame
from hdcov_dask.readers.tables.names import (
    MISSING_LABELS,
    is_grouping,
    is_identifier,
    is_number_like,
    is_plain_number,
    plain_digits,
    untitled,
)

_Lines = dict[int, list[str]]
_FORM = "A labels file has a column of sample names and a column of labels"


def read_labels(path: StrPath) -> Mapping[str, Hashable]:
    """Read a table of sample names and their labels, with or without a header."""
    with open_table(path) as stream:
        rows, _ = peel(read_content(stream, TableOptions()).blocks)
        below_titles = dropwhile(lambda row: sum(map(bool, row.glance)) < 2, rows)
        lines = {row.line: row.glance for row in below_titles if not row.is_bare_comment()}
        header = _take_header(lines)
        name_column, label_column = _columns(header, lines)
        labels: dict[str, str] = {}
        for line, cells in lines.items():
            name, label = cells[name_column], cells[label_column]
            label = "" if label in MISSING_LABELS else label
            if labels.setdefault(name, label) != label:
                raise InputError(
                    f"Line {line} gives {name!r} the label {label!r}, but an earlier line gave "
                    f"it {labels[name]!r}: keep one."
                )
        return labels


def sheet_table(sheet: Sheet) -> pd.DataFrame:
    """Return a sample sheet with distinct titles of text. An index with a title is a column too."""
    if isinstance(sheet, str | os.PathLike):
        table = read_sheet(sheet)
    elif isinstance(sheet, pd.DataFrame | pd.Series):
        table = pd.DataFrame(sheet)
    elif isinstance(sheet, Mapping):
        try:
            table = pd.DataFrame({title: _column(own) for title, own in sheet.items()})
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The columns of design make no table ({error}): give each one value a sample. "
                "Labels alone can be passed as groups."
            ) from None
    else:
        raise InputError(
            "design must be a sample sheet: a DataFrame, a mapping of columns, or a file. Got a "
            f"{type(sheet).__name__}; labels alone can be passed as groups."
        )
    if not len(table):
        raise InputError("The sheet has no rows: give it one for each sample.")
    table = table.set_axis([*map(label_text, table.columns)], axis=1)
    if (twice := table.columns[table.columns.duplicated()]).size:
        raise InputError(f"The sheet has two columns titled {listing(twice)}: rename one.")
    for level, title in enumerate(table.index.names):
        if title is not None and label_text(title) not in table:
            table[label_text(title)] = table.index.get_level_values(level)
    return table


def _column(values: Any) -> Any:
    """Keep the names that a DataArray has for its values."""
    if isinstance(values, xr.DataArray):
        return values.to_series() if values.indexes else values.to_numpy()
    return values


def read_sheet(path: StrPath) -> pd.DataFrame:
    """Read a table with a header. Parquet has its types, and the rest the attribute "is_text"."""
    with open_table(path) as stream:
        if is_parquet(stream):
            return parquet_frame(stream)
        content = read_content(stream, TableOptions(), holds_text=True)
        rows = _without_notes([row for row in peel(content.blocks)[0] if not row.is_bare_comment()])
        if len(rows) < 2:
            raise InputError("A sample sheet has a row of titles, and below it a row a sample.")
        header, *body = rows[_header_position(rows) :]
        width = max(row.extent for row in (header, *body))
        titles = [""] * _lacks_corner(header, body) + header.cells(width)
        for row in body:
            if row.extent > len(titles) or (content.delimiter and row.width < header.extent):
                raise InputError(
                    f"Line {row.line} ({row.glance[0][:40]!r}) has {row.width} cells, but the "
                    f"titles on line {header.line} are {len(titles)}: mend the one that is wrong."
                )
    cells = [[*row.cells(len(titles)), *[""] * len(titles)][: len(titles)] for row in body]
    table = pd.DataFrame(cells, dtype=object)
    table = table.where(~table.isin(MISSING_LABELS), None)
    table.columns = pd.Index([title or untitled(at) for at, title in enumerate(titles)])
    table = table.loc[:, table.notna().any().to_numpy() | [*map(bool, titles)]]
    table.attrs["is_text"] = True
    return table


def typed(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Read a column of a file as numbers, if all its cells are and its marks leave no doubt."""
    cells = column.dropna().map(plain_digits).astype(object)
    readings = []
    for point, group in (".,", ",."):
        is_grouped = cells.str.fullmatch(rf"[-+]?[1-9]\d?\d?([{group}' ]\d{{3}})+([{point}]\d*)?")
        bare = cells.mask(
            is_grouped.astype(bool), cells.str.replace(f"[{group}' ]", "", regex=True)
        )
        if all(is_plain_number(cell) and group not in cell for cell in bare):
            readings.append(pd.to_numeric(bare.str.replace(",", ".")).reindex(column.index))
    # 1.234 is a fraction, but 1,234 may be either, and a formula says that it takes it as text.
    if not readings or (readings[1:] and cells.str.contains(",").any()):
        return column.str.replace("\N{NO-BREAK SPACE}", " ")
    return readings[0]


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the rows of one cell above a table of several columns, and those set apart below it."""
    wide = [at for at, row in enumerate(rows) if row.extent > 1]
    if len(wide) < 2:
        return rows
    gaps = (at for at in range(wide[-1] + 1, len(rows)) if rows[at].line > rows[at - 1].line + 1)
    return rows[wide[0] : next(gaps, None)]


def _header_position(rows: list[Row]) -> int:
    """Find the first row that has a title for each well-filled column, but for the rows' names."""
    last = [row for row in rows[len(rows) // 2 :] if row.extent > 1] or rows
    columns = enumerate(zip_longest(*(row.glance for row in last), fillvalue=""))
    used = [j for j, column in columns if 2 * sum(map(bool, column)) > len(last)]
    n_filled = [sum(map(bool, row.glance)) for row in rows]
    for at, row in enumerate(rows[:-1]):
        if _lacks_corner(row, rows[at + 1 :]):
            return at
        if all(j < len(row.glance) and row.glance[j] for j in used[1:] or used):
            # A row of data is the first that is full where a column has no title.
            is_data = _resembles(row, rows[at + 1 :])
            return at - 1 if is_data and at and 2 * n_filled[at - 1] >= len(used) else at
    return 0


def _resembles(row: Row, below: list[Row]) -> bool:
    """Tell whether a row has a cell as those below have it: the same text, or also a number."""
    return any(
        cell and (cell == other or (is_number_like(cell) and is_number_like(other)))
        for own in below[:200]
        for cell, other in zip(row.glance, own.glance, strict=False)
    )


def _lacks_corner(header: Row, body: list[Row]) -> bool:
    """R gives the rows' names no title, and so writes a header that is one cell short."""
    first, *others = body
    is_short = all(row.width == header.width + 1 for row in body[:2])
    if not is_short or first.line > header.line + 1 or all(r.extent < first.width for r in body):
        return False
    has_numbers = any(is_number_like(cell) for row in others[:1] for cell in row.glance[1:])
    return not has_numbers or _resembles(first, others)


def _take_header(lines: _Lines) -> list[str]:
    """Remove the header, and any notes above it. Without one, the titles are empty."""
    width = len(next(reversed(lines.values()), []))
    top = next((line for line, cells in lines.items() if len(cells) >= width - 1), 0)
    # "treatment" may be a title or a label, but only a label comes again.
    words = [cell for cell in lines.get(top, []) if is_identifier(cell) or is_grouping(cell)]
    recurs = any(word in cells for word in words for n, cells in lines.items() if n != top)
    header: list[str] = []
    if top and (len(lines[top]) < width or not lines[top][0] or (words and not recurs)):
        header = lines[top]
        for line in [line for line in lines if line <= top]:
            del lines[line]
    if not lines:
        raise InputError(f"There are no labels in it. {_FORM}.")
    for line, cells in lines.items():
        if len(cells) != width:
            raise InputError(
                f"Line {line} ({cells[0][:40]!r}) has {len(cells)} cells, but the last line has "
                f"{width}: mend the one that is wrong. {_FORM}."
            )
    # R writes no title above the names of the rows.
    return ([""] * (width - len(header)) + header)[:width]


def _columns(header: list[str], lines: _Lines) -> tuple[int, int]:
    """Choose the column of names and the column of labels."""
    columns = dict(enumerate(zip(*lines.values(), strict=True)))
    filled = [j for j, column in columns.items() if any(column) or header[j]]
    name_column = min(
        filled,
        key=lambda j: (
            is_grouping(header[j]),
            not is_identifier(header[j]),
            len(set(columns[j])) < len(lines),
        ),
    )
    others = [j for j in filled if j != name_column]
    for narrowed in (
        others,
        [j for j in others if header[j].lower() == "group"],
        [j for j in others if len(set(columns[j])) < len(lines)],
    ):
        if len(narrowed) == 1:
            return name_column, narrowed[0]
    if not others:
        raise InputError(f"There is one column in it. {_FORM}.")
    if not any(header) and all(columns[j].count(columns[j][0]) == 1 for j in filled):
        header = [column[0] for column in columns.values()]  # titles of no known kind
    raise InputError(
        f"The labels may be in any of the columns {listing(header[j] or j + 1 for j in others)}: "
        "give the right one the title 'group', or pass the file as design (--design) and that "
        "column's title as groups."
    )
