"""From a path to rows of cells: fetch, decompress, decode and split.

Text and worksheets both become a stream of `Block`s, each one string however many cells it has.
Only the few rows that need a closer look are made into a `Row`.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import fsspec
import numpy as np

from hdcov_dask.core.errors import InputError, MissingPackageError, import_extra, listing
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.core.storage import StrPath
from hdcov_dask.readers.tables.names import is_number_like

Block: TypeAlias = tuple[int, str]
"""The number of a line, and the rows from there on: cells joined by `SEP`, and rows by newlines.

A line break within a cell is a carriage return, and its row is a block of its own.
"""

SEP = "\0"

GLANCE = 256
"""How many cells of a row are looked at to tell what kind of row it is."""

PIECE = 2**17
"""Text is handled in pieces of about this many characters, whatever the length of its lines."""

_NAME = re.compile(
    r"\.((csv|tsv|tab|txt|dat|gct|t?raw)(\.(gz|bz2|xz))?|parquet|pq|xls[xm]?)$", re.I
)
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*")
_LONGEST_CELL, _LINE_START = 2**17, 16 * GLANCE


class Row:
    """A row's text and first cells, the number of its cells, and how far they are filled."""

    def __init__(self, line: int, text: str) -> None:
        self.line, self.text, self.width = line, text, text.count(SEP) + 1
        self.glance = self.cells(GLANCE)
        self.extent, end = self.width, len(text)
        while self.extent and not text[(start := text.rfind(SEP, 0, end)) + 1 : end].strip():
            self.extent, end = self.extent - 1, start

    def cells(self, n: int) -> list[str]:
        return [cell.strip() for cell in self.text.replace("\r", "\n").split(SEP, n)[:n]]

    def is_comment(self) -> bool:
        """Tell a remark from a row of data whose name happens to start like one."""
        is_marked = self.glance[0].startswith(("#", "!", "```"))
        return is_marked and 2 * sum(map(is_number_like, self.glance)) < len(self.glance)

    def is_bare_comment(self) -> bool:
        return self.extent == 1 and self.is_comment()


def single_rows(blocks: Iterable[Block]) -> Iterator[Block]:
    """Make a block of each row."""
    return chain.from_iterable(enumerate(text.split("\n"), line) for line, text in blocks)


def peel(blocks: Iterator[Block]) -> tuple[Iterator[Row], Iterator[Block]]:
    """Return the rows that are not blank, to take some of, and then the blocks that are left."""
    waiting: deque[Block] = deque()

    def rows() -> Iterator[Row]:
        for block in blocks:
            waiting.extend(single_rows([block]))
            while waiting:
                if (row := Row(*waiting.popleft())).extent:
                    yield row

    return rows(), chain(waiting, blocks)


def count_newlines(text: str) -> int:
    """Count as `str.count` does, at four times its speed."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


class Content(NamedTuple):
    """A file's rows, and how its text is read. `legacy_lines` grows as they are."""

    blocks: Iterator[Block]
    delimiter: str | None
    legacy_lines: list[int]


def is_table(path: StrPath) -> bool:
    """Tell by its name whether a file is a table."""
    name = os.fspath(path)
    return bool(_NAME.search(name.partition("?")[0] if "://" in name else name))


@contextmanager
def open_table(
    path: StrPath, storage_options: Mapping[str, Any] | None = None
) -> Iterator[IO[bytes]]:
    """Open a file, and put its name before every complaint that is raised while it is read."""
    name = os.fspath(path)
    try:
        with ExitStack() as stack:
            local = Path(name)
            if "://" in name:
                with needing_room():
                    local = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
                _download(name, local, dict(storage_options or {}))
            stream: IO[bytes] = stack.enter_context(local.expanduser().open("rb"))
            for magic, compression in _COMPRESSIONS.items():
                if re.match(magic, _start(stream)):
                    stream = stack.enter_context(compression.open(stream))
            yield stream
    except InputError as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(
            f"{name} is damaged or cut short ({error}): copy or download it again."
        ) from error
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist: check the path.") from error
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


