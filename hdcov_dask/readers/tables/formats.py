"""The omics formats that declare their layout: GCT, GEO series matrices and featureCounts."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions
from hdcov_dask.readers.tables.grid import edge_positions
from hdcov_dask.readers.tables.layout import Layout, find_layout
from hdcov_dask.readers.tables.rows import Row, Strings, strings

_LOCUS = ("chr", "start", "end", "strand", "length")


def lay_out(
    rows: Iterator[Row], options: TableOptions, labels: frozenset[str]
) -> tuple[Layout, Iterator[Row]]:
    """Return a table's layout, as declared or else as found, and its rows of data."""
    preamble: list[Row] = []
    for row in rows:
        if row.cell(0) in ("#1.2", "#1.3"):
            return _gct(row, rows)
        if row.cell(0).lower().startswith(("!series_", "!sample_")):
            return _series_matrix(chain([row], rows))
        preamble.append(row)
        if row.width > 1 and not row.is_blank(1) and not row.is_comment():
            break
        if len(preamble) > 100:
            break
    layout, body = find_layout(chain(preamble, rows), options, labels)
    if layout.header is not None:
        columns = {layout.header[j].lower(): j for j in edge_positions(layout.width)}
        if {"geneid", "length"} <= columns.keys():
            layout.format, layout.name_column = "featureCounts", columns["geneid"]
            layout.label_columns.update(columns[title] for title in _LOCUS if title in columns)
    return layout, body


def _gct(version: Row, rows: Iterator[Row]) -> tuple[Layout, Iterator[Row]]:
    sizes, header = next(rows, None), next(rows, None)
    given = [] if sizes is None else [cell for cell in sizes.glance() if cell]
    n_sizes = 2 if version.cell(0) == "#1.2" else 4
    is_whole = all(cell.isdecimal() and len(cell) < 19 for cell in given)
    if header is None or len(given) != n_sizes or not is_whole:
        raise InputError(
            f"Line {version.line} starts a GCT file, so the next must give its size in {n_sizes} "
            f"whole numbers, above the header. It has {given[:4]}: mend it."
        )
    n_features, n_samples, n_label_columns, n_label_rows = [*map(int, given), 1, 0][:4]
    width = 1 + n_label_columns + n_samples
    if header.width < width or not header.is_blank(width) or not header.cell(width - 1):
        raise InputError(
            f"The GCT file declares {n_samples:,} samples, and so {width:,} columns, but its "
            f"header on line {header.line} has {sum(map(bool, header.cells)):,} names: mend it."
        )
    if {"name", "description"} & set(map(str.lower, islice(header.cells, width - n_samples, None))):
        raise InputError(
            f"Line {header.line} has Name or Description among the samples: in a GCT file these "
            "columns come first."
        )
    layout = Layout(header.line, header.width, strings(header.cells), 0, format="GCT")
    layout.label_columns.update(range(1, 1 + n_label_columns))
    for row in islice(rows, n_label_rows):
        layout.label_rows.append((row.cell(0), _label_row(row, header)))
    return layout, _counted(rows, n_features)


def _counted(rows: Iterator[Row], n_features: int) -> Iterator[Row]:
    n_rows = 0
    for row in rows:
        n_rows += not (row.is_comment() and row.is_blank(1))
        yield row
    if n_rows != n_features:
        raise InputError(
            f"The GCT file declares {n_features:,} rows of data but has {n_rows:,}: copy it "
            "again if it was cut short, or else correct its second line."
        )


def _series_matrix(rows: Iterator[Row]) -> tuple[Layout, Iterator[Row]]:
    described = []
    for row in rows:
        if row.cell(0).lower() == "!series_matrix_table_begin":
            break
        if row.cell(0).lower().startswith("!sample_"):
            described.append(row)
    header = next(rows, None)
    if header is None:
        raise InputError(
            "This GEO file has no table after a line !series_matrix_table_begin: download the "
            "series matrix again."
        )
    layout = Layout(header.line, header.width, strings(header.cells), 0, format="GEO")
    characteristics: dict[str, list[str]] = defaultdict(lambda: [""] * header.width)
    for row in described:
        name, cells = row.cell(0)[len("!Sample_") :], _label_row(row, header)
        layout.label_rows.append((name, cells))
        if name.lower().startswith("characteristics"):
            # "tissue: liver" may stand in another row for each sample.
            for column, cell in enumerate(cells):
                key, colon, value = cell.partition(":")
                if colon and key:
                    characteristics[key.strip()][column] = value
    layout.label_rows += [(key, strings(values)) for key, values in characteristics.items()]
    return layout, _until_table_end(rows)


def _until_table_end(rows: Iterator[Row]) -> Iterator[Row]:
    for position, row in enumerate(rows):
        if row.cell(0).lower() == "!series_matrix_table_end":
            if position == 0:
                raise InputError(
                    "This series matrix has no values, as is usual for sequencing studies: use "
                    "the table of counts among the series' supplementary files."
                )
            # Read to the end, where gzip keeps its checksum.
            if extra := next((rest for rest in rows if not rest.is_comment()), None):
                raise InputError(f"Line {extra.line} follows the end of the table: remove it.")
            return
        yield row
    raise InputError(
        "The line !series_matrix_table_end is missing, so the file was cut short: download it "
        "again."
    )


def _label_row(row: Row, header: Row) -> Strings:
    if row.width < header.width or not row.is_blank(header.width):
        raise InputError(
            f"Line {row.line} ({row.cell(0)[:40]!r}) has {row.width:,} cells, but the header on "
            f"line {header.line} has {header.width:,}: mend it."
        )
    return strings(islice(row.cells, header.width))
