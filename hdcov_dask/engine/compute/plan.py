"""Fitting the pass into the memory limit, before anything is read.

A slab is the work of one task, and a read is what it holds at once. Both cover all samples and end
on the edges of stored chunks. Only where one chunk's features are too many for that, as with one
chunk a sample, do they cut through chunks, which are then read again or staged on disk.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from dask.utils import parse_bytes

from hdcov_dask.core.errors import InputError
from hdcov_dask.engine.compute.panels import NARROW_PANEL, PANELS_A_STRIP, panel_width
from hdcov_dask.engine.compute.reductions import Reduction
from hdcov_dask.matrix import Field, Layout, Matrix
from hdcov_dask.matrix.boxes import Box, Edges, boxes_of, subdivide, tile, whole, widest
from hdcov_dask.matrix.decoding import is_light
from hdcov_dask.matrix.sources import Source

MB = 2**20

_SLABS = 64
"""Slabs aimed at, which is enough to keep threads busy and to checkpoint in small steps."""
_READ, _SMALLEST_SLAB, _LARGE_SLAB = 4 * MB, 2 * MB, 256 * MB
_WORTH_A_TASK = 2 * MB
"""What a thread reads, of few samples, in the time that dask's scheduler spends on one task."""
_HELD_SLAB = 32 * MB
"""The largest slab that is in memory whole: of a dask array, or read from staged chunks."""
_CHUNK_RECORD = 1024
"""Bytes for the place of each chunk in a read, which can outweigh a tiny chunk's values."""
_MOST_REREADS = 2
"""Staging costs a write and a second read, which is about two more decodings."""


@dataclass(frozen=True, kw_only=True)
class Demand:
    """The memory that a task needs for its results, beside what it reads and prepares."""

    n_samples: int
    n_features: int
    fixed_bytes: int = 0
    read_feature_bytes: int = 0
    slab_feature_bytes: int = 0
    is_single: bool = False
    slabs_grow: bool = True


