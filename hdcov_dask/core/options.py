"""Every option for reading data, declared once. This module needs no NumPy, for `hdcov --help`."""

import io
import math
import numbers
import os
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count
from hdcov_dask.core.secrets import without_credentials

Data: TypeAlias = Any
"""An array (NumPy, dask, zarr, sparse), DataArray, Dataset, DataFrame or AnnData; a path, URL or
glob; a list of these that split the features; or, for an analysis, a `Summary`."""
Groups: TypeAlias = str | os.PathLike[str] | Collection[Any] | None
Sheet: TypeAlias = Any
"""A sample sheet: a DataFrame, a mapping of columns, the path of a table, or None."""
SampleDim: TypeAlias = int | str | Sequence[int | str] | None
Selection: TypeAlias = str | int | Collection[Any] | None
Variables: TypeAlias = str | Sequence[str] | None

_NAN_POLICIES = ("raise", "omit", "mean")
_PRECISIONS = ("double", "single")
_NORMALIZATIONS = ("log", "log_cpm", "clr")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_STORED = 20_000
_IN_FORMULA = re.compile(
    r"""`([^`]*)`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))"""
)
_BUILT_IN = re.compile(r"(np|contr)\..*|True|False|None")


class Flag(NamedTuple):
    """How the command line takes an option.

    Attributes
    ----------
    name, spelling
        The keyword, and the flag where it is not the keyword with dashes.
    takes
        What follows the flag. A switch takes nothing, and a toggle also has a ``--no-`` form. An
        axis is a name or a whole number, a pair is KEY=VALUE, and a tuple lists the choices.
    """

    help: str
    metavar: str | None = None
    takes: (
        Literal["text", "number", "count", "axis", "pair", "switch", "toggle"] | tuple[str, ...]
    ) = "text"
    is_repeatable: bool = False
    section: Literal["reading", "table", "running"] = "reading"
    spelling: str | None = None
    name: str = ""


def _option(default: Any, flag: Flag | None, *, is_stored: bool = True) -> Any:
    """Declare an option. A summary stores those that shape its features and hold no secret."""
    return field(default=default, metadata={"flag": flag, "is_stored": is_stored})


