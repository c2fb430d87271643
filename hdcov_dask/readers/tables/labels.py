"""A file of sample names and their group labels."""

from collections.abc import Hashable, Mapping
from itertools import dropwhile

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import TableOptions
from hdcov_dask.core.storage import StrPath
from hdcov_dask.readers.tables.files import open_table, peel, read_content
from hdcov_dask.readers.tables.names import MISSING_LABELS, is_grouping, is_identifier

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
    raise InputError(
        f"The labels may be in any of the columns {listing(header[j] or j + 1 for j in others)}: "
        "give the right one the title 'group', or remove the others."
    )
