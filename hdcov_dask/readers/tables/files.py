"""ReadOptions a table's file, local or remote, and its rows of text."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, cast

import fsspec

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions
from hdcov_dask.core.storage import StrPath
from hdcov_dask.readers.tables.rows import Row
from hdcov_dask.readers.tables.text import TextRows
from hdcov_dask.readers.tables.workbook import sheet_rows

_NAME = re.compile(r"\.((csv|tsv|tab|txt|dat|gct)(\.(gz|bz2|xz))?|parquet|pq|xls[xm]?)$", re.I)


def is_table(path: StrPath) -> bool:
    """Tell by its name whether a file is a table."""
    name = os.fspath(path)
    return bool(_NAME.search(name.partition("?")[0] if "://" in name else name))


@dataclass(frozen=True)
class TableFile:
    """An open, decompressed file. Its first bytes tell its kind, as names often lie."""

    stream: IO[bytes]
    kind: Literal["text", "xlsx", "parquet"]

    def rows(self, options: TableOptions) -> tuple[Iterator[Row], TextRows | None]:
        """Return the rows that are not blank, and their reader if the file is text."""
        if self.kind == "parquet":
            raise InputError("Parquet is not read here: save it as CSV.")
        text = TextRows(self.stream, options) if self.kind == "text" else None
        rows = sheet_rows(self.stream, options) if text is None else iter(text)
        return (row for row in rows if not row.is_blank()), text


@contextmanager
def open_table(
    path: StrPath, storage_options: Mapping[str, Any] | None = None
) -> Iterator[TableFile]:
    """Open a file, and put its name before every complaint that is raised while it is read."""
    name = os.fspath(path)
    try:
        with _open(name, storage_options) as raw, _decompressed(raw) as stream:
            yield TableFile(stream, _kind(stream))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(
            f"{name} is damaged or cut short ({error}): copy or download it again."
        ) from error
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist: check the path.") from error
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


def _open(name: str, storage_options: Mapping[str, Any] | None) -> IO[bytes]:
    if "://" not in name:
        return Path(name).expanduser().open("rb")
    try:
        filesystem, path = fsspec.url_to_fs(name, **(storage_options or {}))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open this kind of URL: {error}") from error
    return cast(IO[bytes], filesystem.open(path, "rb"))


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(8)
    stream.seek(0)
    return start


def _decompressed(raw: IO[bytes]) -> IO[bytes]:
    start = _start(raw)
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(raw))
    if re.match(rb"BZh\d1AY", start):
        return bz2.open(raw)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(raw)
    return raw


def _kind(stream: IO[bytes]) -> Literal["text", "xlsx", "parquet"]:
    start = _start(stream)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or an encrypted workbook: save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    # A text file may start with the gene PAR1, but not with a control character after it.
    return "parquet" if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", start) else "text"
