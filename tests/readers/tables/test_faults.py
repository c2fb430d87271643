"""Cut files, failing servers and missing packages give the right error, never a wrong table."""

import bz2
import gzip
import io
import lzma
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from hdcov_dask.core.errors import InputError, MissingPackageError
from hdcov_dask.readers.tables import read_labels
from tests.readers.tables.test_formats import gct, geo
from tests.tables import assert_is_the_matrix, frame, read, tall, write

TEXT = frame().to_csv(lineterminator="\n").encode()


def saved(method):
    buffer = io.BytesIO()
    getattr(frame(), method)(buffer)
    return buffer.getvalue()


WHOLE = {
    "gz": lambda: gzip.compress(TEXT),
    "bz2": lambda: bz2.compress(TEXT),
    "xz": lambda: lzma.compress(TEXT),
    "xlsx": lambda: saved("to_excel"),
    "Parquet": lambda: saved("to_parquet"),
    "GCT": lambda: gct().encode(),
    "GEO": lambda: geo().encode(),
}


@pytest.mark.parametrize("form", WHOLE)
def test_a_file_cut_at_any_byte_is_refused_or_right(tmp_path, form):
    content = WHOLE[form]()
    size = len(content)
    assert_is_the_matrix(read(write(tmp_path, content)))
    cuts = {*range(30), *range(size - 30, size), *np.random.default_rng(0).integers(size, size=150)}
    if form == "GCT":  # nothing marks the end of its last cell
        cuts -= {*range(content.rindex(b"\t") + 1, size - 1)}
    for cut in sorted(cuts):
        try:
            table = read(write(tmp_path, content[:cut]))
        except InputError:
            continue
        assert_is_the_matrix(table)


@pytest.mark.parametrize("table", [frame(), tall()], ids=["wide", "tall"])
def test_text_cut_before_the_last_cell_of_a_row_is_refused(tmp_path, table):
    content = table.to_csv(lineterminator="\n")
    for cut in range(1, len(content)):
        if content[cut - 1] != "\n" and "," in content[cut:].partition("\n")[0]:
            with pytest.raises(InputError):
                read(write(tmp_path, content[:cut]), sample_dim="rows")


def test_text_cut_within_quotation_marks_is_refused(tmp_path):
    content = frame().astype(str).to_csv(quoting=1).rstrip()
    with pytest.raises(InputError, match=r"Line 9 opens a quotation mark .* end of the file"):
        read(write(tmp_path, content[:-3]))


class Handler(BaseHTTPRequestHandler):
    """Knows no ranges. The first part of the path is a status, or says how to misbehave."""

    def do_GET(self):
        how = self.path.split("/")[1]
        if how == "hang-up":
            return
        body = saved("to_parquet") if self.path.endswith(".parquet") else TEXT
        self.send_response(int(how) if how.isdigit() else 200)
        if how != "no-length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: body.index(b"S-7")] if how == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


@pytest.mark.parametrize("path", ["200/a.csv", "200/a.parquet", "no-length/a.csv"])
def test_a_server_needs_no_ranges(server, path):
    assert_is_the_matrix(read(f"{server}/{path}"))


@pytest.mark.parametrize("chain", ["", "zip://a.csv::"])
@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("404", "does not exist"),
        ("403", "Cannot read .*: 403"),
        ("500", "Cannot read .*: 500"),
        ("hang-up", "Cannot read .*: Server disconnected"),
    ],
)
def test_only_an_absent_file_is_called_absent(server, chain, how, message):
    with pytest.raises(InputError, match=message):
        read(f"{chain}{server}/{how}/a.csv")


def test_a_transfer_that_breaks_off_between_rows_is_refused(server):
    with pytest.raises(InputError, match=r"Cannot read .*not completed"):
        read(f"{server}/cut/a.csv")


def test_an_absent_temporary_folder_is_not_blamed_on_the_table(tmp_path, monkeypatch, server):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    for path in (write(tmp_path, TEXT), f"{server}/200/a.csv"):
        with pytest.raises(InputError, match="set TMPDIR"):
            read(path)


def test_a_missing_package_keeps_its_kind_of_error(tmp_path, monkeypatch, server):
    book = write(tmp_path, saved("to_excel"), "book.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(MissingPackageError, match="'xlsx' extra"):
        read(book)
    with pytest.raises(MissingPackageError, match="'xlsx' extra"):
        read_labels(book)
    with pytest.raises(MissingPackageError, match="'xlsx' extra"):
        read(write(tmp_path, TEXT), groups=book)
    with pytest.raises(MissingPackageError, match="aiohttp"):
        read(f"{server}/200/a.csv")
