"""A dimension along which each sample is in only one place, as with ERA5's `expver`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task

from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.identity import combined
from hdcov_dask.core.options import SampleDim, as_tuple
from hdcov_dask.core.types import Array, Mask
from hdcov_dask.matrix import Layout
from hdcov_dask.matrix.boxes import Box, Edges, boxes_of, middle, relative, shape_of, tile, whole
from hdcov_dask.matrix.decoding import Decoding, decode
from hdcov_dask.matrix.orientation import Labelled, is_in_space
from hdcov_dask.matrix.sources import Read, SlicedSource, Source
from hdcov_dask.matrix.stacks import MOST_AT_ONCE, JoinedSource

_MOST_VERSIONS = 16
_LARGEST_LOOK = 2**26
"""The bytes of a chunk that may be decoded before the pass has been planned."""


def without_versions(array: Labelled, sample_dim: SampleDim) -> Labelled:
    """Merge such a dimension, if a look at the first sample and at one feature shows one."""
    source = array.source
    has_gaps = source.dtype.kind == "f" or array.decoding
    if array.dims is None or None in array.dims or len(array.dims) < 3 or not has_gaps:
        return array
    own = [dim for dim in as_tuple(sample_dim) if dim in array.axes or isinstance(dim, int)]
    try:
        orientation = array.orient(own or None)  # type: ignore[arg-type]
    except InputError:
        return array  # for whoever orients it to explain
    is_at_hand = source.path is not None or isinstance(source, SlicedSource)
    is_cheap = is_at_hand and source.chunk_bytes <= _LARGEST_LOOK
    for dim, axis in array.axes.items():
        is_suspect = is_cheap and not is_in_space(dim, array.context)
        if (
            (is_suspect or dim == "expver")
            and dim not in orientation.dims
            and 2 <= source.shape[axis] <= _MOST_VERSIONS
            and len(array.dims) > len(orientation.dims) + 1
            and 0 not in source.shape
            and _holds_versions(array, dim, [array.axes[d] for d in orientation.dims])
        ):
            return Labelled(
                _MergedSource(source, array.decoding, axis, dim),
                array.name,
                tuple(other for other in array.dims if other != dim),
                array.context.drop_dims([dim], errors="ignore"),
                orientation=orientation._replace(reason=f"{orientation.reason}; {dim!r} merged"),
            )
    return array


def _holds_versions(array: Labelled, dim: Hashable, sample_axes: Sequence[int]) -> bool:
    shape, axis = array.source.shape, array.axes[dim]

    def present(box: Sequence[slice]) -> Mask:
        found: Mask = ~np.isnan(_decoded(array.source.peek(tuple(box)), array.decoding))
        return found

    def by_version(values: Mask) -> Mask:
        return np.moveaxis(values, axis, 0).reshape(shape[axis], -1)

    box = [*middle([1 if at in (axis, *sample_axes) else n for at, n in enumerate(shape)], 2**14)]
    box[axis] = slice(0, shape[axis])
    first = present(box)
    if by_version(first).any(axis=1).sum() != 1:
        return False
    place = [side.start + int(at) for side, at in zip(box, np.argwhere(first)[0], strict=True)]
    box = [
        side if at in (axis, *sample_axes) else slice(place[at], place[at] + 1)
        for at, side in enumerate(whole(shape))
    ]
    places = by_version(present(box))
    counts = places.sum(axis=0)
    if len({*places[:, counts == 1].argmax(axis=0)}) < 2:
        return False  # all are in one place, and the features of the others are simply masked
    if counts.max() > 1:
        warn(_overlap(dim))
    return bool(counts.max() == 1)


def _overlap(dim: Hashable) -> str:
    return (
        f"Some samples have values in only one place along {dim!r}, and others in several. If "
        f"these are versions of the same features, merge them first: data.mean({dim!r})."
    )


@dataclass(frozen=True, eq=False)
class _Merging:
    """How to read decoded values, each from the one place along an axis that has it."""

    dim: Hashable
    axis: int
    shape: tuple[int, ...]
    edges: Sequence[Edges]
    decoding: Decoding
    dtype: np.dtype[Any]

    def stored_box(self, box: Box) -> Box:
        return (*box[: self.axis], slice(0, self.shape[self.axis]), *box[self.axis :])

    def values(self, read: Read, box: Box) -> Array:
        block = np.empty(shape_of(box), self.dtype)
        for piece in boxes_of(tile(box, self.edges, MOST_AT_ONCE // self.shape[self.axis])):
            values = _decoded(read(self.stored_box(piece)), self.decoding)
            if np.any(np.count_nonzero(~np.isnan(values), self.axis) > 1):
                raise InputError(_overlap(self.dim))
            block[relative(piece, box)] = np.fmax.reduce(values, self.axis)
        return block


class _MergedSource(JoinedSource):
    def __init__(self, source: Source, decoding: Decoding, axis: int, dim: Hashable) -> None:
        shape, edges = [*source.shape], [*source.edges]
        del shape[axis], edges[axis]
        dtype = Layout((1, 1), (0,), (1,), decoding).decoded_dtype(source.dtype)
        super().__init__([source], shape, dtype, edges if source.is_chunked else None)
        self.close, self._source = source.close, source
        self._merging = _Merging(dim, axis, source.shape, edges, decoding, dtype)

    def part(self, box: Box) -> Task:
        stored = self._source.part(self._merging.stored_box(box))
        return Task(None, partial, self._merging.values, stored)

    def peek(self, box: Box) -> Array:
        return self._merging.values(self._source.peek, box)

    def stamp(self, box: Box) -> str | None:
        how = self._merging
        return combined([self._source.stamp(how.stored_box(box)), how.axis, how.decoding])


def _decoded(stored: Array, decoding: Decoding) -> Array:
    return decode(stored.reshape(1, -1), decoding).reshape(stored.shape)
