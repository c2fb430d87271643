"""The samples' labels: a one-dimensional DataArray of names that carries their coordinates."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.types import Array, Ints, Mask


def labelled_samples(
    dim: Hashable, size: int, coords: Mapping[Hashable, xr.Variable]
) -> xr.DataArray:
    """Label samples. Their names are the coordinate of `dim`, or else their positions."""
    names = coords[dim].to_numpy() if dim in coords else np.arange(size)
    return xr.DataArray(names, dims=[dim], coords=coords, name="samples")


def numbered_samples(size: int) -> xr.DataArray:
    """Label samples that have no names."""
    return labelled_samples("sample", size, {})


def as_coordinate(dim: Hashable, column: "pd.Series[Any]") -> xr.Variable:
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


def positions_of(selection: Any, samples: xr.DataArray) -> Ints:
    """Turn a mask or positions into distinct positions, enough of them for a summary."""
    chosen, n = np.asarray(selection), samples.size
    if isinstance(selection, xr.DataArray) and selection.ndim == 1:
        selection = selection.to_series()
    if isinstance(selection, pd.Series) and chosen.dtype == bool:
        names = samples.to_numpy() if has_names(samples) else None
        if is_keyed(selection.index, names, "The mask has"):
            chosen = _mask_by_name(selection, samples.to_numpy())
    if chosen.dtype == bool and chosen.shape == (n,):
        chosen = np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise InputError(
            f"Select with a boolean mask of length {n} or with integer positions, got "
            f"{chosen.dtype} of shape {chosen.shape}. For names: summary.samples.isin(names)."
        )
    if len(chosen) < MIN_SAMPLES:
        raise InputError(f"Select at least {MIN_SAMPLES} samples, not {len(chosen)}.")
    if chosen.min() < -n or chosen.max() >= n:
        raise InputError(f"Positions must lie between 0 and {n - 1}: there are {n} samples.")
    positions: Ints = chosen.astype(np.intp) % n
    if len(np.unique(positions)) < len(positions):
        raise InputError("A sample is selected twice. The tests need independent samples.")
    return positions


def _mask_by_name(mask: "pd.Series[Any]", names: Array) -> Array:
    if len(mask) == len(names) and not differing(mask.index.to_numpy(), names).any():
        return mask.to_numpy()
    by_name = dict(zip(map(label_text, mask.index), mask, strict=True))
    if unknown := [name for name in map(label_text, names) if name not in by_name]:
        raise InputError(
            f"The mask has no entry for sample {listing(unknown)}: key it by the samples' names "
            "or, if it is in their order, pass plain values."
        )
    return np.array([by_name[label_text(name)] for name in names])


def is_keyed(index: "pd.Index[Any]", names: Array | None, subject: str) -> bool:
    """Tell whether values with this index are to be matched to the data's `names`, if it has any.

    Otherwise they go by position, with a warning unless the index only numbers a table's rows.
    """
    is_range = isinstance(index, pd.RangeIndex)
    is_default = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    if names is not None and not is_range:
        return True
    own = pd.RangeIndex(len(index)) if names is None else pd.Index(names)
    fits = own.dtype.kind in "iu" and bool(own.isin(index).all())
    if names is not None and fits and not is_default:
        return True
    if (fits and not own.equals(index) and len(own) == len(index)) or not (is_range or is_default):
        cause = "no names to match them with" if names is None else "those numbers in another order"
        warn(
            f"{subject} labels ({listing(index[:2])}, ...), and the data has {cause}. They were "
            "applied by position: if that is right, pass plain values, and otherwise name both "
            "sides alike."
        )
    return False


def take_samples(samples: xr.DataArray, positions: Ints) -> xr.DataArray:
    """Label some of the samples. Those without names keep their positions as names."""
    return samples.assign_coords({samples.dims[0]: samples.variable})[positions]


def join_samples(left: xr.DataArray, right: xr.DataArray) -> xr.DataArray:
    """Merge the labels of two sets of features, which must be of the same samples in one order."""
    remedy = "Features can be joined only over the same samples, in the same order."
    if left.size != right.size:
        raise InputError(f"One part has {left.size} samples and another {right.size}. {remedy}")
    if differing(left.to_numpy(), right.to_numpy()).any():
        raise InputError(
            f"The samples differ: {spell_difference(left.to_numpy(), right.to_numpy())}. {remedy}"
        )
    theirs = {
        name: xr.Variable(left.dims, coord.to_numpy(), coord.attrs)
        for name, coord in right.coords.items()
        if name != right.dims[0]
    }
    shared = [name for name in theirs if name in left.coords]
    conflicts = [n for n in shared if differing(left[n].to_numpy(), theirs[n].to_numpy()).any()]
    for name in conflicts:
        # Where names identify the samples, a number may measure its own part, as a call rate does.
        if not has_names(left) or theirs[name].dtype.kind not in "iuf":
            raise InputError(f"The sample coordinate {name!r} differs between the parts. {remedy}")
    return left.assign_coords(theirs).drop_vars(conflicts)


def has_names(samples: xr.DataArray) -> bool:
    """Tell samples with names of their own from those that are merely numbered."""
    return samples.dims[0] in samples.coords


def are_positions(labels: Array) -> bool:
    """Tell labels that only count from 0, and so name nothing."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def label_text(label: object) -> str:
    """Spell a label: a date without its idle zeros, and one of several levels as "a/b"."""
    if isinstance(label, tuple):
        return "/".join(map(label_text, label))
    if isinstance(label, pd.Timestamp):
        label = label.to_datetime64()
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def as_option(label: object) -> int | str:
    """Spell a sample's name as `drop_samples` takes it."""
    return int(label) if isinstance(label, int | np.integer) else label_text(label)


