"""Whatever the user has, as a `Matrix`: recognise each part, open it, orient it, and join them."""

import math
import os
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.labels import chosen_samples, of_kept_samples
from hdcov_dask.core.options import Data, ReadOptions, SampleDim
from hdcov_dask.core.options import as_tuple as as_tuple
from hdcov_dask.core.samples import label_text, labelled_samples
from hdcov_dask.core.secrets import secrets_hidden
from hdcov_dask.matrix import Field, Matrix
from hdcov_dask.matrix.joining import side_by_side as side_by_side
from hdcov_dask.matrix.joining import stacked
from hdcov_dask.matrix.orientation import (
    TURN_IT,
    Labelled,
    Orientation,
    is_positional,
)
from hdcov_dask.matrix.orientation import to_matrix as to_matrix
from hdcov_dask.matrix.sources import closed_after
from hdcov_dask.matrix.versions import without_versions
from hdcov_dask.readers import (
    annotated,
    arrays,
    datasets,
    netcdf,
    nifti,
    plink,
    tables,
    zarr_stores,
)
from hdcov_dask.readers.factors import with_factors
from hdcov_dask.readers.netcdf3 import check_length
from hdcov_dask.readers.parts import Known, joined
from hdcov_dask.readers.places import expand, failure_named, is_url, name_of
from hdcov_dask.readers.sheets import MOST_NUMBERS, as_design, describes, may_be_sheet, with_sheet
from hdcov_dask.summary import Summary, is_saved_summary


class Reader(Protocol):
    """The module of one format. It is given an object, a local `Path`, or a URL as text."""

    def recognises(self, thing: Data) -> bool:
        """Tell by a type or a name whether this is of the format."""

    def open_arrays(self, thing: Data, options: ReadOptions) -> list[Labelled]:
        """Label the arrays that the options choose, without reading their values."""


READERS: Mapping[str, Reader] = {
    "a table (.csv, .tsv, .txt, .gct, .parquet, .xlsx, DataFrame)": tables,
    "a zarr store": zarr_stores,
    "NetCDF (.nc)": netcdf,
    "AnnData (.h5ad)": annotated,
    "PLINK (.bed)": plink,
    "NIfTI (.nii, .nii.gz)": nifti,
    "a DataArray or Dataset": datasets,
    "an array (.npy)": arrays,
}
"""Each format as an error lists it, with its reader. The first that recognises a thing opens it."""

_TO_ZARR = (
    "Convert it with bio2zarr (pip install 'bio2zarr[vcf]'), and pass the new store: "
    "vcf2zarr convert {path} {stem}.vcz"
)
_NOT_READ = {
    r"\.vcf(\.b?gz)?|\.bcf": _TO_ZARR,
    r"\.pgen": "Convert it, and pass the .bed: plink2 --pfile {stem} --make-bed --out {stem}",
    r"\.bim|\.fam": "Pass the calls that it labels: {stem}.bed",
}
"""The endings of files that are often passed, with the way to what is read."""


def open_matrix(data: Data, options: ReadOptions) -> Matrix:
    """Find the samples and features of the data. Nothing but labels and tables is read."""
    if isinstance(data, Summary) or is_saved_summary(data):
        raise InputError(
            "This is a summary already, and the data itself is needed here. An analysis takes a "
            "summary as it is, and hd.load_summary opens a saved one."
        )
    with secrets_hidden(data, options.storage_options):
        matrix = _of_groups(data, options) if type(data) is dict else _of_parts(data, options)
        return with_factors(_with_chosen_samples(replace(matrix, options=options)), _open_file)


def open_alike(data: Data, old: Matrix, sample_dim: SampleDim) -> Matrix:
    """Open any number of new samples over the features of the old, with the options of those."""
    options, names = old.options, [*dict.fromkeys(field.name for field in old.fields)]
    has_names = isinstance(data, xr.Dataset) and set(names) <= set(data.data_vars)
    is_inherited = sample_dim is None and is_positional(options.sample_dim)
    alike = replace(
        options,
        sample_dim=options.sample_dim if is_inherited else sample_dim,
        variable=[*map(str, names)] if has_names else options.variable,
        groups=options.groups if isinstance(options.groups, str) else None,
        _feature_counts=[field.size for field in old.fields],
    )

    def orient(array: Labelled, at: int) -> Orientation:
        field = old.fields[min(at, len(old.fields) - 1)]  # should they be more, `stacked` says so
        return (sample_dim is None and _beside(array, field)) or array.orient(alike.sample_dim)

    with secrets_hidden(data, options.storage_options):
        return _checked(joined(_parts(data, alike), alike, _open_part, Known(old.fields, orient)))