@contextmanager
def needing_room() -> Iterator[None]:
    """Blame the temporary folder, and not the table, for a failure to write there."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep the numbers in {tempfile.gettempdir()} ({error.strerror}): set TMPDIR "
            "to a folder with room for 8 bytes a cell."
        ) from error


def _download(url: str, target: Path, settings: dict[str, Any]) -> None:
    """Copy a remote file in one go, which needs no Range requests of its server."""
    try:
        if url.startswith(("http://", "https://")):
            import aiohttp

            # Limit the silences, not the whole transfer as aiohttp would.
            patience = aiohttp.ClientTimeout(sock_connect=30, sock_read=300)
            settings["client_kwargs"] = {"timeout": patience, **settings.get("client_kwargs", {})}
        filesystem, path = fsspec.url_to_fs(url, **settings)
        filesystem.get_file(path, str(target))
    except ImportError as error:
        raise MissingPackageError(f"Cannot open this kind of URL: {error}") from error
    except Exception as error:  # each file system has errors of its own, and few are OSErrors
        if type(error) is ValueError:
            raise InputError(f"Cannot open this kind of URL: {error}") from error
        # fsspec may report any failure of an HTTP request as a file that is not found.
        is_http = type(error.__cause__).__module__.startswith("aiohttp")
        failure = error.__cause__ if is_http and isinstance(error, FileNotFoundError) else error
        if isinstance(failure, FileNotFoundError) or getattr(failure, "status", None) == 404:
            raise FileNotFoundError from error
        raise OSError(str(failure) or type(failure).__name__) from error


def _start(stream: IO[bytes]) -> bytes:
    """Return the first bytes. They tell the kind of a file, as names often lie."""
    start = stream.read(16)
    stream.seek(0)
    return start


def is_parquet(stream: IO[bytes]) -> bool:
    """A text file may start with the gene PAR1, but not with a control character after it."""
    return bool(re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", _start(stream)))


def read_content(stream: IO[bytes], options: TableOptions, *, holds_text: bool = False) -> Content:
    """Start to read a workbook or delimited text, which holds mostly numbers unless so told."""
    if is_parquet(stream):
        raise InputError("Parquet is not read here: save it as CSV.")
    if _start(stream).startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or an encrypted workbook: save it as .xlsx or CSV.")
    if _start(stream).startswith(b"PK\x03\x04"):
        return Content(_sheet_rows(stream, options, holds_text), None, [])
    encoding, skip = options.encoding or _marked_encoding(_start(stream)), options.skip_rows
    starts = _line_starts(_decoded(stream, encoding, skip, []))
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', starts[0] if starts else ""):  # as Excel writes
        skip += 1
    detect = _steadiest_delimiter if holds_text else _likeliest_delimiter
    delimiter = options.delimiter or (hint[1] if hint else detect(starts))
    legacy_lines: list[int] = []
    pieces = _decoded(stream, encoding, skip, legacy_lines)
    return Content(_split(pieces, delimiter, skip + 1), delimiter, legacy_lines)


# Text


def _marked_encoding(start: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, and UTF-16 also by its zero bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.fullmatch(rb"([^\0]\0){8}", start):
        return "utf-16-le"
    return "utf-16-be" if re.fullmatch(rb"(\0[^\0]){8}", start) else None


def _decoded(
    stream: IO[bytes], encoding: str | None, skip: int, legacy_lines: list[int]
) -> Iterator[str]:
    """Yield the text below the skipped lines in pieces, with every line end as a newline."""
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding or "utf-8", None if encoding else "surrogateescape")
    n_lines = 0
    try:
        n_lines = sum(1 for _ in islice(text, skip))
        while piece := text.read(PIECE) + text.readline(PIECE):
            if SEP in piece:
                line = n_lines + 1 + piece.partition(SEP)[0].count("\n")
                raise InputError(
                    f"Line {line} holds a NUL character: the file is damaged, is not text, or "
                    f"needs its encoding named, as in {option('encoding', 'utf-16-le')}."
                )
            if not piece.isascii():
                piece = _mended(piece.replace("\ufeff", ""), n_lines + 1, legacy_lines)
            n_lines += count_newlines(piece)
            yield piece
    except UnicodeError as error:
        raise InputError(
            f"The text after line {n_lines} is not {encoding}: the file is damaged, or needs "
            f"another encoding, as in {option('encoding', 'cp1252')}."
        ) from error
    finally:
        if not stream.closed:
            text.detach()


def _mended(piece: str, first_line: int, legacy_lines: list[int]) -> str:
    """Read the lines that are not UTF-8 as Windows-1252, and note the last.

    Code pages agree on digits and delimiters, so the wrong one can only garble names.
    """
    with suppress(UnicodeError):
        piece.encode()  # fails for what was not decoded
        return piece
    lines = piece.split("\n")
    for i, line in enumerate(lines):
        if re.search("[\udc80-\udcff]", line):
            lines[i] = line.encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")
            legacy_lines[:] = [first_line + i]
    return "\n".join(lines)


def _line_starts(pieces: Iterator[str]) -> list[str]:
    """Return the start of the first lines that are not empty."""
    starts = [""]
    for n_pieces, piece in enumerate(pieces):
        first, *others = (line[:_LINE_START] for line in piece.split("\n"))
        starts[-1:] = [(starts[-1] + first)[:_LINE_START], *others]
        if len(starts) > (500 if n_pieces < 20 else 4):
            break
    return [start for start in starts[:500] if start.strip()]


def _likeliest_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that sets most numbers apart, or else the first to split most lines.

    csv.Sniffer counts characters, and so takes a decimal comma for the delimiter.
    """
    lines = [line for line in lines if not line.startswith(("#", "!", '"#'))] or lines

    def rows_of(some: list[str], delimiter: str) -> list[list[str]]:
        return [
            next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
            for line in some
        ]

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = rows_of(lines[-40:], delimiter)
        split = [row for row in rows if len(row) > 1]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for row in split for cell in row)
        # Spaces also occur in names and titles, and there they set few numbers apart.
        if delimiter == " " and 2 * numbers <= sum(map(len, split)):
            numbers = 0
        return numbers, 2 * len(split) > len(rows)

    def evenness(delimiter: str) -> int:
        whole = [line for line in lines[:60] if len(line) < _LINE_START]
        widths = Counter(len(row) for row in rows_of(whole, delimiter) if row[1:])
        return max((n + bool(widths[width - 1]) for width, n in widths.items()), default=0)

    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    ranked = sorted(merits, key=merits.__getitem__, reverse=True)
    # Lists within cells may hold more numbers than the table, but they split the lines unevenly.
    rivals = [own for own in ranked[1:] if merits[own][0] >= len(lines[-40:])]
    return max([ranked[0], *rivals], key=evenness) if rivals else ranked[0]