def differing(left: Array, right: Array) -> Mask:
    """Tell where two vectors of labels differ by more than the way in which they are stored."""
    kinds = {left.dtype.kind, right.dtype.kind}
    if kinds == {"f"}:
        precision = max(1e-12, *(2 * float(np.finfo(side.dtype).eps) for side in (left, right)))
        return ~np.isclose(left, right, rtol=precision, atol=1e-12, equal_nan=True)
    if kinds <= set("biuf") or kinds in ({"M"}, {"m"}):
        differ: Mask = (left != right) & ~(pd.isna(left) & pd.isna(right))
        return differ
    unequal = np.ones(len(left), dtype=bool)
    with suppress(TypeError):  # pandas' NA and dates of two calendars do not compare
        unequal = left.astype(object) != right.astype(object)
    pairs = zip(left[unequal], right[unequal], strict=True)
    unequal[unequal] = [label_text(one) != label_text(other) for one, other in pairs]
    return unequal


def look_up(wanted: Array, given: Array) -> Ints | None:
    """Return where each wanted label is among the given. None if one is not there, or twice."""
    if wanted.dtype.kind == given.dtype.kind == "f":  # one side may hold them as float32
        coarser = min(wanted.dtype, given.dtype, key=lambda dtype: dtype.itemsize)
        wanted, given = wanted.astype(coarser), given.astype(coarser)
    index, keys = (
        pd.Index(a.astype(object) if a.dtype.kind == "T" else a) for a in (given, wanted)
    )
    if not index.is_unique:
        return None
    positions: Ints = index.get_indexer(keys)
    return None if np.any(positions < 0) else positions


def spell_difference(left: Array, right: Array) -> str:
    """Quote the first labels that differ."""
    differ = np.flatnonzero(differing(left, right))[:3]
    return " against ".join(listing(map(label_text, side[differ])) for side in (left, right))


def narrowed(values: Array) -> Array:
    """Give numbers and dates that are held as objects a type of their own."""
    if values.dtype != object or values.ndim != 1:
        return values
    return pd.Series(values, dtype=object).infer_objects().to_numpy()


def needs_text(values: Array) -> bool:
    """Tell whether these are strings of no fixed width, or objects other than cftime's dates."""
    return values.dtype.kind in "OT" and not hasattr(next(values.flat, None), "calendar")


def as_text(values: Array) -> Array:
    """Spell each value as a Python string, which is empty if the value is missing."""
    objects = values.astype(object)
    if pd.api.types.infer_dtype(objects.ravel(), skipna=False) == "string":
        return objects
    return np.where(pd.isna(objects), "", np.frompyfunc(str, 1, 1)(objects))


def storable(values: Array) -> Array:
    """Keep numbers and dates, and make text of the rest."""
    values = narrowed(values)
    return as_text(values).astype(str) if needs_text(values) else values
