"""What is written in any dialect reads back equal, and damaged text gives InputError alone."""

import csv
import gzip
import io
import re
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdcov_dask.core.errors import AssumptionWarning, InputError
from hdcov_dask.readers.tables import files, read_labels
from tests.tables import matrix, read, write

MANY = settings(max_examples=50)


@dataclass
class Written:
    values: np.ndarray
    row_names: list | None
    column_names: list | None
    rows: list
    delimiter: str
    decimal: str
    quoting: int
    line_end: str
    encoding: str
    title: list
    compress: bool

    def text(self):
        buffer = io.StringIO()
        dialect = {"delimiter": self.delimiter, "lineterminator": self.line_end}
        csv.writer(buffer, quoting=self.quoting, **dialect).writerows(self.rows)
        return "".join(line + self.line_end for line in self.title) + buffer.getvalue()

    def save(self, folder):
        content = self.text().encode(self.encoding)
        return write(folder, gzip.compress(content) if self.compress else content)


@st.composite
def names(draw, prefix, size, plain):
    if plain or draw(st.booleans()):
        tails = st.text("abXY-_.é ,;\"'|#", max_size=5)
        return [f"{prefix}{draw(tails)}{prefix}{i}" for i in range(size)]
    numbers = st.lists(st.integers(0, 9999), min_size=size, max_size=size, unique=True)
    return [str(number) for number in draw(numbers)]


@st.composite
def tables(draw, plain=True):
    """Draw a table. A plain one has names of text on both sides, and leaves little in doubt."""
    shape = draw(st.integers(4, 9)), draw(st.integers(4, 9))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    kind = draw(st.sampled_from(["full", "short", "counts", "wide range"]))
    values = {
        "full": rng.normal(size=shape),
        "short": rng.normal(6, 2, shape).round(2),
        "counts": rng.poisson(rng.choice([2, 500]), shape).astype(float),
        "wide range": rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, shape),
    }[kind]
    delimiter = draw(st.sampled_from(",;\t| "))
    decimal = draw(st.sampled_from(".,"))
    missing = draw(
        st.sampled_from(["NA", "NaN", "#N/A", "null", "n/a"] + [""] * (delimiter != " "))
    )
    for _ in range(draw(st.integers(0, 2))):
        values[rng.integers(shape[0]), rng.integers(shape[1])] = np.nan

    def spell(value):
        if np.isnan(value):
            return missing
        return str(int(value)) if kind == "counts" else repr(float(value)).replace(".", decimal)

    rows = [[spell(value) for value in row] for row in values]
    row_names = draw(names("r", shape[0], plain)) if plain or draw(st.booleans()) else None
    column_names = draw(names("c", shape[1], plain)) if plain or draw(st.booleans()) else None
    if row_names:
        rows = [[name, *row] for name, row in zip(row_names, rows, strict=True)]
    if column_names:
        corners = [[], ["id"], ["Messung"]] + [[""]] * (delimiter != " ")
        rows.insert(0, (draw(st.sampled_from(corners)) if row_names else []) + column_names)
    titles = [[], ["# Exported, by hand"], ["März", ""]] if column_names else [[]]
    return Written(
        values,
        row_names,
        column_names,
        rows,
        delimiter,
        decimal,
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        line_end=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        encoding=draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])),
        title=draw(st.sampled_from(titles)),
        compress=draw(st.booleans()),
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def assert_reads_back(table, written):
    np.testing.assert_array_equal(matrix(table), written.values)
    for dim, expected in [("sample", written.row_names), ("feature", written.column_names)]:
        found = list(table.data[dim].values) if dim in table.data.coords else None
        assert found == expected


@MANY
@given(tables())
def test_a_table_with_names_reads_back_without_options(folder, written):
    assert_reads_back(read(written.save(folder), sample_dim="rows"), written)


@MANY
@given(tables(plain=False))
def test_any_table_reads_back_once_its_names_are_declared(folder, written):
    declared = {"header": bool(written.column_names), "row_names": bool(written.row_names)}
    assert_reads_back(read(written.save(folder), sample_dim="rows", **declared), written)


@MANY
@given(tables(plain=False))
def test_a_doubtful_table_reads_back_or_names_the_option(folder, written):
    try:
        table = read(written.save(folder), sample_dim="rows")
    except InputError as error:
        message = str(error)
    else:
        return assert_reads_back(table, written)
    assert re.search("--(no-)?(header|row-names)", message)
    return None


@MANY
@given(tables(), st.integers(40, 90), st.integers(1, 25))
def test_the_sizes_of_pieces_tiles_and_chunks_change_nothing(folder, written, piece, cells):
    path = written.save(folder)
    known = {"delimiter": written.delimiter}  # detection sees only the first piece of a line
    with (
        mock.patch.object(files, "PIECE", piece),
        mock.patch("hdcov_dask.readers.tables.CHUNK_CELLS", cells),
    ):
        assert_reads_back(read(path, sample_dim="rows", **known), written)
        np.testing.assert_array_equal(
            matrix(read(path, sample_dim="columns", **known)), written.values.T
        )


@MANY
@given(tables(), st.data(), st.sampled_from(["7.1O2", "1_0", "<0.1", "#DIV/0!", "-Inf", "2-Mar"]))
def test_a_bad_cell_is_named_by_line_and_column(folder, written, data, bad):
    row = data.draw(st.integers(1, len(written.rows) - 1))
    column = data.draw(st.integers(1, len(written.rows[row]) - 1))
    written.rows[row][column] = bad
    place = f"Line {len(written.title) + row + 1}, column {column + 1} "
    with pytest.raises(InputError, match=f"{place}.*{re.escape(repr(bad))}"):
        read(written.save(folder), sample_dim="rows")


@MANY
@given(tables(), st.data(), st.booleans())
def test_a_row_that_lost_or_gained_a_cell_is_named(folder, written, data, gains):
    row = data.draw(st.integers(1, len(written.rows) - 1))
    written.rows[row] = [*written.rows[row], "1"] if gains else written.rows[row][:-1]
    with pytest.raises(InputError, match=f"Line {len(written.title) + row + 1} "):
        read(written.save(folder), sample_dim="rows")


SCRAPS = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([b'"', b"\n", b",", b"\t", b"#1.2\n", b"!Sample_x\t", b"sep=;\n", b"\n\n#"]),
)


@settings(max_examples=150)
@given(tables(plain=False), st.data())
def test_damaged_text_gives_a_table_or_an_input_error(folder, written, data):
    content = written.save(folder).read_bytes()
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        length = data.draw(st.sampled_from([0, 1, 7, 60, len(content)]))
        content = content[:start] + data.draw(SCRAPS) + content[start + length :]
    path = write(folder, content)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        for reader in (lambda: matrix(read(path)), lambda: read_labels(path)):
            try:
                assert len(reader()) > 0
            except InputError as error:
                message = str(error)
                assert str(path) in message
                assert "\n" not in message
