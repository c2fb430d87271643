"""Several files or arrays as one matrix: whether they split the features or the samples."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import ReadOptions, SampleDim, as_tuple
from hdcov_dask.core.samples import are_positions, has_names, label_text
from hdcov_dask.matrix import Field, Matrix
from hdcov_dask.matrix.affines import AFFINE, affine_of
from hdcov_dask.matrix.features import first_difference
from hdcov_dask.matrix.joining import matched_by_label, side_by_side
from hdcov_dask.matrix.orientation import (
    BY_FILE,
    FILE,
    USUAL_NAMES,
    Labelled,
    Orientation,
    check_count_of_samples,
    is_in_space,
    spelled,
    to_matrix,
)
from hdcov_dask.matrix.sources import closed_after
from hdcov_dask.readers import tables
from hdcov_dask.readers.places import short_names
from hdcov_dask.readers.sample_files import ONE_EACH, File, as_given, of_arrays, of_columns

_MEMBERS = re.compile(r"member(_id)?|realization|number|ens(emble)?|run|sample", re.I)
_PART = re.compile(r"(?<![a-z])(chr(om(osome)?)?|part|block|chunk|shard|tile)[\W_]?[\dXYM]", re.I)

Opener: TypeAlias = Callable[[Any, ReadOptions], list[Labelled]]


class Known(NamedTuple):
    """The features that new samples must have, and how to orient the array for each field."""

    fields: Sequence[Field]
    orient: Callable[[Labelled, int], Orientation]


def joined(
    parts: Sequence[Any], options: ReadOptions, open_part: Opener, known: Known | None = None
) -> Matrix:
    """Open objects, paths or URLs, and join them in the way that their labels show."""
    are_files = all(isinstance(part, str | Path) for part in parts)
    are_tables = are_files and all(map(tables.recognises, parts))
    reading = options
    if are_tables and FILE in as_tuple(options.sample_dim):
        reading = replace(options, sample_dim=_without(options.sample_dim, [FILE]))
    if are_tables and options.variable not in (None, "data"):  # no other column is then in doubt
        reading = replace(reading, samples=options.variable, drop_samples=None)
    opened = (File(part, array) for part in parts for array in open_part(part, reading))
    first, least = next(opened), 1 if known else MIN_SAMPLES
    stream = itertools.chain([first], opened)
    if are_tables and _are_columns(first.array, options, is_alone=not (parts[1:] or known)):
        check_count_of_samples(len(parts), least)
        like = known.fields[0] if known else None
        return of_columns(stream, short_names(parts), options.variable, like)
    files = [*stream]
    if not known:
        _check_variable(files, options)
    if are_files and (matrix := _over_samples(files, options, known)):
        check_count_of_samples(matrix.n_samples, least)
        return matrix
    return _over_features(files, options, known, are_files=are_files)


def _without(sample_dim: SampleDim, keys: Sequence[Hashable]) -> SampleDim:
    others: Any = [dim for dim in as_tuple(sample_dim) if dim not in keys]
    return others or None


def _are_columns(first: Labelled, options: ReadOptions, *, is_alone: bool) -> bool:
    """Tell by the first table whether each gives one sample."""
    if as_tuple(options.sample_dim) == (FILE,):
        return True
    is_chosen = options.variable is not None and as_tuple(options.variable) != (first.name,)
    return not is_alone and (is_chosen or first.source.shape[first.axes["sample"]] == 1)


def _check_variable(files: Sequence[File], options: ReadOptions) -> None:
    names = {file.array.name for file in files}
    if options.variable is not None and names != {*as_tuple(options.variable)}:
        raise InputError(
            f"variable={options.variable!r} was given, but the data is a single array: "
            "leave it out."
        )


def _over_features(
    files: Sequence[File], options: ReadOptions, known: Known | None, *, are_files: bool
) -> Matrix:
    arrays = [file.array for file in files]
    if known:
        orientations = [known.orient(array, at) for at, array in enumerate(arrays)]
    else:
        first = arrays[0].orient(options.sample_dim)
        orientations = [first if a.follows(first) else a.orient(options.sample_dim) for a in arrays]
        if are_files and first.guessed and arrays[0].dims and _is_one_sample(arrays[0]):
            warn(
                f"{files[0].place} looks like one map, and its {first.dims[0]!r} was taken as the "
                f"samples. Pass a file for each sample, or confirm with {spelled(*first.dims)}."
            )
    matrices = []
    for array, orientation in zip(arrays, orientations, strict=True):
        with closed_after(array.source.close):
            matrices.append(to_matrix(array, orientation, 1 if known else MIN_SAMPLES))
    both = spelled(FILE, *as_given(files[0], orientations[0].dims))
    how = f"pass {both}" if are_files else "join them with xr.concat or xr.open_mfdataset"
    return side_by_side(matrices, f"If the parts split the samples, as by year, {how}.")


def _over_samples(
    files: Sequence[File], options: ReadOptions, known: Known | None
) -> Matrix | None:
    """Stack the files of each variable. None if they do not split the samples."""
    variables = _by_variable(files, options)
    if known and len(variables) != len(known.fields):
        return None
    splits = [_split(own, at, options, known) for at, own in enumerate(variables)]
    if not any(splits):
        return None
    advice = (
        f"The files hold the variables {listing(own[0].array.name for own in variables)}. Each "
        "needs the same samples: list the files of one, or give each a folder with files of the "
        "same names."
    )
    if not all(splits):
        raise InputError(advice)
    pairs = zip(variables, filter(None, splits), strict=True)
    first, *others = (of_arrays(own, *split) for own, split in pairs)
    others = [replace(m, samples=m.samples.drop_vars(FILE, errors="ignore")) for m in others]
    return side_by_side([first, *others], advice)


def _by_variable(files: Sequence[File], options: ReadOptions) -> list[list[File]]:
    """Group the arrays by name, unless each is called after its sample or its store."""
    groups: dict[Hashable, list[File]] = {}
    for file in files:
        groups.setdefault(file.array.name, []).append(file)
    if len(groups) == len(files) == len({file.place for file in files}) and (
        FILE in as_tuple(options.sample_dim) or all(str(name).endswith(".zarr") for name in groups)
    ):
        return [[*files]]
    return [*groups.values()]


def _split(
    files: Sequence[File], at: int, options: ReadOptions, known: Known | None
) -> tuple[list[Orientation], tuple[Hashable, ...]] | None:
    """Return how to orient each file, and what tells them apart, if they split the samples."""
    arrays, first = [file.array for file in files], files[0].array
    possible = {FILE, *_scalars(first.context)} - {*first.axes}
    if keys := tuple(dim for dim in as_tuple(options.sample_dim) if dim in possible):
        within = _without(options.sample_dim, keys)
        return [_as_one_sample(a) if within is None else a.orient(within) for a in arrays], keys
    if known:
        orientations = [known.orient(array, at) for array in arrays]
        return (orientations, ()) if files[1:] or not orientations[0].dims else None
    if not files[1:]:
        return None
    if options.sample_dim is None and _is_one_sample(first):
        return [*map(_as_one_sample, arrays)], (FILE,)
    orientation = first.orient(options.sample_dim)
    orientations = [
        orientation if a.follows(orientation) else a.orient(options.sample_dim) for a in arrays
    ]
    with closed_after(first.source.close, arrays[1].source.close):
        one, other = (to_matrix(arrays[n], orientations[n], 0) for n in (0, 1))
        are_alike, are_labelled = _have_same_features(one, other), _has_labels(one.fields[0])
        names = [{*map(label_text, own.samples.to_numpy())} for own in (one, other)]
        are_named = has_names(one.samples) and has_names(other.samples)
        is_timed = are_named and _is_time(one.samples)
        counts = {_count(*pair) for pair in zip(arrays, orientations, strict=True)}
        if (
            counts == {1}
            or (is_timed and names[0].isdisjoint(names[1]))
            or (are_alike and are_labelled and (names[0] != names[1] or len(counts) > 1))
        ):
            return orientations, ()
        shapes = {tuple(sorted(array.source.shape)) for array in arrays}
        if options.sample_dim is None and are_alike and len(shapes) == 1:
            _question(files, one, orientation)
    return None


def _question(files: Sequence[File], first: Matrix, orientation: Orientation) -> None:
    """Refuse files with the same samples and features, unless something shows what they are."""
    field, (ours, theirs) = first.fields[0], (_scalars(file.array.context) for file in files[:2])
    apart = [n for n in ours if n in theirs and first_difference(ours[n], theirs[n])]
    are_members = any(_MEMBERS.fullmatch(str(name)) for name in apart)
    are_many = len(files) >= MIN_SAMPLES
    if not are_members and (
        (apart and not first.guessed) or all(_PART.search(Path(file.place).name) for file in files)
    ):
        return
    is_clear = has_names(first.samples) and not _is_time(first.samples)  # as two assays of mice
    is_refused = are_members or (_has_labels(field) and (are_many or not is_clear))
    if not is_refused and not (are_many and (first.guessed or field.dims[1:])):
        return
    dims = as_given(files[0], orientation.dims)
    column = ", with variable (--variable) as the column to read"
    message = (
        f"These {len(files):,} files are alike, so they could split the samples or the features. "
        f"If each is one sample, pass {BY_FILE}{column * tables.recognises(files[0].place)}. If "
        f"each has samples of its own, pass {spelled(FILE, *dims)}. If each has other features of "
        f"the same samples, pass {spelled(*dims)}."
    )
    # An image is seldom much wider than it is high, and a matrix of few samples always is.
    if is_refused or (first.guessed and (field.dims[1:] or field.size <= 4 * first.n_samples)):
        raise InputError(message)
    warn(f"{message} The last was assumed.")


def _count(array: Labelled, orientation: Orientation) -> int:
    return math.prod(array.source.shape[array.axes[dim]] for dim in orientation.dims)


def _scalars(context: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the coordinates with one value, such as a level or a member's number."""
    coords = {name: context.variables[name] for name in context.coords}
    return {name: own.to_base_variable().squeeze() for name, own in coords.items() if own.size == 1}