# fmt: off
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What a table may leave ambiguous. None means that it is detected."""

    encoding: str | None = _option(None, Flag("The text's encoding, such as cp1252."))
    delimiter: str | None = _option(None, Flag("The character between cells, 'tab' or 'space'."))
    decimal: str | None = _option(None, Flag("The decimal mark."))
    thousands: str | None = _option(None, Flag("The mark between thousands."))
    header: bool | None = _option(None, Flag(
        "Whether the first row names the columns.", takes="toggle"))
    row_names: bool | None = _option(None, Flag(
        "Whether the first column names the rows.", takes="toggle"))
    skip_rows: int = _option(0, Flag("The rows above the table.", "N", "count"))
    exclude: Sequence[str] = _option((), Flag(
        "A row or column that holds no data.", "NAME", is_repeatable=True))
    na_values: Sequence[str] = _option((), Flag(
        "One more spelling of a missing value.", "TEXT", is_repeatable=True))
    sheet: str | None = _option(None, Flag("The sheet of a workbook.", "NAME"))
    # fmt: on

    def __post_init__(self) -> None:
        check_count("skip_rows", self.skip_rows, 0)
        for name in ("header", "row_names"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}.")
        for name in ("exclude", "na_values"):
            given = getattr(self, name) or ()
            texts = (given,) if isinstance(given, str | int | float) else given
            object.__setattr__(self, name, tuple(map(str, texts)))
        self._check_marks()
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}: give a name that Python knows, such as "
                    "'utf-8', 'cp1252' or 'shift_jis'."
                ) from None

    def _check_marks(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0':
                raise InputError(
                    f"delimiter must be one character, 'tab' or 'space', got {self.delimiter!r}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            check_choice("thousands", self.thousands, (",", ".", " ", "'"))
            if self.thousands == self.decimal:
                raise InputError(f"decimal and thousands must differ, but are {self.decimal!r}.")


# fmt: off
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReadOptions:
    """The keywords of `summarize` that say how to read the data, checked before it is opened.

    Examples
    --------
    >>> ReadOptions(variable="tas", storage_options={"token": "secret"})
    ReadOptions(variable='tas', storage_options=['token'])
    """

    sample_dim: SampleDim = _option(None, Flag(
        "The samples' dimension or axis number, or a table's 'rows' or 'columns'.",
        "DIM", "axis", is_repeatable=True))
    variable: Variables = _option(None, Flag("The variable to read.", "NAME", is_repeatable=True))
    samples: Selection = _option(None, Flag(
        "Read only this sample: a name, a quoted pattern of names, or without names a position.",
        "NAME", is_repeatable=True))
    drop_samples: Selection = _option(None, Flag(
        "Leave this sample out, given in the same way.", "NAME", is_repeatable=True))
    groups: Groups = _option(None, Flag(
        "The samples' groups: a coordinate, a column, or a file of names and labels.",
        "NAME_OR_FILE"))
    design: Sheet = _option(None, Flag(
        "A sample sheet, whose columns become sample coordinates.", "FILE"), is_stored=False)
    covariates: str | None = _option(None, Flag(
        "Allow for these sample coordinates, as in 'batch + age'.", "FORMULA"))
    weights: Any = _option(None, Flag(
        "Multiply the features by this coordinate or variable of the store.", "NAME"))
    mask: Any = _option(None, Flag(
        "Keep only the features where this file, or this variable of the store, is not 0.",
        "NAME_OR_FILE"))
    normalize: str | None = _option(None, Flag(
        "For counts and intensities: take logarithms, of counts per million, or centred ones.",
        takes=_NORMALIZATIONS))
    standardize: bool = _option(False, Flag(
        "Divide each feature by its standard deviation.", takes="switch"))
    nan_policy: str = _option("raise", Flag(
        "Refuse a partly missing feature (the default), drop it, or impute its mean.",
        takes=_NAN_POLICIES))
    missing_value: float | None = _option(None, Flag(
        "A number that stands for a missing value.", takes="number"))
    precision: str = _option("double", Flag(
        "Multiply in double precision (the default), or nearly twice as fast in single.",
        takes=_PRECISIONS), is_stored=False)
    strict: bool = _option(False, Flag(
        "Refuse a zarr store with absent chunks.", takes="switch"), is_stored=False)
    storage_options: Mapping[str, Any] | None = _option(None, Flag(
        "An fsspec option for a URL, such as anon=true. VALUE may be JSON.", "KEY=VALUE", "pair",
        is_repeatable=True, spelling="storage-option"), is_stored=False)
    table_options: Mapping[str, Any] | None = _option(None, None)
    memory_limit: int | str | None = _option(None, Flag(
        "One process's working memory, such as 2GB.", "SIZE", section="running"), is_stored=False)
    # What a second pass expects of the data or its parts, which shows the side of a table.
    _feature_counts: Collection[int] = _option((), None, is_stored=False)
    # fmt: on

    def __post_init__(self) -> None:
        check_choice("nan_policy", self.nan_policy, _NAN_POLICIES)
        check_choice("precision", self.precision, _PRECISIONS)
        if self.normalize is not None:
            check_choice("normalize", self.normalize, _NORMALIZATIONS)
        object.__setattr__(self, "standardize", bool(self.standardize))
        code = self.missing_value
        if code is not None and code == code:
            code = check_between("missing_value", code, -math.inf, math.inf)
        object.__setattr__(self, "missing_value", code if code == code else None)
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options must be a mapping, such as {'anon': True}.")
        _ = self.table, self.label_names

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        """Pick the reading options out of a call's keywords."""
        return cls(**{own.name: keywords[own.name] for own in fields(cls) if own.name in keywords})

    @classmethod
    def flags(cls) -> list[Flag]:
        """Describe each option for a command line. Those of a table go into `table_options`."""
        own = [f.metadata["flag"]._replace(name=f.name) for f in fields(cls) if f.metadata["flag"]]
        return own + [
            f.metadata["flag"]._replace(name=f.name, section="table") for f in fields(TableOptions)
        ]

    @cached_property
    def table(self) -> TableOptions:
        """The options for a table, checked."""
        try:
            return TableOptions(**self.table_options or {})
        except TypeError as error:
            names = ", ".join(own.name for own in fields(TableOptions))
            raise InputError(f"table_options takes {names}: {error}.") from None

    @property
    def label_names(self) -> list[str]:
        """The names in the covariates, which in a table are those of no sample or feature."""
        return [] if self.covariates is None else names_in(self.covariates)

    def to_dict(self) -> dict[str, Any]:
        """Return the options that were set as plain values, with no secret, for people to read."""
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not f.default}
        return dict(plain(given))

    def stored(self) -> dict[str, Any]:
        """Return the plain values with which a second pass finds the same features again."""
        kept = {f.name: getattr(self, f.name) for f in fields(self) if f.metadata["is_stored"]}
        if not isinstance(self.groups, str) or "/" in self.groups:
            del kept["groups"]  # only a column's name matters, since it is then no feature
        for name in ("weights", "mask"):
            if not isinstance(kept[name], str | os.PathLike):
                del kept[name]
        return dict(plain(kept))

    def __repr__(self) -> str:
        return f"ReadOptions({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"