def _steadiest_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that splits most lines into one number of cells."""

    def merit(delimiter: str) -> float:
        stripped = (line.strip(" ") for line in lines)
        rows = [*csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)]
        n_even = max(Counter(len(row) for row in rows if row[1:]).values(), default=0)
        if delimiter != " ":
            return n_even
        # Labels of two words below a title of one are no table of R's, whose rows have names.
        has_names = len({row[0] for row in rows if row}) == len(rows)
        return n_even / 1.5 if n_even == len(rows) or (has_names and 2 * n_even > len(rows)) else 0

    lines = [line for line in lines if not line.startswith("#")] or lines
    return max("\t;,| ", key=merit)


def _split(pieces: Iterator[str], delimiter: str, line: int) -> Iterator[Block]:
    """Turn pieces of text into rows. A space as the delimiter stands for any run of blanks."""
    rest, unfinished = "", [""]
    for piece in chain(pieces, ["\n"]):
        text, rest = _unquoted(rest + piece, delimiter)
        whole, newline, begun = text.rpartition("\n")
        if newline:
            whole, unfinished = "".join([*unfinished, whole]), []
            if "\r" in whole or (delimiter == " " and "#" in whole):
                for row in whole.split("\n"):
                    _check_breaks(row, delimiter, line)
                    # Split at its spaces, a remark could pass for a header or a row.
                    if delimiter != " " or row.partition(SEP)[0] != "#":
                        yield line, row
                    line += 1 + row.count("\r")
            else:
                yield line, whole
                line += 1 + count_newlines(whole)
        unfinished.append(begun)
        if len(rest) > _LONGEST_CELL:
            raise InputError(
                f"Line {line} cannot be split into cells (a cell is too long): close its "
                f"quotation mark, or name the delimiter, as in {option('delimiter', ';')}."
            )
    if rest:
        raise _runaway(rest[1:-1].replace('""', '"'), line, line + rest.rstrip("\n").count("\n"))


def _unquoted(text: str, delimiter: str) -> tuple[str, str]:
    """Put `SEP` between whole cells, and return them and the text of an unfinished one.

    As for the csv module, a quotation mark counts only at the start of a cell.
    """
    if delimiter == " ":
        text = text.replace("\t", " ").lstrip(" ")
    cut = max(text.rfind("\n"), text.rstrip(" ").rfind(delimiter)) + 1
    parts, rest = [text[:cut]], text[cut:]
    if '"' in text:
        other = rf"[^{re.escape(delimiter)}\n]"
        # A pattern that starts with a literal character is found many times faster.
        is_padded = delimiter != " " and ' "' in text
        opening = rf'(?<!{other}) *"' if is_padded else rf'"(?<!{other}")'
        parts = re.split(rf'{opening}((?:[^"]++|"")*+)(?:"|\Z)', parts[0])
        if len(parts) > 1 and not parts[-1]:
            parts, rest = parts[:-2], f'"{parts[-2]}{rest}'
    bare = "\r".join(parts[::2])
    if delimiter == " ":
        while "  " in bare:
            bare = bare.replace("  ", " ")
        bare = bare.replace(" \n", "\n").replace("\n ", "\n")
    parts[::2] = bare.replace(delimiter, SEP).split("\r", len(parts) // 2)
    if quoted := parts[1::2]:
        parts[1::2] = SEP.join(quoted).replace('""', '"').replace("\n", "\r").split(SEP)
    return "".join(parts), rest


def _check_breaks(row: str, delimiter: str, line: int) -> None:
    """Allow a line break in a name, but not a stray quotation mark that swallows rows."""
    cells = row.replace("\r", "\n").split(SEP)
    for cell in cells:
        if "\n" in cell and cell.count(delimiter) >= max(1, len(cells) - 2):
            raise _runaway(cell, line, line + row.count("\r"))


def _runaway(cell: str, first: int, last: int) -> InputError:
    end = f"line {last}" if last > first else "the end of the file"
    return InputError(
        f"Line {first} opens a quotation mark that runs on to {end}, at {cell[:30]!r}: close or "
        "remove it."
    )


# Workbooks


def _sheet_rows(stream: IO[bytes], options: TableOptions, holds_text: bool) -> Iterator[Block]:
    """Yield the rows of the chosen sheet. Formulas give the value that was last computed."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        n_gaps = 0
        sheet = _only_sheet(book) if holds_text else _chosen_sheet(book, options.sheet)
        numbered = enumerate(_values(sheet), start=1)
        for line, values in islice(numbered, options.skip_rows, None):
            text = SEP.join(_as_text(value, options) for value in values).rstrip(SEP)
            text = text.replace("\n", "\r")
            # A sheet does not store the empty cells at the end of a row.
            n_gaps = max(n_gaps, text.count(SEP))
            yield line, text + SEP * (n_gaps - text.count(SEP))
    except InputError:
        raise
    except (zipfile.BadZipFile, LookupError, SyntaxError, TypeError, ValueError) as error:
        # openpyxl passes on whatever its zip and XML parsers raise.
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


def _only_sheet(book: Any) -> Any:
    """Return the one sheet that holds more than notes."""
    tables = [
        sheet
        for sheet in book.worksheets
        if sum(len(row) - row.count(None) > 1 for row in islice(_values(sheet), 200)) > 2
    ]
    if len(tables) > 1:
        raise InputError(
            f"The sheets {listing(sheet.title for sheet in tables)} all hold tables: save the "
            "right one as CSV, or pass pandas.read_excel(path, sheet_name=...)."
        )
    return (tables or book.worksheets)[0]


def _has_numbers(sheet: Any) -> bool:
    """Tell a sheet that may be the matrix from one of notes."""
    counts = (sum(is_number_like(str(v)) for v in row[:GLANCE]) for row in _values(sheet))
    return sum(count > 1 for count in islice(counts, 200)) > 1


def _as_text(value: object, options: TableOptions) -> str:
    # A number is written so that the options, which are meant for text, read it back exactly.
    if isinstance(value, float) and (options.decimal == "," or options.thousands == "."):
        return str(value).replace(".", ",")
    return "" if value is None else str(value).strip()
