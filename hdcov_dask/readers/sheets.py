"""A sample sheet, whose rows are matched to the samples and whose columns become coordinates."""

import re
import shlex
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import is_missing, name_key, spelling_hint
from hdcov_dask.core.options import Sheet
from hdcov_dask.core.samples import (
    are_positions,
    as_coordinate,
    as_option,
    differing,
    has_names,
)
from hdcov_dask.core.types import Array, Ints, Mask
from hdcov_dask.readers.tables import is_table, sheet_table, unused_name
from hdcov_dask.readers.tables.grid import is_counting
from hdcov_dask.readers.tables.labels import typed
from hdcov_dask.readers.tables.names import is_identifier, is_plain_number, keyword, untitled

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{2,4}")
_INDEX = object()
_LARGEST = 2**20
MOST_NUMBERS = 20
"""A table with more columns of numbers is not suspected of being a sheet."""


def with_sheet(samples: xr.DataArray, sheet: Sheet, kept: Mask | None = None) -> xr.DataArray:
    """Add a sheet's columns to the samples, which may be those `kept` of a larger number."""
    if sheet is None:
        return samples
    table, dim = sheet_table(sheet), samples.dims[0]
    if kept is not None and len(table) == len(kept):
        in_order = np.flatnonzero(kept)
    else:
        in_order = np.arange(len(table))
    # Samples without names that were chosen from more have their positions as names.
    positions = np.arange(samples.size) if kept is None else np.flatnonzero(kept)
    is_numbered = samples.dtype.kind in "iu" and np.array_equal(samples, positions)
    found = None
    if has_names(samples):
        # Their positions may be in any column of numbers by chance.
        columns = table[[]] if is_numbered and kept is not None else table
        found = _by_name(columns, samples)
        if found is None and not is_numbered:
            _refuse_other_names(table, samples, in_order, is_chosen=kept is not None)
    key, rows = found or (None, _by_position(table, samples, in_order))

    coords: dict[Hashable, xr.Variable] = {}
    for title, column in table.iloc[rows].items():
        if title == dim and (title == key or (key is _INDEX and title == table.index.name)):
            continue
        if title == untitled(0) and (title == key or is_counting([*table[title]])):
            continue  # the row names that R and pandas write
        may_be_numbers = table.attrs.get("is_text") and title != key and not is_identifier(title)
        own = as_coordinate(dim, typed(column.reset_index(drop=True)) if may_be_numbers else column)
        if title == dim and has_names(samples):
            title = unused_name(str(title), {*table.columns, *map(str, samples.coords)})
        elif title in samples.coords:
            _doubt_replacing(title, samples[title].to_numpy(), own.to_numpy())
        coords[title] = own
    samples = samples.assign_coords(coords)
    return samples.copy(data=samples[dim].to_numpy()) if dim in coords else samples


def may_be_sheet(part: object) -> bool:
    """Tell whether a part of the data is a small table in a local file."""
    if not (isinstance(part, Path) and is_table(part) and part.is_file()):
        return False
    return part.stat().st_size <= _LARGEST


def describes(sheet: Sheet, samples: xr.DataArray) -> bool:
    """Tell whether a table names all the samples, and has labels and few numbers beside them."""
    try:
        table = sheet_table(sheet)
        found = _by_name(table, samples) if has_names(samples) else None
    except InputError:
        return False
    if found is None:
        return False
    others = [column for title, column in table.items() if title != found[0]]
    kinds = [(typed(own) if table.attrs.get("is_text") else own).dtype.kind for own in others]
    n_numbers = sum(kind in "iuf" for kind in kinds)
    return n_numbers <= MOST_NUMBERS and (n_numbers < len(kinds) or n_numbers < MIN_SAMPLES)


def as_design(sheet: Path) -> str:
    """Advise on a sheet that was given as data."""
    return (
        f"{sheet} seems to be the sample sheet: pass it as design={str(sheet)!r} "
        f"(--design {shlex.quote(str(sheet))}), and not as data."
    )


def _by_name(table: pd.DataFrame, samples: xr.DataArray) -> tuple[object, Ints] | None:
    """Find the column that holds all the samples' names, and each sample's row."""
    wanted, columns, dim = _keys(samples.to_numpy()), _candidates(table), samples.dims[0]
    keys = {title: _keys(own) for title, own in columns.items()}
    if not (whole := [title for title, own in keys.items() if wanted.isin(own).all()]):
        return None
    naming = [title for title in whole if title == dim or _holds_names(title, columns[title])]
    found = {title: _rows(table, keys[title], wanted) for title in naming or whole}
    key = next((title for title in (_INDEX, dim) if title in found), None)
    if key is None:
        key = next(iter(found))
        if any(not np.array_equal(rows, found[key]) for rows in found.values()):
            raise InputError(
                f"The columns {listing(found)} each hold all the samples' names, in different "
                f"orders: title the right one {dim!r}."
            )
    are_counts = wanted.isin(np.arange(len(table) + 1).astype(str)).all()
    if are_counts and not naming and key is not _INDEX and (np.diff(found[key]) < 0).any():
        warn(
            f"The sheet's rows were matched through {key!r}, whose numbers may be the samples' "
            f"names by chance. If it names the samples, title it {dim!r}. If not, add a column."
        )
    return key, found[key]


