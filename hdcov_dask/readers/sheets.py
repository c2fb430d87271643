"""A sample sheet, whose rows are matched to the samples and whose columns become coordinates."""

import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import is_missing, name_key, spelling_hint
from hdcov_dask.core.options import Sheet
from hdcov_dask.core.samples import are_positions, differing, has_names, label_text, narrowed
from hdcov_dask.core.types import Array, Ints, Mask
from hdcov_dask.readers.tables import sheet_table, unused_name
from hdcov_dask.readers.tables.names import is_identifier

_NUMBER = re.compile(r"[-+]?((0|[1-9]\d{0,14})([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
"""With a leading zero or too many digits for a float, it is a name."""
_INDEX = object()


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
    found = _by_name(table, samples, is_numbered=is_numbered) if has_names(samples) else None
    key, rows = found or (None, _by_position(table, samples, in_order))

    coords: dict[Hashable, xr.Variable] = {}
    for title, column in table.iloc[rows].items():
        if title == dim and title == key:
            continue
        is_text = title == key or not isinstance(sheet, str | os.PathLike)
        own = _variable(dim, column if is_text else _typed(column))
        if title == dim and has_names(samples):
            title = unused_name(str(title), {*table.columns, *map(str, samples.coords)})
        elif title in samples.coords:
            _doubt_replacing(title, samples[title].to_numpy(), own.to_numpy())
        coords[title] = own
    samples = samples.assign_coords(coords)
    return samples.copy(data=samples[dim].to_numpy()) if dim in coords else samples


def _by_name(
    table: pd.DataFrame, samples: xr.DataArray, *, is_numbered: bool
) -> tuple[object, Ints] | None:
    """Find the column that holds the samples' names, and each sample's row."""
    wanted = pd.Index([*map(name_key, samples.to_numpy())])
    keys = {title: pd.Index([*map(name_key, own)]) for title, own in _candidates(table).items()}
    n_found = {title: int(wanted.isin(own).sum()) for title, own in keys.items()}
    naming = [t for t, own in _candidates(table).items() if _holds_names(t, own, table)]
    if whole := [title for title, count in n_found.items() if count == len(wanted)]:
        whole = [title for title in whole if title in naming] or whole
        found = {title: _rows(table, keys[title], wanted) for title in whole}
        if any(not np.array_equal(rows, found[whole[0]]) for rows in found.values()):
            if _INDEX not in whole and samples.dims[0] not in whole:
                raise InputError(
                    f"The columns {listing(whole)} each hold all the samples' names, in different "
                    f"orders: title the right one {samples.dims[0]!r}."
                )
            whole = [_INDEX if _INDEX in whole else samples.dims[0]]
        return whole[0], found[whole[0]]
    naming += [t for t, count in n_found.items() if 2 * count > len(wanted) and keys[t].is_unique]
    if not naming or is_numbered:
        return None
    best = keys[max(naming, key=n_found.__getitem__)]
    absent, spare = [*wanted[~wanted.isin(best)]], [*best[~best.isin(wanted)]]
    if len(absent) < len(wanted):
        remedy = "Add rows for them, or leave them out with drop_samples (--drop-samples)."
    else:
        remedy = (
            "Name the samples alike in both, or check sample_dim. A sheet that is in the order of "
            "the samples needs no column of names."
        )
    others = f" It has rows for {listing(spare)}, which match no sample." if spare else ""
    raise InputError(
        f"The sheet has no row for sample {listing(absent)}.{others} "
        f"{spelling_hint(absent, spare) or remedy}"
    )


def _candidates(table: pd.DataFrame) -> dict[Any, Array]:
    """Return the columns, after the index unless that only numbers the rows."""
    columns = {title: own.to_numpy() for title, own in table.items()}
    index = table.index
    is_default = index.name is None and are_positions(index.to_numpy())
    return columns if is_default else {_INDEX: index.to_numpy(), **columns}


def _holds_names(title: object, values: Array, table: pd.DataFrame) -> bool:
    """Tell whether a column is meant to name the rows, be they the samples' names or not."""
    if title is _INDEX:
        title = table.index.name
        if title is not None or values.dtype.kind not in "iu":
            return True
    is_text = all(isinstance(cell, str) and not _NUMBER.fullmatch(cell) for cell in values)
    return pd.Index(values).is_unique and (is_text or is_identifier(title))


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
    naming = [t for t, own in columns.items() if t is _INDEX or _holds_names(t, own, table)]
    in_order = np.arange(len(table)).astype(str)
    if naming and [*map(name_key, columns[naming[0]])] != [*in_order]:
        warn(
            f"The sheet names its rows ({listing(columns[naming[0]][:2])}, ...), and the data has "
            "no such names for its samples. The rows were taken in their order: if that is right, "
            "leave the names out, and otherwise name both sides alike."
        )
    return rows


def _typed(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Read a column of a file as numbers, if all its cells are. A comma is then a decimal mark."""
    cells = column.dropna()
    if not all(isinstance(cell, str) and _NUMBER.fullmatch(cell) for cell in cells):
        return column
    has_comma = cells.str.contains(",")
    if has_comma.any() and cells[has_comma].str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all():
        return column  # those may be thousands, and a formula says that it takes them as text
    return pd.to_numeric(column.str.replace(",", "."))


def _variable(dim: Hashable, column: "pd.Series[Any]") -> xr.Variable:
    """Make plain NumPy of pandas' own types. Categories stay categories, in their order."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype):
        return xr.Variable(dim, narrowed(column.to_numpy()))
    values = column.astype(object).where(column.notna(), np.nan).to_numpy()
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return xr.Variable(dim, narrowed(values))
    attrs = {"categories": [*map(label_text, column.cat.categories)]}
    return xr.Variable(dim, narrowed(values), attrs)


def _doubt_replacing(title: Hashable, old: Array, new: Array) -> None:
    known = ~is_missing(old) & ~is_missing(new)
    if count := int(differing(old[known], new[known]).sum()):
        warn(
            f"The sheet and the data disagree on {title!r} for {count:,} of the samples, and the "
            "sheet was taken. If they are different things, rename the sheet's column."
        )
