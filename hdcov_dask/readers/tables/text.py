"""Delimited text as rows: its encoding, its delimiter, and lines of any length."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.readers.tables.rows import GLANCE, PackedCells, Row

PIECE = 2**16
"""A longer line than this many characters is read in pieces."""

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_UNDECODED = re.compile("[\udc80-\udcff]")
# The mark of UTF-32 starts with that of UTF-16, and so comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TextRows:
    """The rows of a text file.

    Attributes
    ----------
    delimiter
        The character between cells. A space stands for any run of spaces and tabs.
    last_legacy_line
        The last line so far that was not UTF-8 and was read as Windows-1252, or 0.
    """

    def __init__(self, stream: IO[bytes], options: TableOptions) -> None:
        self._stream, self._skip = stream, options.skip_rows
        self._encoding = options.encoding or _marked_encoding(stream)
        self._line, self._line_is_open = 0, False
        self.last_legacy_line = 0
        starts = self._line_starts()
        hint = _EXCEL_HINT.fullmatch(starts[0]) if starts else None
        self._skip += hint is not None
        self.delimiter = options.delimiter or (hint[1] if hint else _likeliest_delimiter(starts))

    def __iter__(self) -> Iterator[Row]:
        first_line, packed = self._skip + 1, PackedCells()
        try:
            for cells in csv.reader(self._feed(), delimiter=self.delimiter, skipinitialspace=True):
                if self._line_is_open:
                    packed.extend(cells[:-1])  # the piece ends in a delimiter, not an empty cell
                    continue
                if packed:
                    packed.extend(cells or [""])
                row = Row(first_line, packed or cells)
                if self._line > first_line:
                    self._check_quotes(row)
                # Split at its spaces, a remark could pass for a header or a row.
                if self.delimiter != " " or row.cell(0) != "#":
                    yield row
                first_line = self._line + 1
                if packed:
                    packed = PackedCells()
        except csv.Error as error:
            raise InputError(
                f"Line {first_line} cannot be split into cells ({error}): close its quotation "
                f"mark, or name the delimiter, as in {option('delimiter', ';')}."
            ) from error

    def _check_quotes(self, row: Row) -> None:
        """Allow a line break in a name, but not a stray quote that swallows rows."""
        for cell in row.cells:
            if "\n" in cell and cell.count(self.delimiter) >= max(1, row.width - 2):
                raise InputError(
                    f"Line {row.line} opens a quotation mark that runs on to line {self._line}, "
                    f"at {cell[:30]!r}: close or remove it."
                )

    def _feed(self) -> Iterator[str]:
        """Yield whole lines, and long lines in parts that each end in a delimiter."""
        rest = ""
        for piece in self._pieces():
            text, rest = rest + piece, ""
            if self.delimiter == " ":
                text = text.replace("\t", " ")
            if self._line_is_open:
                cut = (text.rstrip(" ") if self.delimiter == " " else text).rfind(self.delimiter)
                text, rest = text[: cut + 1], text[cut + 1 :]
                if len(rest) > csv.field_size_limit():
                    raise csv.Error("a cell is too long")
            elif self.delimiter == " ":
                text = text.rstrip() + "\n"
            if text:
                yield text

    def _pieces(self) -> Iterator[str]:
        """Decode the file from its start. Every line ends in a piece that ends in a newline."""
        self._stream.seek(0)
        self._line, self._line_is_open = 0, False
        errors = "strict" if self._encoding else "surrogateescape"
        text = io.TextIOWrapper(self._stream, self._encoding or "utf-8", errors)
        try:
            while piece := text.readline(PIECE):
                self._line += not self._line_is_open
                self._line_is_open = not piece.endswith("\n")
                if self._line > self._skip:
                    yield self._cleaned(piece)
            if self._line_is_open and self._line > self._skip:
                self._line_is_open = False
                yield "\n"
        except UnicodeError as error:
            raise InputError(
                f"The text after line {self._line} is not {self._encoding}: the file is damaged, "
                f"or needs another encoding, as in {option('encoding', 'cp1252')}."
            ) from error
        finally:
            if not self._stream.closed:
                text.detach()

    def _cleaned(self, piece: str) -> str:
        if "\0" in piece:
            raise InputError(
                f"Line {self._line} holds a NUL character: the file is damaged, is not text, or "
                f"needs its encoding named, as in {option('encoding', 'utf-16-le')}."
            )
        if piece.isascii():
            return piece
        piece = piece.replace("\ufeff", "")
        if self._encoding or not _UNDECODED.search(piece):
            return piece
        # Code pages agree on digits and delimiters, so the wrong one can only garble names.
        self.last_legacy_line = self._line
        return piece.encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")

    def _line_starts(self) -> list[str]:
        """Return the start of the first lines that are not empty."""
        starts: dict[int, str] = {}
        for piece in islice(self._pieces(), 500):
            if piece.strip():
                starts.setdefault(self._line, piece[: 16 * GLANCE])
        self.last_legacy_line = 0
        return list(starts.values())


def _marked_encoding(stream: IO[bytes]) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, and UTF-16 also by its zero bytes."""
    start = stream.read(16)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) == 16 and all(start[::2]) and not any(start[1::2]):
        return "utf-16-le"
    if len(start) == 16 and all(start[1::2]) and not any(start[::2]):
        return "utf-16-be"
    return None


def _likeliest_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that sets most numbers apart, or else the first to split most lines.

    csv.Sniffer counts characters, and so takes a decimal comma for the delimiter.
    """
    lines = [line for line in lines if not line.startswith(("#", "!", '"#'))] or lines

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [
            next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])
            for line in lines[-40:]
        ]
        split = [row for row in rows if len(row) > 1]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for row in split for cell in row)
        # Spaces also occur in names and titles, and there they set few numbers apart.
        if delimiter == " " and 2 * numbers <= sum(map(len, split)):
            numbers = 0
        splits_most = 2 * len(split) > len(rows)
        return numbers, splits_most

    return max(_DELIMITERS, key=merit)
