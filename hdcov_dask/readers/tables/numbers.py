"""Cells of text as numbers: missing values, decimal marks and grouped digits."""

import re
from collections import Counter

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.core.types import Floats
from hdcov_dask.readers.tables.names import MISSING_LABELS

_MISSING = MISSING_LABELS | {"na", "Na", "NAN", "#NA", "#NV", "null", "NULL", "None", "."}

# These search cells that are joined, and enclosed, by NUL.
_FRACTION = re.compile(r"\0 *[-+\u2212]?\d*([.,])\d+(?:[eE][-+]?\d+)? *(?=\0)")
_WHOLE = re.compile(r"\0 *[-+]?\d+ *\0")
_NOT_GROUPED = re.compile(r"\0 *[-+]?(?:\d{4}|0?[.,]\d|\d+[.,](?:\d\d?(?!\d)|\d{3}[\deE]))")


def missing_spellings(options: TableOptions) -> frozenset[str]:
    """Return every spelling of a missing cell."""
    return _MISSING | {text.strip() for text in options.na_values}


class NumberParser:
    """Parses the cells of one table. The first fractions that it meets fix the decimal mark."""

    def __init__(self, options: TableOptions, delimiter: str | None) -> None:
        self._missing = dict.fromkeys(missing_spellings(options), "nan")
        self._delimiter = delimiter
        self._separators = None
        self.decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
        if options.thousands:
            mark = r"[ \xa0\u202f]" if options.thousands == " " else re.escape(options.thousands)
            self._separators = re.compile(rf"(?<=\d){mark}(?=\d{{3}}(?!\d))")
        self._may_group = self.decimal is None and not options.thousands
        self._has_whole_numbers = False
        self._example = ""

    def parse(self, cells: list[str]) -> tuple[Floats, list[int]]:
        """Return the numbers, with NaN for missing cells, and the positions of all other text."""
        text = "\0".join(cells)
        if self.decimal is None or self._may_group:
            self._study(f"\0{text}\0")
        plain = self._as_python(text)
        spelled = cells if plain == text else plain.split("\0")
        try:
            numbers = map(float, map(self._missing.get, cells, spelled))
            return np.fromiter(numbers, float, len(cells)), []
        except ValueError:
            return self._parse_each(cells, spelled)

    def check_marks(self) -> None:
        """Refuse a table in which every mark could as well group thousands, as in 1,234."""
        if not (self._may_group and self.decimal):
            return
        # With grouping, a point would be absent from the numbers below a thousand.
        if self.decimal == "," or self._has_whole_numbers:
            raise InputError(
                f"Numbers such as {self._example!r} may be fractions or have their thousands "
                f"grouped: pass {option('decimal', self.decimal)} or "
                f"{option('thousands', self.decimal)}."
            )

    def _study(self, text: str) -> None:
        if self.decimal is None and ("." in text or "," in text):
            marks = Counter(_FRACTION.findall(text))
            if marks:
                self.decimal = marks.most_common(1)[0][0]
                fractions = _FRACTION.finditer(text)
                self._example = next(m[0] for m in fractions if m[1] == self.decimal).strip("\0 ")
        usual = (self._delimiter, self.decimal) in {(",", "."), (" ", "."), (None, "."), (";", ",")}
        if self._may_group and (usual or _NOT_GROUPED.search(text)):
            self._may_group = False
        if self._may_group and not self._has_whole_numbers:
            self._has_whole_numbers = _WHOLE.search(text) is not None

    def _as_python(self, text: str) -> str:
        """Respell numbers for `float`, and spoil what it must not accept, such as 1_0."""
        if self._separators:
            text = self._separators.sub("", text)
        if self.decimal == ",":
            text = text.replace(".", "?").replace(",", ".")
        return text.replace("_", "?").replace("\N{MINUS SIGN}", "-")

    def _parse_each(self, cells: list[str], spelled: list[str]) -> tuple[Floats, list[int]]:
        values, texts = np.full(len(cells), np.nan), []
        for position, (cell, number) in enumerate(zip(cells, spelled, strict=True)):
            if cell.strip() not in self._missing:
                try:
                    values[position] = float(number)
                except ValueError:
                    texts.append(position)
        return values, texts
