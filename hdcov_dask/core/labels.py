"""One label a sample, from wherever the user keeps the labels."""

import os
import re
import shlex
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import Groups, Selection
from hdcov_dask.core.samples import differing, has_names, is_keyed, label_text, look_up
from hdcov_dask.core.types import Array, Mask


def partition(groups: Groups, samples: xr.DataArray, option: str = "groups") -> Design:
    """Number the groups that the labels make. `option` is the keyword that gave them."""
    labels = sample_labels(groups, samples, option)
    if (unlabelled := is_missing(labels)).any():
        raise InputError(
            f"The label in {option} is missing for sample {listing(samples.values[unlabelled])}: "
            "label every sample, or leave these out with drop_samples (--drop-samples)."
        )
    codes, names = pd.factorize(labels)
    return Design(codes, tuple(pd.Index(names, tupleize_cols=False).tolist()))


def sample_labels(groups: Groups, samples: xr.DataArray, option: str = "groups") -> Array:
    """Return one label a sample, which may be missing. Several coordinates join as "a/b"."""
    if isinstance(groups, str | os.PathLike):
        if (found := coordinate(groups, samples)) is None:
            what = "neither a file nor a sample coordinate"
            if Path(groups).is_file():
                what = "a file, which is not read here: give it as design, and name its column"
            raise InputError(
                f"{option}={os.fspath(groups)!r} is {what}. "
                f"The sample coordinates are: {listing(samples.coords, 20) or 'none'}."
            )
        return found.to_numpy()
    names = groups if isinstance(groups, list | tuple) and len(groups) != samples.size else ()
    if names and all(coordinate(name, samples) is not None for name in names):
        levels = [sample_labels(name, samples) for name in names]
        joined = np.array([*map(label_text, zip(*levels, strict=True))], dtype=object)
        return np.where(np.any([*map(is_missing, levels)], axis=0), "", joined)
    labels = _labels(groups, samples, option)
    if labels.shape != samples.shape:
        raise InputError(
            f"{option} needs one label for each of the {samples.size} samples, got "
            f"{labels.size if labels.ndim == 1 else labels.shape}. Check the labels, or "
            "sample_dim if the data is the wrong way round."
        )
    return labels


def coordinate(name: object, samples: xr.DataArray) -> xr.DataArray | None:
    """Return a sample coordinate, or a part of its dates such as "time.season"."""
    if isinstance(name, str) and (name in samples.coords or name.split(".")[0] in samples.coords):
        with suppress(KeyError, AttributeError, TypeError):
            return samples[name]
    return None


def is_missing(labels: Array) -> Mask:
    """Tell the labels that are absent. A stored summary has empty text for them."""
    missing: Mask = pd.isna(labels) | np.array([isinstance(x, str) and not x for x in labels], bool)
    return missing


def chosen_samples(selection: Selection, samples: xr.DataArray, option: str) -> Mask:
    """Mark the samples that names, patterns of names or a mask select. Positions are names too."""
    given: Any = selection
    if isinstance(given, str) or not (np.iterable(given) or isinstance(given, xr.DataArray)):
        given = [given]
    items = [*(given.to_numpy().ravel() if isinstance(given, xr.DataArray) else given)]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        mask = _labels(given, samples, option)
        if mask.shape != samples.shape:
            raise InputError(f"The mask in {option} has {mask.size} entries, not {samples.size}.")
        return mask.astype(bool)
    if len(items) == samples.size and {*map(label_text, items)} <= {"0", "1"}:
        raise InputError(f"{option} has a 0 or 1 for each sample: for a mask, use astype(bool).")
    names = pd.Index([*map(label_text, samples.to_numpy())])
    chosen = np.zeros(len(names), dtype=bool)
    for item in items:
        text = label_text(item)
        if not has_names(samples) and re.fullmatch(r"-\d+", text):
            text = str(len(names) + int(text))
        found = names == text if text in names else [fnmatchcase(name, text) for name in names]
        if not np.any(found) and names.isin(parts := re.split(r"[,\s]+", text)).sum() > 1:
            flags = " ".join(f"--{option.replace('_', '-')} {shlex.quote(own)}" for own in parts)
            raise InputError(f"{option} takes each name on its own: give {parts} ({flags}).")
        if not np.any(found):
            raise InputError(
                f"{option} names {text!r}, which matches no sample. The samples are "
                f"{listing(names)}: check the spelling, and sample_dim."
            )
        chosen |= found
    return chosen


def of_kept_samples(groups: Groups, kept: Mask) -> Groups:
    """Cut down labels that go by position and are for all samples, dropped ones too."""
    if isinstance(groups, pd.Series):
        is_plain = groups.index.equals(pd.RangeIndex(len(kept)))
    elif isinstance(groups, xr.DataArray):
        is_plain = not groups.indexes
    else:
        is_plain = not isinstance(groups, Mapping)
    if is_plain and np.shape(np.asarray(groups, dtype=object)) == kept.shape:
        return np.asarray(groups, dtype=object)[kept]
    return groups


