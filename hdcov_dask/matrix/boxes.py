"""Rectangular parts of an array, and how they lie on its chunks."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

Box: TypeAlias = tuple[slice, ...]
"""One slice an axis, each with its start and stop spelled out."""

Edges: TypeAlias = Sequence[int]
"""Where an axis may be cut, from 0 upwards. The last edge may lie beyond the axis, as in zarr."""


def regular_edges(size: int, step: int) -> Edges:
    """Return the edges of equal chunks, as a range, which costs nothing however many they are."""
    step = max(1, step)  # an empty array may have empty chunks
    return range(0, size + step, step)


def column_edges(shape: Sequence[int]) -> list[Edges]:
    """Return the chunks of a matrix that is best read in runs of whole columns."""
    n_rows, n_columns = shape
    return [[0, n_rows], regular_edges(n_columns, min(n_columns, 2**17 // n_rows))]


def whole(shape: Sequence[int]) -> Box:
    """Return the box of an entire array."""
    return tuple(slice(0, size) for size in shape)


def middle(shape: Sequence[int], cells: int) -> Box:
    """Return a box of about so many cells in the middle of an array, where a mask is least likely.

    >>> middle((2, 100), 20)
    (slice(0, 2, None), slice(45, 55, None))
    """
    widths = list(shape)
    for left, axis in zip(range(len(shape), 0, -1), np.argsort(shape), strict=True):
        widths[axis] = min(shape[axis], max(1, round(cells ** (1 / left))))
        cells //= max(1, widths[axis])
    return tuple(slice((n - w) // 2, (n + w) // 2) for n, w in zip(shape, widths, strict=True))


def shape_of(box: Box) -> tuple[int, ...]:
    """Return the lengths of a box's sides."""
    return tuple(side.stop - side.start for side in box)


def size_of(box: Box) -> int:
    """Return the number of cells in a box."""
    return math.prod(shape_of(box))


def relative(box: Box, outer: Box) -> Box:
    """Measure a box from the corner of another."""
    return tuple(
        slice(side.start - corner.start, side.stop - corner.start)
        for side, corner in zip(box, outer, strict=True)
    )


def widest(edges: Edges) -> int:
    """Return the length of the longest chunk."""
    if isinstance(edges, range):
        return edges.step
    return max(stop - start for start, stop in itertools.pairwise(edges))


def boxes_of(cuts: Sequence[Edges]) -> list[Box]:
    """Return the boxes between the cuts of every axis, in C order."""
    sides = [itertools.starmap(slice, itertools.pairwise(axis)) for axis in cuts]
    return list(itertools.product(*sides))


def tile(box: Box, edges: Sequence[Edges], cells: int) -> list[Edges]:
    """Cut a box on its chunks' edges into pieces of up to `cells`, or of one chunk if larger.

    The last axes are kept whole first, which keeps the pieces contiguous.
    """
    widths = [min(widest(axis), size) for axis, size in zip(edges, shape_of(box), strict=True)]
    cuts: list[Edges] = []
    for axis in reversed(range(len(box))):
        allowed = max(widths[axis], cells * widths[axis] // math.prod(widths))
        cuts.insert(0, _cut(box[axis], edges[axis], allowed))
        widths[axis] = widest(cuts[0])
    return cuts


def _cut(side: slice, edges: Edges, width: int) -> list[int]:
    cuts = [side.start]
    while cuts[-1] + width < side.stop:
        cuts.append(edges[bisect_right(edges, cuts[-1] + width) - 1])
    return [*cuts, side.stop]


def subdivide(edges: Edges, size: int, width: int) -> Edges:
    """Add edges inside the chunks of an axis, so that none is longer than `width`."""
    if widest(edges) <= width:
        return edges
    chunks = itertools.pairwise(edges)
    return [*(at for start, stop in chunks for at in range(start, min(stop, size), width)), size]


def overlaps(box: Box, edges: Sequence[Edges]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Yield each chunk that a box touches: its index, and their overlap in it and in the box."""
    axes = [list(_overlaps(side, axis)) for side, axis in zip(box, edges, strict=True)]
    for sides in itertools.product(*axes):
        index, in_chunk, in_box = zip(*sides, strict=True)
        yield index, in_chunk, in_box


def _overlaps(side: slice, edges: Edges) -> Iterator[tuple[int, slice, slice]]:
    for index in range(bisect_right(edges, side.start) - 1, bisect_left(edges, side.stop)):
        corner = edges[index]
        start, stop = max(corner, side.start), min(edges[index + 1], side.stop)
        yield (
            index,
            slice(start - corner, stop - corner),
            slice(start - side.start, stop - side.start),
        )
