"""Files that split the samples, as one matrix over the features of the first."""

import hashlib
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import Variables, as_tuple
from hdcov_dask.core.samples import differing, label_text, labelled_samples
from hdcov_dask.core.types import Array
from hdcov_dask.matrix import Field, Layout, Matrix
from hdcov_dask.matrix.boxes import Box, column_edges, whole
from hdcov_dask.matrix.features import are_equal
from hdcov_dask.matrix.joining import matched_by_label
from hdcov_dask.matrix.orientation import BY_FILE, FILE, Labelled, Orientation, spelled, to_matrix
from hdcov_dask.matrix.sources import Read, Source, closed_after
from hdcov_dask.matrix.stacks import Member, Placing, StackedSource
from hdcov_dask.readers import tables
from hdcov_dask.readers.places import short_names
from hdcov_dask.readers.tables.grid import Spool

ONE_EACH = "each file is a sample"


class File(NamedTuple):
    """An array, with the place that it comes from."""

    place: Any
    array: Labelled


def of_arrays(
    files: Sequence[File], orientations: Sequence[Orientation], keys: Sequence[Hashable]
) -> Matrix:
    """Stack the samples of files. `keys` are "file", or coordinates with one value in each."""
    members, labels, first = [], [], None
    names = short_names([file.place for file in files])
    for file, name, orientation in zip(files, names, orientations, strict=True):
        with closed_after(file.array.source.close, files[0].array.source.close):
            matrix = to_matrix(file.array, orientation, 1)
            (field,) = matrix.fields
            first = first or field
            members.append(Member(file.array.source, _placing(first, field, files[0].place, file)))
            labels.append(_labels(name, matrix))
    assert first is not None
    _doubt_units(files)
    samples = _samples(labels, files, keys, orientations[0].dims)
    source = StackedSource(members, first.shape)
    with closed_after(files[0].array.source.close, files[-1].array.source.close):
        context = _shared(first.context, field.context)
    context = context.drop_vars([first.name, *samples.coords], errors="ignore")
    reason = ONE_EACH
    if samples.size > len(files) or (orientations[0].dims and not keys):
        reason = f"{orientations[0].reason}, through {len(files):,} files"
    return _matrix(replace(first, context=context), source, samples, reason)


def _doubt_units(files: Sequence[File]) -> None:
    """Units have many spellings, so a difference is only a doubt."""
    places: dict[str, object] = {}
    for place, array in files:
        own = array.context.variables.get(str(array.name).rpartition("/")[2])
        if own is not None and "units" in own.attrs:
            places.setdefault(str(own.attrs["units"]), place)
    if len(places) > 1:
        (ours, one), (theirs, other), *_ = places.items()
        warn(
            f"{one} has the units {ours!r}, and {other} {theirs!r}. The values were taken as they "
            "are: unless these mean the same, convert them, or they will drive the results."
        )


def _shared(first: xr.Dataset, last: xr.Dataset) -> xr.Dataset:
    """Keep the variables that describe the grid, as a cell's area does, and not one sample."""

    def is_shared(name: Hashable) -> bool:
        return name in last.variables and are_equal(first.variables[name], last.variables[name])

    return first.drop_vars([name for name in first.data_vars if not is_shared(name)])


def of_columns(
    files: Iterable[File], names: Sequence[str], column: Variables, like: Field | None
) -> Matrix:
    """Take a column of each table as a sample. Memory holds one table at a time."""
    fields: list[Field] = [like] if like else []
    places = ["the first data"] * len(fields)

    def rows() -> Iterator[Array]:
        for file in files:
            assert file.array.orientation is not None
            matrix = to_matrix(file.array, file.array.orientation, 1)
            (field,), at = matrix.fields, _column(matrix.samples, column, file.place)
            if not fields:
                fields.append(field)
                places.append(file.place)
            placing = _placing(fields[0], field, places[0], file)
            box = (slice(at, at + 1), *whole(fields[0].shape))
            yield placing.values(file.array.source.peek, box).astype(np.float64)

    source = _SpooledSource(rows())
    samples = labelled_samples("sample", len(names), {"sample": xr.Variable("sample", [*names])})
    return _matrix(fields[0], source, samples, ONE_EACH)


def _column(titles: xr.DataArray, wanted: Variables, place: object) -> int:
    own = [*map(label_text, titles.to_numpy())]
    if wanted is None and len(own) == 1:
        return 0
    found = [at for at, title in enumerate(own) if (title,) == as_tuple(wanted)]
    if len(found) != 1:
        raise InputError(
            f"{place} is one sample, and has the columns {listing(own)}: name the one to read "
            "with variable (--variable)."
        )
    return found[0]