def plain(value: Any) -> Any:
    """Spell options as JSON holds them: without what is None, credentials, or long arrays.

    >>> plain({"source": "s3://me:secret@bucket/a", "storage_options": {"key": "k"}, "seed": None})
    {'source': 's3://bucket/a', 'storage_options': ['key']}
    """
    if isinstance(value, Mapping):
        return {
            str(name): plain([*item] if name == "storage_options" else item)
            for name, item in value.items()
            if item is not None
        }
    shape = getattr(value, "shape", None)
    if isinstance(value, list | tuple | set | range):
        return [*map(plain, value)] if len(value) <= _LONGEST_STORED else f"{len(value):,} values"
    if shape:
        return f"an array of shape {shape}"
    if shape == () and value.dtype.kind in "biuf":
        value = value.item()
    if isinstance(value, bool | int) or (isinstance(value, numbers.Real) and math.isfinite(value)):
        return value if isinstance(value, int) else float(value)
    return without_credentials(str(value))


def names_in(formula: str) -> list[str]:
    """Return the variables that a formula names, without evaluating anything.

    >>> names_in("a * np.log(`b c`) + C(time.month, contr.treatment('1')) + bs(d, df=1e1)")
    ['a', 'b c', 'time.month', 'd']
    """
    if not isinstance(formula, str):
        raise InputError(
            f'A formula is text, such as "batch + age", not a {type(formula).__name__}: name '
            "sample coordinates in it, or columns of the sheet that is given as design."
        )
    found = (quoted or bare for quoted, bare in _IN_FORMULA.findall(formula))
    return [*dict.fromkeys(name for name in found if name and not _BUILT_IN.fullmatch(name))]


def as_tuple(given: object) -> tuple[Hashable, ...]:
    """Read an option that takes one name or several."""
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def texts_in(selection: Selection) -> list[str]:
    """Return the names and patterns in a selection."""
    if isinstance(selection, str):
        return [selection]
    if not isinstance(selection, Collection) or getattr(selection, "ndim", None) == 0:
        return []
    return [item for item in selection if isinstance(item, str)]


def option(name: str, value: object) -> str:
    """Spell a setting for a message, for Python and for the command line.

    >>> option("row_names", False)
    "table_options={'row_names': False} (--no-row-names)"
    >>> option("exclude", "Total")
    "table_options={'exclude': 'Total'} (--exclude 'Total')"
    """
    flag = ("no-" if value is False else "") + name.replace("_", "-")
    if not isinstance(value, bool):
        flag += f" {value!r}"
    return f"table_options={ {name: value} } (--{flag})"