def _is_one_sample(array: Labelled) -> bool:
    """Tell a vector, an image or a map: what has no dimension that could be of samples."""
    if array.orientation is not None:
        return not array.orientation.dims
    if any(dim in USUAL_NAMES for dim in array.axes):
        return False
    long = [dim for dim, axis in array.axes.items() if array.source.shape[axis] > 1]
    return len(array.axes) == 1 or all(is_in_space(dim, array.context) for dim in long)


def _as_one_sample(array: Labelled) -> Orientation:
    """A labelled dimension of length 1, such as a map's time, then describes the sample."""
    ones = [dim for dim, axis in array.axes.items() if array.source.shape[axis] == 1]
    dims = tuple(dim for dim in ones if dim in array.context.coords or dim in USUAL_NAMES)
    return Orientation(dims, ONE_EACH)


def _is_time(samples: xr.DataArray) -> bool:
    is_date = samples.dtype.kind == "M" or hasattr(samples.to_numpy()[0], "calendar")
    return is_date or samples.dims[0] in ("time", "year")


def _has_labels(field: Field) -> bool:
    coords = (field.context.variables[name] for name in field.context.coords)
    labels = (own.size > 1 and not are_positions(own[:64].to_numpy()) for own in coords)
    return affine_of(field.context) is not None or any(labels)


def _have_same_features(one: Matrix, other: Matrix) -> bool:
    """Coordinates with a single value do not count here."""
    if one.n_features != other.n_features:
        return False
    fields = [
        replace(field, context=field.context.drop_vars(_scalars(field.context).keys() - {AFFINE}))
        for field in (one.fields[0], other.fields[0])
    ]
    try:
        matched_by_label(*fields)
    except InputError:
        return False
    return True