@dataclass(frozen=True, eq=False)
class Tiling:
    """How a field is cut. `staged` tells, for each of its sources, whether it goes by disk."""

    field: Field
    demand: Demand
    edges: tuple[Edges, ...]
    read_features: int
    slab_features: int
    may_stage: bool

    @cached_property
    def cuts(self) -> list[Edges]:
        return tile(whole(self.field.shape), self.edges, self.slab_features)

    def read_cuts(self, slab: Box) -> list[Edges]:
        return tile(slab, self.edges, self.read_features)

    @cached_property
    def slab_shape(self) -> tuple[int, ...]:
        return tuple(map(widest, self.cuts))

    @cached_property
    def touches(self) -> list[int]:
        """For each source, how many reads a chunk is cut into."""
        read = [
            widest(cuts) for cuts in tile(whole(self.slab_shape), self.edges, self.read_features)
        ]
        return [
            math.prod(-(-chunk // width) for chunk, width in zip(_chunk(*array), read, strict=True))
            for array in _arrays(self.field)
        ]

    @cached_property
    def staged(self) -> list[bool]:
        return [
            self.may_stage and touches > (1 if source.is_computed else _MOST_REREADS)
            for source, touches in zip(self.field.sources, self.touches, strict=True)
        ]

    @cached_property
    def thread_bytes(self) -> int:
        """An upper bound on the memory of one task, without its N x N results."""
        demand, slab = self.demand, math.prod(self.slab_shape)
        one_chunk = math.prod(map(min, map(widest, self.edges), self.field.shape))
        read = min(slab, max(self.read_features, one_chunk))
        panel = min(read, panel_width(demand.n_samples, demand.is_single))
        total = demand.fixed_bytes + demand.slab_feature_bytes * slab
        total += (demand.read_feature_bytes + 16) * read + 6 * 8 * demand.n_samples * panel
        for (source, layout), staged in zip(_arrays(self.field), self.staged, strict=True):
            per_feature, chunk = _feature_bytes(source, layout), math.prod(_chunk(source, layout))
            is_view = (
                _spans_samples(source, layout) and read <= chunk and not self.field.sources[1:]
            )
            copies = (not is_view) + (len(source.shape) > 2)
            touched = 1 if staged else -(-per_feature * max(read, chunk) // source.chunk_bytes)
            total += copies * per_feature * read + touched * _CHUNK_RECORD
            total += min(touched, source.chunks_at_once) * source.reading_bytes
            if not is_light(layout.decoding) or self.field.sources[1:]:
                total += (
                    32 * per_feature // source.dtype.itemsize * min(read, panel * PANELS_A_STRIP)
                )
            if source.is_computed:  # with room for the tasks that make the chunks
                total += 3 * (source.chunk_bytes if staged else per_feature * max(slab, chunk))
        return total


def tile_field(field: Field, demand: Demand, budget: int, *, may_stage: bool) -> Tiling:
    """Return the tiling that suits the data if it fits the budget, or else the nearest that does.

    If none does, the result is the smallest.
    """
    tiling = _preferred(field, demand, may_stage)
    least = min(NARROW_PANEL, tiling.read_features)
    while tiling.thread_bytes > budget and tiling.slab_features > least:
        # Slabs that are not held whole have no need to shrink, and so stay the same.
        is_held = demand.slab_feature_bytes or any(s.is_computed for s in field.sources)
        if not is_held and tiling.read_features <= least:
            break
        slab = max(least, tiling.slab_features // 2) if is_held else tiling.slab_features
        read = max(least, tiling.read_features // 2)
        tiling = replace(tiling, read_features=read, slab_features=slab)
    if tiling.thread_bytes <= budget or all(_spans_samples(*array) for array in _arrays(field)):
        return tiling
    return _through_chunks(tiling, budget)


def _preferred(field: Field, demand: Demand, may_stage: bool) -> Tiling:
    source, layout = max(_arrays(field), key=lambda a: (a[0].is_chunked, a[0].n_bytes))
    per_feature = sum(_feature_bytes(*array) for array in _arrays(field))
    is_computed = any(source.is_computed for source in field.sources)
    largest = (_HELD_SLAB if is_computed else _largest_slab(demand, per_feature)) // per_feature
    if demand.slab_feature_bytes:
        largest = min(largest, _HELD_SLAB // demand.slab_feature_bytes)
    smallest = 0 if source.is_chunked else _SMALLEST_SLAB // per_feature
    # N features cost as much to multiply as their N x N result does to allocate and to merge.
    slab = max(min(-(-demand.n_features // _SLABS), largest), smallest, demand.n_samples)
    read = max(_READ // per_feature, panel_width(demand.n_samples, demand.is_single))
    edges = tuple(source.edges[axis] for axis in layout.feature_axes)
    return Tiling(field, demand, edges, read, slab, may_stage)


def _largest_slab(demand: Demand, per_feature: int) -> int:
    """Let slabs and their number both grow as the root of the data.

    No more threads can work than there are slabs, nor more than a slab's time over the scheduler's
    time for it. This size makes the two bounds equal. The products take longer with more samples.
    """
    worth = _WORTH_A_TASK * 256 // (256 + demand.n_samples)
    return max(_LARGE_SLAB, demand.slabs_grow * math.isqrt(demand.n_features * per_feature * worth))


def _through_chunks(whole_chunks: Tiling, budget: int) -> Tiling:
    """Cut each chunk's features into ever more pieces, each a slab of one read."""
    field, pieces = whole_chunks.field, 2
    chunk = [*map(min, map(widest, whole_chunks.edges), field.shape)]
    per_feature = sum(_feature_bytes(*array) for array in _arrays(field))
    # Each read opens a staged file for every chunk along the samples, so it must be worth that.
    largest_staged = max(_HELD_SLAB, whole_chunks.demand.n_samples * MB // 4) // per_feature
    while True:
        features = -(-math.prod(chunk) // pieces)
        widths = [
            min(width, -(-features // math.prod(chunk[axis + 1 :])))
            for axis, width in enumerate(chunk)
        ]
        edges = tuple(map(subdivide, whole_chunks.edges, field.shape, widths))
        tiling = replace(whole_chunks, edges=edges, read_features=features, slab_features=features)
        fits = tiling.thread_bytes <= budget
        if fits and not (any(tiling.staged) and features > largest_staged):
            return tiling
        if features <= NARROW_PANEL or not _can_fit(tiling, budget):
            return tiling
        pieces += max(1, pieces // 4)


def _can_fit(tiling: Tiling, budget: int) -> bool:
    return sum(source.reading_bytes for source in tiling.field.sources) < budget


def _arrays(field: Field) -> list[tuple[Source, Layout]]:
    return [*zip(field.sources, field.layouts, strict=True)]


def _chunk(source: Source, layout: Layout) -> list[int]:
    """Return the sides of a chunk along the features."""
    return [min(source.chunk_shape[axis], source.shape[axis]) for axis in layout.feature_axes]


def _spans_samples(source: Source, layout: Layout) -> bool:
    others = set(range(len(source.shape))) - set(layout.feature_axes)
    return all(source.chunk_shape[axis] >= source.shape[axis] for axis in others)


def _feature_bytes(source: Source, layout: Layout) -> int:
    n_features = math.prod(source.shape[axis] for axis in layout.feature_axes)
    return math.prod(source.shape) // n_features * source.dtype.itemsize


_WAITING = 256 * MB
"""The most that finished slabs' results may take up, where a wave need not hold more."""


class Slab(NamedTuple):
    """The features of one task."""

    field: int
    box: Box


@dataclass(frozen=True, eq=False)
class Plan:
    """The slabs, and how many are at work or waiting at once.

    The sum is a fixed tree: a task adds each batch of neighbouring slabs, and the caller adds the
    batches from first to last. So the sum of the first batches is all that a checkpoint holds.

    Attributes
    ----------
    threads, concurrency
        The tasks of one process that run at once, and the most that would fit.
    wave
        The batches that a local scheduler is given together.
    """

    tilings: tuple[Tiling, ...]
    batch_size: int
    threads: int
    concurrency: int
    wave: int
    peak_bytes: int
    limit: int

    @cached_property
    def slabs(self) -> list[Slab]:
        return _slabs(self.tilings)

    @cached_property
    def batches(self) -> list[list[Slab]]:
        starts = range(0, len(self.slabs), self.batch_size)
        return [self.slabs[start : start + self.batch_size] for start in starts]

    @property
    def staged_bytes(self) -> int:
        return sum(
            source.n_bytes
            for tiling in self.tilings
            for source, staged in zip(tiling.field.sources, tiling.staged, strict=True)
            if staged
        )


def parse_limit(memory_limit: int | float | str) -> int:
    """Read a number of bytes, or text such as "400 MB"."""
    try:  # dask reads True and empty text as one byte
        if (limit := parse_bytes(memory_limit)) > 1:
            return limit
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise InputError(f'memory_limit must be a size such as "2 GB", got {memory_limit!r}.')


def in_bytes(size: float) -> str:
    """Write a size as `memory_limit` takes it, rounded up."""
    unit, name = next(
        u for u in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")) if size >= u[0] or u[0] == 1e3
    )
    return f"{math.ceil(size / unit * 10) / 10:g} {name}"


def make_plan(
    matrix: Matrix,
    reductions: Sequence[Reduction],
    *,
    limit: int,
    threads: int,
    may_stage: bool,
    slab_feature_bytes: int = 0,
    is_single: bool = False,
    slabs_grow: bool = True,
) -> Plan:
    """Plan for as many of the threads as the limit allows, or say what does not fit."""
    result = 8 * sum(math.prod(shape) for r in reductions for shape in r.shapes.values())
    batch = 8 if result <= 16 * MB else 2
    demand = Demand(
        n_samples=matrix.n_samples,
        n_features=matrix.n_features,
        fixed_bytes=sum(reduction.working_bytes for reduction in reductions),
        read_feature_bytes=24 * sum(len(reduction.per_feature) for reduction in reductions),
        slab_feature_bytes=slab_feature_bytes,
        is_single=is_single,
        slabs_grow=slabs_grow,
    )

    def n_results(wave: int) -> int:
        return wave * (batch + 1) + 2  # the slabs, their batches, and the total before and after

    while True:
        wave = -(-threads // batch)
        budget = (limit - n_results(wave) * result) // threads
        tilings = tuple(tile_field(f, demand, budget, may_stage=may_stage) for f in matrix.fields)
        largest = max(tilings, key=lambda tiling: tiling.thread_bytes)
        held = sum(
            r.held_bytes(_reads(tilings), n_results(wave)) for r in reductions if r.held_bytes
        )
        needed = n_results(wave) * result + held + threads * largest.thread_bytes
        if needed <= limit:
            break
        if threads == 1:
            raise _refusal(limit, needed, n_results(wave) * result, held, largest)
        threads = threads * 3 // 4

    n_batches = -(-len(_slabs(tilings)) // batch)
    spare = (limit - needed) // 2
    more = 0 if held else min(n_batches - wave, min(spare, _WAITING) // ((batch + 1) * result + 1))
    peak = needed + max(0, more) * (batch + 1) * result
    concurrency = threads + min(1024, spare // (largest.thread_bytes + result))
    return Plan(tilings, batch, threads, concurrency, wave + max(0, more), peak, limit)


def _slabs(tilings: Sequence[Tiling]) -> list[Slab]:
    return [Slab(at, box) for at, tiling in enumerate(tilings) for box in boxes_of(tiling.cuts)]


def _reads(tilings: Sequence[Tiling]) -> Iterator[tuple[int, Box]]:
    for field, box in _slabs(tilings):
        yield from ((field, read) for read in boxes_of(tilings[field].read_cuts(box)))


def _refusal(limit: int, needed: int, results: int, held: int, tiling: Tiling) -> InputError:
    source = max(tiling.field.sources, key=lambda source: source.chunk_bytes)
    if held > max(results, tiling.thread_bytes):
        cause = "the blocks' features lie far apart, and must be held until each block is whole"
        remedy = "sort the features by block"
    elif results > tiling.thread_bytes or not source.is_chunked:
        cause = f"the pass holds several N x N matrices, and N is {tiling.demand.n_samples:,}"
        remedy = "set sample_dim (--sample-dim) if the matrix is the wrong way round"
    else:
        cause = f"a chunk of shape {source.chunk_shape} is {in_bytes(source.chunk_bytes)} decoded"
        remedy = "store the data in chunks of all samples and a few MB of features"
    return InputError(
        f"The pass needs {in_bytes(needed)}, more than the memory limit of {in_bytes(limit)}, "
        f"because {cause}. Raise memory_limit (--memory-limit), or {remedy}."
    )