def _refuse_other_names(
    table: pd.DataFrame, samples: xr.DataArray, in_order: Ints, *, is_chosen: bool
) -> None:
    """Refuse a sheet that names its rows, since it does not name all the samples."""
    wanted = _keys(samples.to_numpy())
    are_dates = all(map(_DATE.fullmatch, wanted))
    naming = [
        keys
        for title, own in _candidates(table).items()
        for keys in [_keys(own)]
        if _holds_names(title, own)
        or 2 * wanted.isin(keys).sum() > len(wanted)
        or (are_dates and keys.is_unique and all(map(_DATE.fullmatch, keys)))
        or _numbers_otherwise(keys, wanted, in_order)
    ]
    if not naming:
        return
    best = max(naming, key=lambda keys: wanted.isin(keys).sum())
    is_absent = ~wanted.isin(best)
    absent, spare = [*wanted[is_absent]], [*best[~best.isin(wanted)]]
    parts = [f"The sheet has no row for sample {listing(absent)}."]
    if spare:
        parts += [f"It has rows for {listing(spare)}, which match no sample."]
    if hint := spelling_hint(absent, spare):
        parts += [hint]
    if titles := [name for name in absent if name in table.columns]:
        parts += [f"{titles[0]!r} is among its titles: the first row must name the columns."]
    if is_absent.all():
        parts += [
            "Name the samples alike in both, or check sample_dim (--sample-dim). A sheet that is "
            "in the order of the samples needs no column of names."
        ]
    else:
        dropping = keyword("drop_samples", [*map(as_option, samples.to_numpy()[is_absent])])
        parts += [
            f"Add the rows, or leave these out{' as well' * is_chosen} with {dropping}, or from a "
            "summary with summary.select."
        ]
    raise InputError(" ".join(parts))


def _numbers_otherwise(keys: "pd.Index[str]", wanted: "pd.Index[str]", in_order: Ints) -> bool:
    """Tell whether a column has the numbers within the names, as 7 for "M07", in another order."""
    if not keys.is_unique:
        return False
    runs = [[run.lstrip("0") or "0" for run in re.findall(r"\d+", name)] for name in wanted]
    found = (keys.get_indexer(pd.Index(numbers)) for numbers in zip(*runs, strict=False))
    return any(
        rows.min() >= 0 and len({*rows}) == len(rows) and not np.array_equal(rows, in_order)
        for rows in found
    )


def _keys(names: Array) -> "pd.Index[str]":
    return pd.Index([*map(_key, names)])


def _key(name: object) -> str:
    """Spell a name for matching. pandas writes whole numbers beside a gap as 101.0."""
    return re.sub(r"^(\d+)\.0$", r"\1", name_key(name))


def _candidates(table: pd.DataFrame) -> dict[Any, Array]:
    """Return the columns, after the index unless that only numbers the rows."""
    columns = {title: own.to_numpy() for title, own in table.items()}
    index = table.index
    is_default = index.name is None and are_positions(index.to_numpy())
    return columns if is_default else {_INDEX: index.to_numpy(), **columns}


def _holds_names(title: object, values: Array) -> bool:
    """Tell whether a column is meant to name the rows, be they the samples' names or not."""
    if title is _INDEX:
        return values.dtype.kind not in "iu"
    cells = values[~is_missing(values)]
    if len({*map(_key, cells)}) <= 0.8 * len(values):  # a slip may repeat a name, or lose one
        return False
    is_text = len(values) >= MIN_SAMPLES and all(  # a few labels are distinct by chance
        isinstance(cell, str) and not (is_plain_number(cell) or _DATE.fullmatch(cell))
        for cell in cells
    )
    return is_text or is_identifier(title)


def _rows(table: pd.DataFrame, keys: "pd.Index[Any]", wanted: "pd.Index[Any]") -> Ints:
    """Look up the samples' rows. A row may be repeated, but not contradicted."""
    if keys.equals(wanted):
        return np.arange(len(keys))
    is_first = ~keys.duplicated()
    is_copy = pd.DataFrame(np.column_stack([keys, table.astype(str)])).duplicated().to_numpy()
    if (twice := keys[keys.isin(wanted) & ~is_first & ~is_copy]).size:
        raise InputError(
            f"The sheet has rows that differ for sample {listing(twice.unique())}: keep one each."
        )
    rows: Ints = np.flatnonzero(is_first)[keys[is_first].get_indexer(wanted)]
    return rows


def _by_position(table: pd.DataFrame, samples: xr.DataArray, rows: Ints) -> Ints:
    if len(rows) != samples.size:
        raise InputError(
            f"The sheet has {len(table):,} rows for {samples.size:,} samples, and no names to "
            "match them by: give it one row a sample in their order, or name the samples in both "
            "the data and the sheet."
        )
    columns = _candidates(table)
    naming = [
        t
        for t, own in columns.items()
        if t is _INDEX or (_holds_names(t, own) and _keys(own).is_unique)
    ]
    in_order = np.arange(len(table)).astype(str)
    if naming and [*map(_key, columns[naming[0]])] != [*in_order]:
        warn(
            f"The sheet names its rows ({listing(columns[naming[0]][:2])}, ...), and the data has "
            "no such names for its samples. The rows were taken in their order: if that is right, "
            "leave the names out, and otherwise name both sides alike."
        )
    return rows


def _doubt_replacing(title: Hashable, old: Array, new: Array) -> None:
    known = ~is_missing(old) & ~is_missing(new)
    if count := int(differing(old[known], new[known]).sum()):
        warn(
            f"The sheet and the data disagree on {title!r} for {count:,} of the samples, and the "
            "sheet was taken. If they are different things, rename the sheet's column."
        )