class _SpooledSource(Source):
    """Rows in a temporary file, so that memory does not grow with their number."""

    def __init__(self, rows: Iterator[Array]) -> None:
        first, total = next(rows), hashlib.sha256()

        def digested() -> Iterator[Array]:
            for row in itertools.chain([first], rows):
                total.update(row.tobytes())
                yield row

        self._spool = Spool(digested(), first.size)
        self._stamp = total.hexdigest()
        super().__init__(self._spool.shape, self._spool.dtype, column_edges(self._spool.shape))

    def part(self, box: Box) -> Read:
        return cast(Read, self._spool.__getitem__)

    def stamp(self, box: Box) -> str:
        return self._stamp


def _placing(first: Field, field: Field, first_place: object, file: File) -> Placing:
    try:
        return Placing(*matched_by_label(first, field))
    except InputError as error:
        raise InputError(
            f"{first_place} and {file.place} hold other samples, and so must have the same "
            f"features. {error} Bring the files to the same features, or leave the odd one out. "
            "If what differs is a dimension of samples, name it in sample_dim (--sample-dim)."
        ) from None


def _matrix(field: Field, source: Source, samples: xr.DataArray, reason: str) -> Matrix:
    layout = Layout(source.shape, (0,), tuple(range(1, len(source.shape))))
    return Matrix((replace(field, sources=(source,), layouts=(layout,)),), samples, reason)


class _Labels(NamedTuple):
    """What one file says of each of its samples, and of all of them."""

    samples: xr.DataArray
    scalars: dict[Hashable, Array]


def _labels(name: str, matrix: Matrix) -> _Labels:
    context = matrix.fields[0].context
    own = {n: context.variables[n] for n in context.coords if not context.variables[n].ndim}
    scalars = {n: variable.to_numpy().reshape(1) for n, variable in own.items()}
    return _Labels(matrix.samples, {FILE: np.array([name])} | scalars)


def _coordinates(labels: Sequence[_Labels], keys: Sequence[Hashable]) -> dict[Hashable, Array]:
    """Join what all files say of their samples. A value that all share is none of that."""
    coords, counts = {}, [own.samples.size for own in labels]
    for name in labels[0].scalars:
        if all(name in own.scalars for own in labels):
            values = _concatenated([own.scalars[name] for own in labels])
            if name in (FILE, *keys) or differing(values, values[:1].repeat(len(values))).any():
                coords[name] = values.repeat(counts)
    for name in labels[0].samples.coords:
        if all(name in own.samples.coords for own in labels):
            coords[name] = _concatenated([own.samples[name].to_numpy() for own in labels])
    if absent := [key for key in keys if key not in coords]:
        raise InputError(f"Not every file has the coordinate {listing(absent)}: pass {BY_FILE}.")
    return coords


def _samples(
    labels: Sequence[_Labels],
    files: Sequence[File],
    keys: Sequence[Hashable],
    dims: Sequence[Hashable],
) -> xr.DataArray:
    """Name each sample by its own label, its file, or both."""
    first, counts = labels[0].samples, [own.samples.size for own in labels]
    coords = _coordinates(labels, keys)
    dim, is_one_each = first.dims[0], max(counts) == 1
    repeats = pd.Index(coords[dim]).duplicated() if dim in coords else None
    if keys or repeats is None or (is_one_each and repeats.any()):
        levels = [coords[key] for key in keys or [FILE]]
        if not is_one_each:
            levels.append(_concatenated([own.samples.to_numpy() for own in labels]))
        if "sample" in coords and not dims[1:] and not is_one_each:
            coords["sample_level"] = coords["sample"]
        names = np.array([*map(label_text, zip(*levels, strict=True))])
        dim, coords["sample"] = "sample", names
    elif repeats.any():
        holders = dict.fromkeys(coords[FILE][coords[dim] == coords[dim][repeats][0]])
        raise InputError(
            f"Sample {label_text(coords[dim][repeats][0])!r} is repeated, in {listing(holders)}. "
            "Remove the overlap or, if these are different samples, pass "
            f"{spelled(FILE, *as_given(files[0], dims))}."
        )
    variables = {name: xr.Variable(dim, values) for name, values in coords.items()}
    if is_one_each and not differing(coords[FILE], coords[dim]).any():
        del variables[FILE]
    return labelled_samples(dim, sum(counts), variables)


def _concatenated(arrays: Sequence[Array]) -> Array:
    """Join labels. Those of several kinds stay as they are, where NumPy would make text of all."""
    kinds = {array.dtype.kind for array in arrays}
    are_alike = len(kinds) == 1 or kinds <= set("iuf")
    return np.concatenate(arrays if are_alike else [array.astype(object) for array in arrays])


def as_given(file: File, dims: Sequence[Hashable]) -> Sequence[Hashable]:
    """Return a file's sample dimensions as `sample_dim` takes them."""
    if tables.recognises(file.place):
        return ["columns" if file.array.axes["sample"] else "rows"]
    return dims
