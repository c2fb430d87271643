"""The rows below the header as numbers and labels. No cell is passed over.

A batch of rows is split into one long Arrow array and cast at once, so the speed is the same for
wide tables and for tall ones. Arrow rounds correctly, as `float` does. Only the cells that it does
not take are looked at one by one.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.core.types import Array, Floats, Mask
from hdcov_dask.readers.tables import files
from hdcov_dask.readers.tables.files import SEP, Block, Content, Row, count_newlines, single_rows
from hdcov_dask.readers.tables.grid import EDGE, Grid, Side, Spool, edge_positions
from hdcov_dask.readers.tables.names import (
    MISSING_LABELS,
    are_chromosomes,
    excluding,
    extended,
    is_chromosome,
    is_identifier,
    is_number_like,
    missing_spellings,
    plain_digits,
    untitled,
)
from hdcov_dask.readers.tables.outline import Outline, find_outline

_MOST_TEXT_COLUMNS = 1000


def text_grid(content: Content, options: TableOptions, labels: frozenset[str]) -> Grid:
    """Read text or a worksheet. A column is numbers throughout, or else text throughout."""
    outline, blocks = find_outline(content.blocks, options, labels)
    parser, n_label_rows = _NumberParser(options, content.delimiter), len(outline.label_rows)
    columns = _Columns(outline, parser, options, labels)
    data = (_data_rows(batch, outline, columns.titles, labels) for batch in _batches(blocks))
    spool = Spool(map(columns.parse, filter(None, data)), outline.width)
    n_rows = spool.shape[0] + len(outline.label_rows) - n_label_rows
    if outline.declared_rows not in (None, n_rows):
        raise InputError(
            f"The GCT file declares {outline.declared_rows:,} rows of data but has {n_rows:,}: "
            "copy it again if it was cut short, or else correct its second line."
        )
    if not spool.shape[0]:
        raise InputError(f"There are no rows of data below line {outline.line}.")
    parser.check_marks()
    grid = columns.grid(spool)
    pa.default_memory_pool().release_unused()
    if outline.header is None:
        grid.notes.append("no header")
    if max(content.legacy_lines, default=0) >= outline.line:
        grid.notes.append(
            "names that are not UTF-8 were read as Windows-1252; if they look wrong, name the "
            f"encoding, as in {option('encoding', 'cp1251')}"
        )
    return grid


def _batches(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """Gather small blocks, such as the rows of a worksheet."""
    batch, size = [], 0
    for block in blocks:
        batch.append(block)
        if (size := size + len(block[1])) >= files.PIECE // 2:
            yield batch
            batch, size = [], 0
    yield batch


def _data_rows(
    batch: list[Block], outline: Outline, titles: Array, labels: frozenset[str]
) -> list[Block]:
    """Drop blank rows and comments, refuse ragged rows, and set rows of labels aside."""
    joined = "\n".join(text for _, text in batch)
    if _is_regular(joined, outline.width) and not any(label in joined for label in labels):
        return batch
    data, at = [], outline.name_column or 0
    for line, text in single_rows(batch):
        if text.count(SEP) + 1 != outline.width or not text.lstrip("\0 -+.")[:1].isalnum():
            row = Row(line, text)
            is_full = row.width == outline.width
            if not row.extent or (row.is_comment() and (not is_full or row.extent == 1)):
                continue
            if not is_full:
                raise _ragged(row, titles)
        if labels and (name := text.split(SEP, at + 1)[at].strip()) in labels:
            outline.label_rows.append((name, text))
        else:
            data.append((line, text))
    return data


def _is_regular(text: str, width: int) -> bool:
    """Tell quickly that many rows all have `width` cells, and that none is blank or a comment."""
    if "\n" not in text:
        return False
    raw = np.frombuffer(f"\n{text}\n".encode(), np.uint8)
    above = np.flatnonzero(raw == ord("\n"))[:-1]
    is_full = np.add.reduceat(raw == ord(SEP), above, dtype=np.int32) == width - 1
    return bool(is_full.all()) and raw[above + 1].tobytes().replace(b"-", b"0").isalnum()


def _ragged(row: Row, titles: Array) -> InputError:
    width, cells = len(titles), row.cells(len(titles) + 1)
    start = f"Line {row.line} ({cells[0][:40]!r}) has {row.width:,} cells, not {width:,}"
    if row.width > width:
        return InputError(
            f"{start}: column {width + 1} holds {cells[-1][:40]!r}. Put quotation marks "
            "around any cell that contains the delimiter, or remove the extra cells."
        )
    title = titles[row.width]
    return InputError(
        f"{start}: it ends at {cells[-1][:40]!r}, before column {row.width + 1}"
        f"{f' ({title!r})' if title else ''}. If the file was cut short, copy it again; "
        "otherwise complete or remove the line."
    )


class _Cell(NamedTuple):
    line: int
    column: int
    text: str


class _Columns:
    """Sorts the columns into numbers and text as the rows go by, and keeps the text."""

    def __init__(
        self,
        outline: Outline,
        parser: "_NumberParser",
        options: TableOptions,
        labels: frozenset[str],
    ) -> None:
        self._outline, self._parser, self._options, self._n_rows = outline, parser, options, 0
        self.titles = self._row(outline.header or SEP * outline.width)
        self._has_numbers = np.zeros(outline.width, dtype=bool)
        known = {outline.name_column, *outline.label_columns}
        for label in labels - {""}:
            known.update(np.flatnonzero(self.titles == label).tolist())
        # Numeric identifiers, such as Entrez's, may follow the names or come last.
        known.update(j for j in edge_positions(outline.width)[1:] if is_identifier(self.titles[j]))
        known.update(j for j in edge_positions(outline.width) if is_chromosome(self.titles[j]))
        self._known = {j for j in known if j is not None}
        self._first_texts: dict[int, _Cell] = {}
        """The columns that are taken for labels only because they have held no number."""
        self._texts = {j: [_blanks(0)] for j in (*self._known, *edge_positions(outline.width))}
        """The cells of the labels, and of columns that may yet prove to be labels."""

    def parse(self, blocks: list[Block]) -> Floats:
        """Return the numbers of some rows, with NaN in the columns of text."""
        values, texts, strays = self._split("\n".join(text for _, text in blocks))
        if chromosomes := self._chromosomes(texts, strays):
            self._known |= chromosomes
            self._has_numbers[[*chromosomes]] = False
            return self.parse(blocks)
        self._has_numbers |= ~np.isnan(values).all(axis=0)
        lines = [line for line, _ in single_rows(blocks)] if strays else []
        for position in sorted(strays, key=lambda position: np.isnan(values.flat[position])):
            row, column = divmod(position, self._outline.width)
            self._take_as_label(_Cell(lines[row], column, strays[position]), values[row, column])
        # "None" is a missing number, until a "drug" further down shows it to be a label.
        blank = np.flatnonzero(~self._has_numbers)
        new = {*self._first_texts, *(blank.tolist() if len(blank) < EDGE else ())} - {*self._texts}
        if strays or new:
            self._texts.update({j: [_blanks(self._n_rows)] for j in new})
            return self.parse(blocks)
        for j, cells in texts.items():
            if j in self._first_texts and _has_number_like(cells):
                raise self._bad(self._first_texts[j])
            self._texts[j].append(cells)
            if self._has_numbers[j] and not _may_be_chromosomes(values, j):
                del self._texts[j]
        self._n_rows += len(values)
        return values

    def _chromosomes(self, texts: dict[int, pa.Array], strays: dict[int, str]) -> set[int]:
        """Return the columns that an X or a Y, however far down, shows to be chromosomes."""
        doubted = {position % self._outline.width for position in strays} & texts.keys()
        seen = {j: pa.chunked_array([*self._texts[j], texts[j]]).unique() for j in doubted}
        return {j for j, own in seen.items() if len(own) < 120 and are_chromosomes(own.to_pylist())}

    def _split(self, rows: str) -> tuple[Floats, dict[int, pa.Array], dict[int, str]]:
        """Return the numbers, the columns to keep as text, and by position any other text."""
        values = np.full((count_newlines(rows) + 1, self._outline.width), np.nan)
        kept = sorted(self._texts)
        is_kept, is_label = np.zeros((2, *values.shape), dtype=bool)
        is_kept[:, kept] = is_label[:, [*self._known, *self._first_texts]] = True
        strays: dict[int, str] = {}
        parts, start = [], 0
        for cells in _cells(rows):
            part = slice(start, start := start + len(cells))
            parts.append(cells.filter(is_kept.ravel()[part]))
            is_due = ~(is_label.ravel()[part] | self._parser.are_missing(cells))
            values.ravel()[part][is_due], unread = self._parser.parse(cells.filter(is_due))
            if unread:
                positions = part.start + np.flatnonzero(is_due)[[*unread]]
                strays.update(zip(positions.tolist(), unread.values(), strict=True))
        texts = pc.utf8_trim_whitespace(pa.concat_arrays(parts))
        return values, {j: texts[k :: len(kept)] for k, j in enumerate(kept)}, strays

    def _take_as_label(self, cell: _Cell, value: float) -> None:
        """Take text among the numbers as the sign of a column of labels, or else refuse it."""
        if np.isinf(value):
            raise self._bad(cell, "a finite number")
        self._first_texts.setdefault(cell.column, cell)
        # Text in most columns is a row gone wrong, or a table that is not of numbers.
        most = 0 if self._outline.format in ("GCT", "GEO") else _MOST_TEXT_COLUMNS
        is_mixed = self._has_numbers[cell.column] or is_number_like(cell.text)
        if is_mixed or len(self._first_texts) > most:
            raise self._bad(cell)

    def _bad(self, cell: _Cell, expected: str = "a number") -> InputError:
        title, text, decimal = self.titles[cell.column], cell.text[:40], self._parser.decimal
        spellings = extended("na_values", [*self._options.na_values, cell.text[:200]])
        remedies = [f"If it means a missing value, pass {spellings}."]
        plain = plain_digits(text)
        if is_number_like(text) and (marks := [mark for mark in ",.' " if mark in plain[1:]]):
            if marks[0] != decimal or len(marks) > 1 or text.count(marks[0]) > 1:
                remedies = [
                    f"The decimal mark was taken to be {decimal or '.'!r}; if digits are grouped, "
                    f"pass {option('thousands', min(marks, key=plain.index))}."
                ]
        elif title:
            remedies.append(f"If the column is not data, pass {excluding([title], self._options)}.")
        if cell.column == 0:
            remedies.append(f"If the column names the rows, pass {option('row_names', True)}.")
        if self._outline.header is None and cell.line == self._outline.line:
            remedies.append(f"If the line names the columns, pass {option('header', True)}.")
        where = f"Line {cell.line}, column {cell.column + 1}" + (f" ({title!r})" if title else "")
        return InputError(f"{where}: {text!r} is not {expected}. Correct it. {' '.join(remedies)}")

    def grid(self, spool: Spool) -> Grid:
        """Put the names and labels beside the numbers, once all rows are parsed."""
        outline, filled = self._outline, self._has_numbers
        # A delimiter at the start or the end of every line leaves a column without content.
        is_data = filled | (self.titles != "")
        if outline.header is None:
            is_data = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        labels = sorted({*self._known, *self._first_texts})
        is_data[labels] = False
        spool.hide(1, np.flatnonzero(~is_data))
        rows, columns = Side(), Side(None if outline.header is None else self.titles[is_data])
        for j in labels:
            values = _strings(self._texts.pop(j), self._n_rows)
            if j == outline.name_column:
                rows.title, rows.names = self.titles[j], values
            else:
                rows.add(self.titles[j] or untitled(j), _with_blanks(values))
        for name, text in outline.label_rows:
            columns.add(name, _with_blanks(self._row(text)[is_data]))
        return Grid(spool, rows, columns, outline.format)

    def _row(self, text: str) -> Array:
        return _strings(map(pc.utf8_trim_whitespace, _cells(text)), self._outline.width)


class _NumberParser:
    """Parses the cells of one table. The first fractions that it meets fix the decimal mark."""

    def __init__(self, options: TableOptions, delimiter: str | None) -> None:
        self._missing = missing_spellings(options)
        self.decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
        self._delimiter, self._thousands = delimiter, options.thousands
        self._may_group = self.decimal is None and not options.thousands
        self._has_whole_numbers, self._example = False, ""
        self._expects_gaps = bool(options.na_values)

    def are_missing(self, cells: pa.Array) -> Mask:
        """Spot missing cells in advance, which pays once there has been one."""
        if not self._expects_gaps:
            return np.zeros(len(cells), dtype=bool)
        return np.asarray(pc.is_in(cells, pa.array(self._missing, pa.string())))

    def parse(self, cells: pa.Array) -> tuple[Floats, dict[int, str]]:
        """Return the numbers, and by position the text of the cells that are no finite number."""
        spelled = self._respelled(cells)
        try:
            numbers = spelled.cast(pa.float64())
        except pa.ArrowInvalid:
            is_plain = pc.match_substring_regex(spelled, r"^-?\d+(\.\d+)?([eE][-+]?\d+)?$")
            numbers = pc.if_else(is_plain, spelled, None).cast(pa.float64())
        values, unread = numbers.to_numpy(zero_copy_only=False, writable=True), {}
        for i in np.flatnonzero(~np.isfinite(values)).tolist():
            text = cells[i].as_py().strip()
            if text in self._missing:
                self._expects_gaps = True
                continue
            with suppress(ValueError):
                plain = (
                    spelled[i].as_py() if self.decimal == "," else plain_digits(spelled[i].as_py())
                )
                values[i] = float(plain.replace("_", "?"))  # Python takes 1_0
            if not np.isfinite(values[i]) and text.lower() not in ("nan", "-nan", "+nan"):
                unread[i] = text
        if self._may_group:
            self._weigh_grouping(cells, np.abs(values))
        return values, unread

    def _find_decimal(self, cells: pa.Array) -> None:
        fraction = r"^[-+\x{2212}]?\d*[.,]\d+([eE][-+]?\d+)?$"
        if fractions := _matching(cells, fraction)[:1000].to_pylist():
            self.decimal = Counter(".,"["," in text] for text in fractions).most_common(1)[0][0]
            self._example = next(text for text in fractions if self.decimal in text)
            usual = {(",", "."), (" ", "."), (None, "."), (";", ",")}
            self._may_group &= (self._delimiter, self.decimal) not in usual

    def _respelled(self, cells: pa.Array) -> pa.Array:
        """Write the numbers with a decimal point, a plain minus and no groups of digits."""
        if self._thousands and len(cells):
            mark = r"[ \xa0\u202f]" if self._thousands == " " else re.escape(self._thousands)
            text = re.sub(rf"{mark}(?<=\d.)(?=\d{{3}}(?!\d))", "", SEP.join(cells.to_pylist()))
            cells = pc.split_pattern(pa.array([text]), SEP).flatten()
        if self.decimal is None and any(mark in _bytes(cells) for mark in b".,"):
            self._find_decimal(cells)
        if self.decimal == ",":
            swapped = pa.py_buffer(_bytes(cells).translate(bytes.maketrans(b",.", b".,")))
            cells = pa.Array.from_buffers(cells.type, len(cells), [*cells.buffers()[:2], swapped])
        if not _bytes(cells).isascii():
            cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
        return cells

    def _weigh_grouping(self, cells: pa.Array, sizes: Floats) -> None:
        """Look for a number that would be written otherwise if the mark grouped thousands."""
        is_unlike, is_whole = sizes >= 1000, sizes == np.floor(sizes)
        if self.decimal:
            at = pc.find_substring(cells, self.decimal).to_numpy()
            is_unlike |= (at >= 0) & ((sizes < 1) | (pc.binary_length(cells).to_numpy() != at + 4))
            is_whole &= at < 0
        not_grouped = r"^[-+]?(\d{4}|0?[.,]\d|\d+[.,](\d\d?(\D|$)|\d{3}[\deE]))"
        self._may_group = not len(_matching(cells.filter(is_unlike), not_grouped))
        if not self._has_whole_numbers:
            self._has_whole_numbers = len(_matching(cells.filter(is_whole), r"^[-+]?\d+$")) > 0

    def check_marks(self) -> None:
        """Refuse a table in which every mark could as well group thousands, as in 1,234."""
        # With grouping, a point would be absent from the numbers below a thousand.
        if self._may_group and self.decimal and (self.decimal == "," or self._has_whole_numbers):
            raise InputError(
                f"Numbers such as {self._example!r} may be fractions or have their thousands "
                f"grouped: pass {option('decimal', self.decimal)} or "
                f"{option('thousands', self.decimal)}."
            )


def _cells(text: str) -> Iterator[pa.Array]:
    """Split rows into their cells, a piece at a time, and take off the spaces around them."""
    end = -1
    while end < len(text):
        start, end = end + 1, text.find(SEP, end + 1 + 2 * files.PIECE)
        end = len(text) if end < 0 else end
        raw = f"{SEP}{text[start:end]}{SEP}".replace("\n", SEP).replace("\r", "\n").encode()
        offsets = np.flatnonzero(np.frombuffer(raw, np.uint8) == ord(SEP)).astype(np.int32)
        offsets -= np.arange(len(offsets), dtype=np.int32)
        buffers = map(pa.py_buffer, (offsets, raw.translate(None, SEP.encode())))
        cells = pa.StringArray.from_buffers(len(offsets) - 1, *buffers)
        yield pc.ascii_trim_whitespace(cells) if b" " in raw or b"\t" in raw else cells


def _may_be_chromosomes(values: Floats, column: int) -> bool:
    """Tell whether a column has only small whole numbers, and the first rows also others."""

    def are_small(a: Floats) -> bool:
        return not ((a < 1) | (a > 99) | (a > np.floor(a))).any()

    return are_small(values[:, column]) and not are_small(values[:20, :100])


def _blanks(size: int) -> pa.Array:
    return pa.repeat("", size)


def _bytes(cells: pa.Array) -> bytes:
    return bytes(cells.buffers()[2] or b"")


def _matching(cells: pa.Array, pattern: str) -> pa.Array:
    return cells.filter(pc.match_substring_regex(cells, pattern))


def _has_number_like(cells: pa.Array) -> bool:
    with_few_letters = _matching(cells.unique(), r"(?i)^[^a-z]*(e[^a-z]*|inf.*)?$")
    return any(map(is_number_like, with_few_letters.to_pylist()))


def _strings(parts: Iterable[pa.Array], size: int) -> Array:
    """Keep the first `size` texts compactly: short ones take 16 bytes each."""
    strings, start = np.empty(size, np.dtypes.StringDType()), 0
    for part in parts:
        strings[start : start + len(part)] = np.asarray(part)[: max(0, size - start)]
        start += len(part)
    return strings


def _with_blanks(labels: Array) -> Array:
    """Spell every missing label as the empty string."""
    for spelling in MISSING_LABELS:
        labels[labels == spelling] = ""
    return labels
