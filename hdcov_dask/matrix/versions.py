"""A dimension along which each sample is in only one place, as with ERA5's `expver`."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
from dask.task_spec import Task

from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.identity import combined
from hdcov_dask.core.options import SampleDim, as_tuple
from hdcov_dask.core.types import Array, Mask
from hdcov_dask.matrix import Layout
from hdcov_dask.matrix.boxes import Box, middle, whole
from hdcov_dask.matrix.decoding import Decoding, decode
from hdcov_dask.matrix.orientation import Labelled, is_in_space
from hdcov_dask.matrix.sources import Read, SlicedSource, Source
from hdcov_dask.matrix.stacks import JoinedSource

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


class _MergedSource(JoinedSource):
    """Decoded values, each from the one place along an axis that has it."""

    def __init__(self, source: Source, decoding: Decoding, axis: int, dim: Hashable) -> None:
        shape, edges = [*source.shape], [*source.edges]
        del shape[axis], edges[axis]
        dtype = Layout((1, 1), (0,), (1,), decoding).decoded_dtype(source.dtype)
        super().__init__([source], shape, dtype, edges if source.is_chunked else None)
        self.close, self._decoding, self._axis = source.close, decoding, axis
        self._stored = partial(_with_side, axis, source.shape[axis])
        self._merge = partial(_merged, self._stored, decoding, axis, dim, dtype)

    def part(self, box: Box) -> Task:
        return Task(None, partial, self._merge, self._inner[0].part(self._stored(box)))

    def peek(self, box: Box) -> Array:
        return self._merge(self._inner[0].peek, box)

    def stamp(self, box: Box) -> str | None:
        return combined([self._inner[0].stamp(self._stored(box)), self._axis, self._decoding])


def _with_side(axis: int, size: int, box: Box) -> Box:
    return (*box[:axis], slice(0, size), *box[axis:])


def _decoded(stored: Array, decoding: Decoding) -> Array:
    return decode(stored.reshape(1, -1), decoding).reshape(stored.shape)


def _merged(
    stored: "partial[Box]",
    decoding: Decoding,
    axis: int,
    dim: Hashable,
    dtype: np.dtype[np.generic],
    read: Read,
    box: Box,
) -> Array:
    values = _decoded(read(stored(box)), decoding)
    if np.any(np.count_nonzero(~np.isnan(values), axis) > 1):
        raise InputError(_overlap(dim))
    merged: Array = np.fmax.reduce(values, axis, dtype=dtype)
    return merged
