"""A worksheet as rows of text, so that it is laid out and checked as a text file is."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from hdcov_dask.core.errors import InputError, import_extra, listing
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.readers.tables.rows import GLANCE, Row, is_number_like

# openpyxl passes on whatever its zip and XML parsers raise.
_DAMAGE = (zipfile.BadZipFile, LookupError, SyntaxError, TypeError, ValueError)


def sheet_rows(stream: IO[bytes], options: TableOptions) -> Iterator[Row]:
    """Yield the rows of the chosen sheet. Formulas give the value that was last computed."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        width = 0
        numbered = enumerate(_values(_chosen_sheet(book, options.sheet)), start=1)
        for line, values in islice(numbered, options.skip_rows, None):
            cells = [_text(value, options) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            # A sheet does not store the empty cells at the end of a row.
            width = max(width, len(cells))
            yield Row(line, cells + [""] * (width - len(cells)))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"This is not a readable .xlsx workbook ({error}): save it again, or as CSV."
        ) from error


def _values(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    yield from sheet.iter_rows(values_only=True)


def _chosen_sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(f"There is no sheet {name!r}: choose {listing(sheets, 30)}.")
        return sheets[name]
    tables = [title for title, sheet in sheets.items() if _has_numbers(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"The sheets {listing(tables, 30)} all hold numbers: choose one, as in "
            f"{option('sheet', tables[0])}."
        )
    return sheets[tables[0]] if tables else book.worksheets[0]


def _has_numbers(sheet: Any) -> bool:
    """Tell a sheet that may be the matrix from one of notes."""
    counts = (sum(is_number_like(str(v)) for v in row[:GLANCE]) for row in _values(sheet))
    return sum(count > 1 for count in islice(counts, 200)) > 1


def _text(value: object, options: TableOptions) -> str:
    if isinstance(value, float):
        # Written so that the options, which are meant for cells of text, read it back exactly.
        if options.decimal == "," or options.thousands == ".":
            return repr(value).replace(".", ",")
        return repr(value)
    return "" if value is None else str(value).strip()
