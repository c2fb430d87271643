"""The functions that run on the workers."""

import errno
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from hdcov_dask.core.secrets import is_network_error, is_refusal
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.engine.compute.panels import (
    PANELS_A_STRIP,
    BadValue,
    Panel,
    Preparation,
    even_width,
)
from hdcov_dask.engine.compute.products import single_threaded
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.matrix import FieldPart
from hdcov_dask.matrix.boxes import Box, Edges, boxes_of, relative, shape_of, size_of
from hdcov_dask.matrix.buffers import borrow
from hdcov_dask.matrix.decoding import is_light
from hdcov_dask.matrix.features import clip
from hdcov_dask.matrix.sources import Read

T = TypeVar("T")

Partial: TypeAlias = list[State]
"""The state of each reduction over some slabs."""

_RETRY_DELAYS = (0.1, 0.5, 2.0)
_GIVEN_UP = f"The read failed {len(_RETRY_DELAYS) + 1} times in a row."
_LASTING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def read_per_feature(shape: tuple[int, ...], read: Read, box: Box) -> Array:
    """Return one value for each feature of a box, from an array that broadcasts over them."""
    return np.broadcast_to(read(clip(box, shape)), shape_of(box)).ravel()


class Strip(NamedTuple):
    """Some panels' worth of decoded values, with their place among the features of a read."""

    values: Array
    box: Box
    start: int
    panel_width: int
    weights: Array | None
    mask: Array | None


@dataclass(frozen=True, eq=False)
class SlabPanels:
    """A slab's features, which come as a stream of panels.

    Attributes
    ----------
    cuts
        The edges of the boxes that are in memory one at a time.
    concurrency
        How many slabs of this kind fit the memory limit at once.
    """

    field: int
    cuts: Sequence[Edges]
    preparation: Preparation
    concurrency: int
    data: FieldPart
    weights: Read | None
    mask: Read | None

    def strips(self, box: Box) -> Iterator[Strip]:
        """Read a box, and decode it piece by piece."""
        width, start = (
            even_width(self.preparation.n_samples, size_of(box), self.preparation.is_single),
            0,
        )
        weights = None if self.weights is None else self.weights(box)
        mask = None if self.mask is None else self.mask(box)
        is_masked = any(a.decoding and is_light(a.decoding) for a in self.data.layouts)
        n_panels = -(-size_of(box) // width)  # shared out evenly, since a narrow strip is slow
        n_strips = n_panels if is_masked else max(1, round(n_panels / PANELS_A_STRIP))
        strip_width = width * -(-n_panels // n_strips)
        for values in self.data.strips(retried(self.data.read, box), strip_width):
            yield Strip(values, box, start, width, weights, mask)
            start += strip_width

    def each_panel(self, strip: Strip, use: Callable[[Panel, slice], None]) -> None:
        """Hand over each panel of a strip, with its place among the features of the read."""
        values, box, start, width, weights, mask = strip
        buffer = borrow("panel", 8 * self.preparation.n_samples * width)
        for at in range(0, values.shape[1], width):
            given, place = values[:, at : at + width], slice(start + at, start + at + width)
            if mask is not None:
                given = _masked(given, mask[place])
            try:
                own_weights = None if weights is None else weights[place]
                panel = self.preparation.panel(given, own_weights, buffer)
                panel.source_field = self.field
                use(panel, place)
            except BadValue as fault:
                inside = np.unravel_index(place.start + fault.column, shape_of(box))
                fault.position = tuple(int(s.start + i) for s, i in zip(box, inside, strict=True))
                fault.field = self.field
                raise

    def takes_short_cut(self, reduction: Reduction, state: State, strip: Strip) -> bool:
        """Add a strip without making panels of it, if the reduction can."""
        if self.weights or self.mask or self.preparation.standardize or not reduction.short_cut:
            return False
        return reduction.short_cut(state, strip.values, self.field)


def _masked(values: Array, mask: Array) -> Array:
    """Make the features that a mask leaves out missing in every sample, which drops them."""
    keep = (mask != 0) & (mask == mask)
    return values if keep.all() else np.where(keep, values, np.float32("nan"))


def reduce_slab(
    slab: SlabPanels,
    reductions: Sequence[Reduction],
    per_feature: Sequence[Sequence[Read]],
) -> Partial:
    """Add up one slab."""
    with _turn(slab.concurrency):
        states = [reduction.start() for reduction in reductions]
        for box in boxes_of(slab.cuts):
            values = [[read(box) for read in own] for own in per_feature]
            for strip in slab.strips(box):
                left = [
                    (reduction, state, own)
                    for reduction, state, own in zip(reductions, states, values, strict=True)
                    if not slab.takes_short_cut(reduction, state, strip)
                ]
                if left:
                    slab.each_panel(strip, partial(_add, left))
                del strip  # before the next is read
    return states


def _add(work: Sequence[tuple[Reduction, State, list[Array]]], panel: Panel, place: slice) -> None:
    for reduction, state, per_feature in work:
        reduction.add(state, panel, *(array[place] for array in per_feature))


def merge(reductions: Sequence[Reduction], partials: Sequence[Partial]) -> Partial:
    """Add partial results in their order, so that the bits do not depend on the scheduler."""
    with single_threaded(), np.errstate(over="ignore", invalid="ignore"):
        by_reduction = zip(reductions, zip(*partials, strict=True), strict=True)
        return [reduction.merge(states) for reduction, states in by_reduction]


def map_slab(slab: SlabPanels, box: Box, kernel: Callable[[Panel], Floats], n_maps: int) -> Floats:
    """Return the kernel's values for each feature of a slab, on its grid. Dropped ones get NaN."""
    maps = np.empty((n_maps, *shape_of(box)))
    with _turn(slab.concurrency):
        for read in boxes_of(slab.cuts):
            flat = np.empty((n_maps, size_of(read)))

            def fill(panel: Panel, place: slice, flat: Floats = flat) -> None:
                flat[:, place] = np.where(panel.kept, kernel(panel), np.nan)

            for strip in slab.strips(read):
                slab.each_panel(strip, fill)
                del strip
            maps[:, *relative(read, box)] = flat.reshape(-1, *shape_of(read))
    return maps


def in_turn(concurrency: int, work: Callable[..., T], *args: Any) -> T:
    """Do some reading of about a slab's memory."""
    with _turn(concurrency):
        return retried(work, *args)


def retried(read: Callable[..., T], *args: Any) -> T:
    """Read, and try again after errors of the kind that networks and shared disks recover from."""
    delays = iter(_RETRY_DELAYS)
    while True:
        try:
            return read(*args)
        except Exception as error:
            if not _may_pass(error):
                raise
            if (delay := next(delays, None)) is None:
                error.add_note(_GIVEN_UP)
                raise
        time.sleep(delay)


def _may_pass(error: Exception) -> bool:
    if _GIVEN_UP in getattr(error, "__notes__", ()):  # or nested retries would multiply
        return False
    is_failure = isinstance(error, OSError) or is_network_error(error)
    return is_failure and not is_refusal(error) and getattr(error, "errno", None) not in _LASTING


@contextmanager
def _turn(concurrency: int) -> Iterator[None]:
    """Wait until the memory limit has room, however many threads the scheduler runs."""
    # What overflows is refused by whoever uses it.
    with _slots(concurrency), single_threaded(), np.errstate(over="ignore", invalid="ignore"):
        yield


@cache
def _slots(concurrency: int) -> threading.Semaphore:
    return threading.Semaphore(concurrency)