def _labels(groups: Groups, samples: xr.DataArray, option: str) -> Array:
    if isinstance(groups, Mapping):
        return match_labels(groups, samples.to_numpy(), option)
    if isinstance(groups, xr.DataArray):
        if groups.dims != samples.dims and set(groups.dims) <= set(samples.coords):
            return _over_levels(groups, samples, option)
        if groups.ndim == 1 and groups.dims[0] in groups.coords:
            groups = groups.to_series()
    names = samples.to_numpy() if has_names(samples) else None
    if isinstance(groups, pd.Series) and is_keyed(groups.index, names, "The Series has"):
        return _by_name(groups, samples.to_numpy(), option)
    # A list stays one of objects, or NumPy would spell a NaN among strings as "nan".
    return np.asarray(groups, dtype=object if isinstance(groups, list | tuple) else None)


def _over_levels(groups: xr.DataArray, samples: xr.DataArray, option: str) -> Array:
    """Look up samples that were flattened from several dimensions, whose labels they carry."""
    picks = {}
    for dim in groups.dims:
        positions = look_up(samples[dim].to_numpy(), groups[dim].to_numpy())
        if positions is None:
            raise InputError(
                f"{option} and the data have different labels along {dim!r}: take them from the "
                "data's own coordinates."
            )
        picks[dim] = xr.Variable(samples.dims, positions)
    return groups.variable.isel(picks).to_numpy()


def _by_name(labels: "pd.Series[Any]", names: Array, option: str) -> Array:
    if isinstance(labels.index, pd.MultiIndex):  # spelled as the samples' own names are
        levels = (labels.index.get_level_values(n).to_numpy() for n in range(labels.index.nlevels))
        labels = labels.set_axis([*map(label_text, zip(*levels, strict=True))])
    if len(labels) == len(names) and not differing(labels.index.to_numpy(), names).any():
        return labels.to_numpy()
    if (repeated := labels.index[labels.index.duplicated()]).size:
        raise InputError(f"{option} labels sample {listing(repeated)} twice: keep one label each.")
    return match_labels(labels.to_dict(), names, option)


def match_labels(
    labels: Mapping[Any, Any], names: NDArray[Any], option: str = "groups"
) -> NDArray[np.object_]:
    """Return the label of each sample, in the order of the samples. Spare labels are ignored."""
    by_name = {name_key(name): label for name, label in labels.items()}
    keys = [name_key(name) for name in names]
    if unmatched := [key for key in keys if key not in by_name]:
        used = set(keys)
        spare = [name for name in by_name if name not in used]
        others = f" It has labels for {listing(spare)}, which match no sample." if spare else ""
        remedy = "Label every sample by its name, or check sample_dim if these are not the samples."
        raise InputError(
            f"{option} has no label for sample {listing(unmatched)}.{others} "
            f"{spelling_hint(unmatched, spare) or remedy} Or leave these out with drop_samples "
            "(--drop-samples)."
        )
    return np.fromiter((by_name[key] for key in keys), dtype=object, count=len(keys))


def name_key(name: object) -> str:
    """Spell a name so that a number or a date equals its text, and accents compare equal."""
    if isinstance(name, np.datetime64):
        name = np.datetime_as_string(name, unit="s").replace("T", " ")
    elif isinstance(name, float) and name.is_integer():  # as whole numbers beside a gap become
        name = int(name)
    elif isinstance(name, tuple | bytes):
        name = label_text(name)
    text = unicodedata.normalize("NFC", str(name).strip())
    return text.removesuffix(" 00:00:00")


def spelling_hint(unmatched: list[str], spare: list[str]) -> str | None:
    """Say how a name that has no match differs from one that is left over, if that is slight."""
    for originals, renamed in ((spare, set(unmatched)), (unmatched, set(spare))):
        for name in originals:
            if as_r_name(name) in renamed:
                return (
                    f"R renames {name!r} to {as_r_name(name)!r} when it reads a header: read the "
                    "table there with check.names = FALSE, or spell the names alike in both."
                )
    similar = {loose(name): name for name in spare}
    for name in unmatched:
        if loose(name) in similar:
            return f"{name!r} is not {similar[loose(name)]!r}: spell the names alike in both."
    return None


def as_r_name(name: str) -> str:
    """Rename as R's make.names does to the columns of a table that it reads.

    >>> as_r_name("S-1"), as_r_name("1 a")
    ('S.1', 'X1.a')
    """
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name)


def loose(name: object) -> str:
    """Reduce a name to what survives R, a spreadsheet and a change of case.

    >>> loose("X007") == loose("7"), loose("S.1") == loose("s-1")
    (True, True)
    """
    return re.sub(r"^x?0*(?=\d)", "", re.sub(r"[\W_]+", "", str(name).casefold()))
