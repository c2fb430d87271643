"""Features that lie in two parts of the data, as on the border of tiles that overlap.

Labels alone prove nothing, since two assays may name the same genes. They show where to look, and
a few values decide.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.matrix import Field
from hdcov_dask.matrix.features import LONGEST_LOADED, clip

_MOST_PAIRS = 4
_WINDOW = 256
"""About so many features are read at each of three places in the overlap."""
_LEAST_EVIDENCE = 3
"""So many values must differ from their feature's smallest: rare counts are all 0 by chance."""


class _Part(NamedTuple):
    """A field, and along each dimension its labels as numbers that all parts share."""

    field: Field
    codes: Sequence[Ints]
    grid: int


def shared_feature(fields: Sequence[Field]) -> str | None:
    """Name a feature that two fields on different grids both hold, if one is found."""
    for dims in {frozenset(field.dims): field.dims for field in fields}.values():
        alike = [_transposed(field, dims) for field in fields if {*field.dims} == {*dims}]
        is_labelled = all(any(dim in field.context.coords for dim in dims) for field in alike)
        if alike[1:] and is_labelled and sum(sum(f.shape) for f in alike) <= LONGEST_LOADED:
            for pair in _overlapping(_numbered(alike)):
                if (position := _same_values(*pair)) is not None:
                    return pair[0].field.describe(position)
    return None


def _transposed(field: Field, dims: tuple[Hashable, ...]) -> Field:
    order = [*map(field.dims.index, dims)]
    layouts = tuple(
        replace(own, feature_axes=tuple(own.feature_axes[at] for at in order))
        for own in field.layouts
    )
    mask, weights = (x if x is None else x.transpose(order) for x in (field.mask, field.weights))
    shape = tuple(field.shape[at] for at in order)
    return replace(field, dims=dims, shape=shape, layouts=layouts, mask=mask, weights=weights)


def _labels(field: Field, dim: Hashable) -> "pd.Index[Any]":
    own = field.context[dim].to_numpy() if dim in field.context else np.arange(field.sizes[dim])
    return pd.Index((own.astype(np.float32) if own.dtype.kind == "f" else own).tolist())


def _numbered(fields: Sequence[Field]) -> list[_Part]:
    """Return the first field of each name on each grid."""
    by_dim = []
    for dim in fields[0].dims:
        labels = [_labels(field, dim) for field in fields]
        codes, _ = labels[0].append(labels[1:]).factorize(use_na_sentinel=False)
        by_dim.append(np.split(codes, np.cumsum([*map(len, labels)])[:-1]))
    parts: dict[tuple[Hashable, int], _Part] = {}
    grids: dict[tuple[bytes, ...], int] = {}
    for field, *own in zip(fields, *by_dim, strict=True):
        grid = grids.setdefault(tuple(codes.tobytes() for codes in own), len(grids))
        parts.setdefault((field.name, grid), _Part(field, own, grid))
    return [*parts.values()]


def _overlapping(parts: Sequence[_Part]) -> Iterator[tuple[_Part, _Part]]:
    """Yield the pairs that have the most labels in common, and first those of one name.

    Those on one grid are left out, since whole copies are known by their fingerprints.
    """
    grids, names = [part.grid for part in parts], Design.of(p.field.name for p in parts).codes
    if not any(grids):
        return
    shared = np.triu(np.not_equal.outer(grids, grids)) * np.where(names == names[:, None], 1e9, 1)
    for codes in zip(*(part.codes for part in parts), strict=True):
        rows = np.repeat(range(len(parts)), [*map(len, codes)])
        holds = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(codes)))).sign()
        shared *= (holds @ holds.T).toarray()
    for at in np.argsort(-shared, axis=None, kind="stable")[:_MOST_PAIRS]:
        if shared.flat[at]:
            yield parts[at // len(parts)], parts[at % len(parts)]


def _same_values(one: _Part, other: _Part) -> list[int] | None:
    """Return the position in the first of a feature that varies, if the two agree around it."""
    common = _places(one.codes, other.codes)
    side = round(_WINDOW ** (1 / len(common)))
    for share in (0.5, 0, 0.75):
        starts = [places[:, int(share * places.shape[1])] for places in common]
        near = [
            places[:, ((places >= start[:, None]) & (places < start[:, None] + side)).all(axis=0)]
            for places, start in zip(common, starts, strict=True)
        ]
        ours, theirs = (
            _values(part.field, [places[at] for places in near])
            for at, part in enumerate((one, other))
        )
        both = np.isfinite(ours + theirs)
        heights = np.where(both, ours - ours.min(axis=0, where=both, initial=np.inf), 0)
        # Each file may have been packed or rounded in its own way.
        if not np.allclose(ours[both], theirs[both], rtol=1e-6, atol=1e-3 * heights.max()):
            return None
        varying = heights > 0
        if varying.sum() >= _LEAST_EVIDENCE:
            _, *within = np.argwhere(varying)[0]
            return [int(places[0, at]) for places, at in zip(near, within, strict=True)]
    return None


def _places(ours: Sequence[Ints], theirs: Sequence[Ints]) -> list[Ints]:
    """Return for each dimension where the common labels lie, as a row for either part."""
    pairs = zip(ours, theirs, strict=True)
    return [np.array(np.intersect1d(*pair, return_indices=True)[1:]) for pair in pairs]


def _values(field: Field, positions: Sequence[Ints]) -> Array:
    """Read a small grid of features for all samples, with NaN for those that do not count."""
    box = tuple(slice(int(own.min()), int(own.max()) + 1) for own in positions)
    shape = [side.stop - side.start for side in box]
    values = field.peek_at(box).astype(np.float64).reshape(-1, *shape)
    for factors in (field.mask, field.weights):
        if factors is not None:
            own = np.asarray(factors[clip(box, factors.shape)], float)
            values = np.where(np.nan_to_num(own), values, np.nan)
    return values[:, *np.ix_(*(own - own.min() for own in positions))]