def is_data(candidate: object) -> bool:
    """Tell a matrix, the path of one or a list of these from labels, or their table's path."""
    if isinstance(candidate, list | tuple):
        return bool(candidate) and all(map(is_data, candidate))
    if isinstance(candidate, str | os.PathLike):
        path = os.fspath(candidate)
        return is_url(path) or _reader_of(Path(path).expanduser()) not in (None, tables)
    if _reader_of(candidate) is None:
        return False
    shape, dtype = getattr(candidate, "shape", None), getattr(candidate, "dtype", None)
    is_text = isinstance(dtype, np.dtype) and dtype.kind in "OSTU"
    return shape is None or (len(shape) >= 2 and math.prod(shape[1:]) > 1 and not is_text)


def _of_parts(data: Data, options: ReadOptions) -> Matrix:
    parts = _parts(data, options)
    if options.table_options and not any(map(tables.recognises, parts)):
        raise InputError("Table options were given, but the data is not a table: leave them out.")
    try:
        matrix = joined(parts, options, _open_part)
    except InputError as error:
        _refuse_sheet_among(parts, options, error)
        raise
    _doubt_sheet_among(parts, matrix)
    shapes = {getattr(part, "shape", None) for part in parts}
    if matrix.guessed and len(parts) >= MIN_SAMPLES and len(shapes) == 1 and None not in shapes:
        raise InputError(
            f"These {len(parts)} arrays could each be a sample, or each a part of the features. "
            "Stack samples with np.stack or xr.concat; for parts, set sample_dim."
        )
    return _checked(matrix)


def _refuse_sheet_among(parts: list[Any], options: ReadOptions, error: InputError) -> None:
    """Give the likely cause of a failure, if the first or last part has a row for each sample."""
    if options.design is not None or not parts[1:]:
        return
    for sheet, rest in ((parts[-1], parts[:-1]), (parts[0], parts[1:])):
        is_sheet = False
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            is_sheet = may_be_sheet(sheet) and describes(
                sheet, joined(rest, options, _open_part).samples
            )
        if is_sheet:
            raise InputError(f"{as_design(sheet)} If it is data: {error}") from None


def _doubt_sheet_among(parts: list[Any], matrix: Matrix) -> None:
    """Warn of a sheet that could be joined, whose ages and weights are now features."""
    if parts[1:] and len(parts) == len(matrix.fields):
        for sheet, field in zip(parts, matrix.fields, strict=True):
            is_narrow = field.size <= min(MOST_NUMBERS, matrix.n_features / 10)
            if is_narrow and may_be_sheet(sheet) and describes(sheet, matrix.samples):
                warn(f"{as_design(sheet)} Its columns of numbers were read as features.")


def _of_groups(data: dict[Hashable, Data], options: ReadOptions) -> Matrix:
    """Stack the samples of each group, and keep the groups' names as a coordinate."""
    if not data or not isinstance(options.groups, str) or options.groups == "sample":
        raise InputError(
            "Cannot read a dict without knowing what its keys are. For groups of samples, name "
            'their coordinate, as in groups="group". For sets of features, give a list.'
        )
    matrices = [_of_parts(own, replace(options, groups=None)) for own in data.values()]
    pairs = [
        (k, name) for k, own in zip(data, matrices, strict=True) for name in own.samples.values
    ]
    coords: dict[Hashable, xr.Variable] = {
        "sample": xr.Variable("sample", [f"{key}/{name}" for key, name in pairs]),
        options.groups: xr.Variable("sample", np.fromiter((key for key, _ in pairs), object)),
    }
    return replace(
        reduce(stacked, matrices), samples=labelled_samples("sample", len(pairs), coords)
    )


def _parts(data: Any, options: ReadOptions) -> list[Any]:
    """Return the objects, paths and URLs that split the data, with globs expanded."""
    if isinstance(data, str | os.PathLike):
        return expand(os.fspath(data), options.storage_options or {})
    if not isinstance(data, list | tuple):
        return [data]
    if not data or not all(map(_is_part, data)):
        try:
            return [np.ma.stack(data) if any(map(np.ma.is_masked, data)) else np.asarray(data)]
        except ValueError:
            raise InputError(
                "The rows differ in length: give every sample every feature."
            ) from None
    parts = [part for item in data for part in _parts(item, options)]
    places = Counter(p.resolve() if isinstance(p, Path) else p for p in parts if _is_place(p))
    if repeated := [place for place, count in places.items() if count > 1]:
        raise InputError(f"{repeated[0]} is given twice: list it once.")
    return parts


