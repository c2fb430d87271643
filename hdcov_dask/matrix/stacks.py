"""The arrays of many files, whose samples follow one another, as one array."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, Task

from hdcov_dask.core.identity import combined
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.matrix import Layout
from hdcov_dask.matrix.boxes import Box, Edges, overlaps, shape_of, tile, whole, widest
from hdcov_dask.matrix.decoding import decode
from hdcov_dask.matrix.sources import Close, Read, Source, closed_after, dense

_WORTH_OPENING = 2**16
"""The fewest values for which a file is opened. Otherwise N files cost N x N openings."""
MOST_AT_ONCE = 2**19
"""The most values of one file that are decoded together, unless a chunk has more."""


@dataclass(frozen=True, eq=False)
class Placing:
    """How an array gives a box of its samples and of the features of the whole stack.

    Attributes
    ----------
    order
        Where it has each feature, if they lie along one axis and in another order.
    """

    layout: Layout
    order: Ints | None = None

    @property
    def step(self) -> int:
        """The samples at one place of the first sample axis, which are read together."""
        return math.prod(self.layout.shape[axis] for axis in self.layout.sample_axes[1:])

    def stored_box(self, box: Box) -> Box:
        rows, features = box[0], box[1:]
        sides = [
            *self.layout.stored_box(features if self.order is None else whole([len(self.order)]))
        ]
        for axis in self.layout.sample_axes[:1]:
            sides[axis] = slice(rows.start // self.step, -(-rows.stop // self.step))
        return tuple(sides)

    def values(self, read: Read, box: Box) -> Array:
        stored, (rows, *_), shape = self.stored_box(box), box, shape_of(box)
        block = replace(self.layout, shape=shape_of(stored)).as_matrix(read(stored))
        values = decode(dense(block), self.layout.decoding)[rows.start % self.step :][: shape[0]]
        return values.reshape(shape) if self.order is None else values[:, self.order[box[1]]]


class Member(NamedTuple):
    """One array of a stack."""

    source: Source
    placing: Placing

    def edges(self, axes: Sequence[int]) -> list[Edges]:
        return [self.source.edges[axis] for axis in axes]


class JoinedSource(Source):
    """An array that is made of others as it is read."""

    def __init__(
        self,
        inner: Sequence[Source],
        shape: Sequence[int],
        dtype: Any,
        edges: Sequence[Edges] | None,
    ) -> None:
        super().__init__(shape, dtype, edges)
        self._inner, self.path = inner, inner[0].path
        self.is_computed = any(source.is_computed for source in inner)

    def glance(self) -> str | None:
        return combined([source.glance() for source in self._inner])

    @property
    def files(self) -> list[Path]:
        return [file for source in self._inner for file in source.files]

    @cached_property
    def graph(self) -> Mapping[Any, Any]:
        return {key: task for source in self._inner for key, task in source.graph.items()}

    @cached_property
    def reading_bytes(self) -> int:
        inner = max(source.reading_bytes * source.chunks_at_once for source in self._inner)
        largest = max(math.prod(source.shape) for source in self._inner)
        chunk = max(math.prod(source.chunk_shape) for source in (self, *self._inner))
        return inner + 4 * self.dtype.itemsize * min(largest, max(chunk, MOST_AT_ONCE))  # decoding

    def count_absent(self) -> int | None:
        counts = []
        for source in self._inner:
            with closed_after(source.close):
                counts.append(source.count_absent())
        return None if None in counts else sum(filter(None, counts))


class StackedSource(JoinedSource):
    """Decoded values, with all samples along the first axis. A read visits one array at a time."""

    def __init__(self, members: Sequence[Member], features: Sequence[int]) -> None:
        self._members = members
        self._starts = [0, *itertools.accumulate(m.placing.layout.n_samples for m in members)]
        dtype = np.result_type(*{m.placing.layout.decoded_dtype(m.source.dtype) for m in members})
        across = _feature_edges(members, features)
        self._cuts = [_sample_edges(m, math.prod(map(widest, across))) for m in members]
        pairs = zip(self._starts, self._cuts, strict=False)
        down = [0, *(start + cut for start, cuts in pairs for cut in cuts[1:])]
        sources = [member.source for member in members]
        super().__init__(sources, (self._starts[-1], *features), dtype, [down, *across])

    def _under(self, box: Box) -> Iterator[tuple[int, Member, Box]]:
        """Yield each array that a box touches, with its number and the box of it that is read."""
        for (at,), rows, _ in overlaps(box[:1], [self._starts]):
            yield at, self._members[at], self._members[at].placing.stored_box((*rows, *box[1:]))

    def _reader(self, box: Box) -> Callable[[Sequence[Read], Box], Array]:
        visits = [
            _Visit(self._starts[at], self._cuts[at], placing, source.close)
            for at, (source, placing), _ in self._under(box)
        ]
        return partial(_read, self.dtype, visits)

    def part(self, box: Box) -> Task:
        reads = [member.source.part(stored) for _, member, stored in self._under(box)]
        return Task(None, partial, self._reader(box), List(*reads))

    def peek(self, box: Box) -> Array:
        return self._reader(box)([member.source.peek for _, member, _ in self._under(box)], box)

    def stamp(self, box: Box) -> str | None:
        facts: list[Any] = []
        for _, (source, placing), stored in self._under(box):
            layout = placing.layout
            order = placing.order if placing.order is None else placing.order[box[1]]
            way = (layout.shape, layout.sample_axes, layout.feature_axes, layout.decoding, order)
            facts += [source.stamp(stored), way]
        return combined(facts)


class _Visit(NamedTuple):
    start: int
    cuts: Edges
    placing: Placing
    close: Close


def _read(dtype: Any, visits: Sequence[_Visit], reads: Sequence[Read], box: Box) -> Array:
    block, (wanted, *features) = np.empty(shape_of(box), dtype), box
    for (start, cuts, placing, close), read in zip(visits, reads, strict=True):
        with closed_after(close):
            for first, last in itertools.pairwise(cuts):
                rows = slice(max(first, wanted.start - start), min(last, wanted.stop - start))
                if rows.start < rows.stop:
                    at = start + rows.start - wanted.start
                    values = placing.values(read, (rows, *features))
                    block[at : at + len(values)] = values
    return block


def _feature_edges(members: Sequence[Member], features: Sequence[int]) -> list[Edges]:
    """Follow the array with the widest chunks, and join those that are too small to fetch."""
    if any(member.placing.order is not None for member in members):
        return [[0, *features]]
    edges = max(
        (member.edges(member.placing.layout.feature_axes) for member in members),
        key=lambda edges: math.prod(map(widest, edges)),
    )
    n_samples = max(member.placing.layout.n_samples for member in members)
    return tile(whole(features), edges, _WORTH_OPENING // n_samples)


def _sample_edges(member: Member, n_features: int) -> Edges:
    layout, step = member.placing.layout, member.placing.step
    if not layout.sample_axes:
        return [0, 1]
    places = whole([layout.n_samples // step])
    (cuts,) = tile(places, member.edges(layout.sample_axes[:1]), MOST_AT_ONCE // n_features // step)
    return [cut * step for cut in cuts]