def _is_place(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_part(item: object) -> bool:
    return _is_place(item) or len(getattr(item, "shape", ())) > 1 or is_data(item)


def _reader_of(thing: Data) -> Reader | None:
    return next((reader for reader in READERS.values() if reader.recognises(thing)), None)


def _open_file(place: Data, options: ReadOptions) -> list[Labelled]:
    return [array for part in _parts(place, options) for array in _open_part(part, options)]


def _open_part(part: Any, options: ReadOptions) -> list[Labelled]:
    reader = _reader_of(part)
    if isinstance(part, Path) and reader is not tables and not part.exists():
        raise InputError(f"{part} does not exist: check the path.")
    if reader is None:
        _refuse_by_name(part)
        what = f"{part} is not a zarr store, nor a file of a known kind"
        if not _is_place(part):
            what = f"Cannot read a {type(part).__name__} as data"
        raise InputError(f"{what}: pass {', or '.join(READERS)}. For several stores, use a glob.")
    if isinstance(part, str) and reader is zarr_stores and "::" not in part:
        _refuse_by_name(name := Path(name_of(part)))
        if name.suffix.lower() == ".zip" or _reader_of(name) not in (None, reader):
            raise InputError(f"Only zarr stores and tables are read from a URL: download {part}.")
    with failure_named(part):
        found = reader.open_arrays(part, options)
    for file in {file for array in found for file in array.source.files}:
        check_length(file)  # also of those that xarray has opened
    with failure_named(part), closed_after(*(array.source.close for array in found)):
        found = [*map(datasets.without_stale_range, found)]
        if options.missing_value is not None:
            step = ("mask", options.missing_value)
            found = [replace(array, decoding=(*array.decoding, step)) for array in found]
        return [without_versions(array, options.sample_dim) for array in found]


def _refuse_by_name(part: object) -> None:
    for ending, advice in _NOT_READ.items():
        if isinstance(part, Path) and (
            found := re.fullmatch(f"(.*?)(?:{ending})", str(part), re.I)
        ):
            way = advice.format(path=shlex.quote(found[0]), stem=shlex.quote(found[1]))
            raise InputError(f"{part} is not read as it is. {way}")


def _beside(array: Labelled, field: Field) -> Orientation | None:
    """Take as samples what an array has beside a field's dimensions. None left is one sample."""
    if array.orientation is not None:
        return None
    if array.dims is None:
        return Orientation((), "one sample") if array.source.shape == field.shape else None
    if not set(field.dims) <= set(array.dims):
        return None
    others = tuple(dim for dim in array.axes if dim not in field.dims)
    return Orientation(others, "samples along what is no dimension of the features")


def _checked(matrix: Matrix) -> Matrix:
    if not all(field.size for field in matrix.fields):
        raise InputError("An array of the data has no features: check how it was selected.")
    if matrix.n_features < 2:
        raise InputError(f"At least 2 features are needed, got {matrix.n_features}. {TURN_IT}")
    return matrix


def _with_chosen_samples(matrix: Matrix) -> Matrix:
    options, kept = matrix.options, np.ones(matrix.n_samples, dtype=bool)
    if options.samples is not None:
        kept &= chosen_samples(options.samples, matrix.samples, "samples")
    if options.drop_samples is not None:
        kept &= ~chosen_samples(options.drop_samples, matrix.samples, "drop_samples")
    if kept.sum() < MIN_SAMPLES:
        raise InputError(
            f"samples and drop_samples leave {kept.sum()} of {len(kept)} samples, and at least "
            f"{MIN_SAMPLES} are needed: keep more."
        )
    if kept.all():
        settled = replace(options, samples=None, drop_samples=None)
        return replace(matrix, samples=with_sheet(matrix.samples, options.design), options=settled)
    # However they were given, a summary stores them by name, or as a mask if names repeat.
    names = pd.Index([*map(label_text, matrix.samples.to_numpy())])
    chosen = names[kept].tolist() if names.is_unique else kept.tolist()
    groups = of_kept_samples(options.groups, kept)
    settled = replace(options, samples=chosen, drop_samples=None, groups=groups)
    taken = matrix.take(np.flatnonzero(kept))
    return replace(taken, samples=with_sheet(taken.samples, options.design, kept), options=settled)
