"""The lazy, labelled N x p matrix that every input becomes."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List, Task
from scipy import sparse

from hdcov_dask.core.identity import combined
from hdcov_dask.core.options import ReadOptions
from hdcov_dask.core.samples import label_text, take_samples
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.matrix.boxes import Box, middle, shape_of, size_of, whole
from hdcov_dask.matrix.decoding import Decoding, decode
from hdcov_dask.matrix.sources import Read, Source, closed_after, dense, is_sparse


@dataclass(frozen=True, eq=False)
class Layout:
    """How an array holds samples and features. Any other axis is for the decoding to consume."""

    shape: tuple[int, ...]
    sample_axes: tuple[int, ...]
    feature_axes: tuple[int, ...]
    decoding: Decoding = ()

    def stored_box(self, features: Box) -> Box:
        """Return the box of the array that holds these features for all samples."""
        sides = dict(enumerate(whole(self.shape)))
        return tuple((sides | dict(zip(self.feature_axes, features, strict=True))).values())

    def as_matrix(self, block: Any) -> Any:
        """Arrange a stored box as samples x features. A sparse one stays so."""
        if is_sparse(block):
            return sparse.csc_array(block if self.sample_axes == (0,) else block.T)
        known = (*self.sample_axes, *self.feature_axes)
        others = [axis for axis in range(block.ndim) if axis not in known]
        n_samples = math.prod(self.shape[axis] for axis in self.sample_axes)
        arranged = block.transpose(*known, *others)
        return arranged.reshape(n_samples, -1, *(self.shape[axis] for axis in others))

    def decoded_dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """Return a type that holds whatever decoding makes of the stored one."""
        if not self.decoding:
            return stored.newbyteorder("=")
        one_feature = shape_of(self.stored_box(whole([1] * len(self.feature_axes))))
        decoded = decode(self.as_matrix(np.zeros(one_feature, stored)), self.decoding)
        return np.promote_types(decoded.dtype, np.float32)  # with room for NaN

    @property
    def n_samples(self) -> int:
        """The number of samples that decoding leaves."""
        chosen = [len(rows) for step, rows in self.decoding if step == "rows"]
        return chosen[-1] if chosen else math.prod(self.shape[axis] for axis in self.sample_axes)


@dataclass(frozen=True, eq=False)
class FieldPart:
    """What a task holds of a field."""

    layouts: tuple[Layout, ...]
    parts: Sequence[Read]

    def read(self, box: Box) -> list[Array]:
        """Return a box of features from each array, as stored."""
        pairs = zip(self.layouts, self.parts, strict=True)
        return [layout.as_matrix(read(layout.stored_box(box))) for layout, read in pairs]

    def strips(self, blocks: Sequence[Array], width: int) -> Iterator[Array]:
        """Decode what `read` returned, `width` features at a time."""
        for start in range(0, blocks[0].shape[1], width):
            pairs = zip(self.layouts, blocks, strict=True)
            strips = [
                decode(dense(block[:, start : start + width]), layout.decoding)
                for layout, block in pairs
            ]
            yield np.concatenate(strips) if strips[1:] else strips[0]


@dataclass(frozen=True, eq=False)
class Field:
    """A grid of features: one variable of one store.

    Attributes
    ----------
    sources, layouts
        Its array, or several arrays whose samples follow one another.
    context
        The coordinates of the features, and the other variables that are not over samples.
    weights, mask
        Each a NumPy or dask array that broadcasts over the features, or None. The features that
        are kept are those where the mask is neither 0 nor NaN.
    """

    name: Hashable | None
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    sources: tuple[Source, ...]
    layouts: tuple[Layout, ...]
    context: xr.Dataset
    weights: Any = None
    mask: Any = None

    @property
    def size(self) -> int:
        """The number of features."""
        return size_of(whole(self.shape))

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The length of each dimension."""
        return dict(zip(self.dims, self.shape, strict=True))

    def part(self, box: Box) -> Task:
        """Return the graph node of a `FieldPart` for a box of features."""
        pairs = zip(self.sources, self.layouts, strict=True)
        parts = List(*(source.part(layout.stored_box(box)) for source, layout in pairs))
        return Task(None, FieldPart, self.layouts, parts)

    def peek(self, n_features: int) -> Array:
        """Read and decode some features from the middle of the grid, outside any pass."""
        return self.peek_at(middle(self.shape, n_features))

    def peek_at(self, box: Box) -> Array:
        """Do the same for a box of features."""
        pairs = zip(self.sources, self.layouts, strict=True)
        with closed_after(*(source.close for source in self.sources)):
            blocks = [(a.as_matrix(own.peek(a.stored_box(box))), a.decoding) for own, a in pairs]
        return np.concatenate([decode(*block) for block in blocks])

    def stamp(self, box: Box) -> str | None:
        """Return text that changes with the values of a box of features, if the sources tell."""
        pairs = zip(self.sources, self.layouts, strict=True)
        stamps = [source.stamp(layout.stored_box(box)) for source, layout in pairs]
        ways = [(a.shape, a.sample_axes, a.feature_axes, a.decoding) for a in self.layouts]
        types = [source.dtype.str for source in self.sources]
        return combined([str(self.name), types, ways, *stamps])

    def describe(self, position: Sequence[int]) -> str:
        """Name one feature by its coordinates, or by its position where it has none."""
        at = dict(zip(self.dims, position, strict=True))
        labels: dict[Hashable, object] = {d: i for d, i in at.items() if d not in self.context}
        for name, coord in self.context.coords.items():
            if coord.ndim:
                label = coord.variable.isel(at, missing_dims="ignore").to_numpy()[()]
                labels[name] = repr(str(label)) if isinstance(label, str) else label_text(label)
        return ", ".join(f"{name}={label}" for name, label in labels.items())


@dataclass(frozen=True, eq=False)
class Matrix:
    """Labelled samples over the features of one or more fields.

    Attributes
    ----------
    orientation
        Which dimension was taken as the samples, and why.
    guessed
        Whether nothing but a default chose it.
    options
        Those with which it was opened, and by which its features are prepared.
    """

    fields: tuple[Field, ...]
    samples: xr.DataArray
    orientation: str
    guessed: bool = False
    options: ReadOptions = field(default_factory=ReadOptions)

    @property
    def n_samples(self) -> int:
        return self.samples.size

    @property
    def n_features(self) -> int:
        return sum(own.size for own in self.fields)

    @property
    def sources(self) -> list[Source]:
        return [source for own in self.fields for source in own.sources]

    @property
    def is_weighted(self) -> bool:
        return self.fields[0].weights is not None

    def take(self, rows: Ints) -> "Matrix":
        """Return some of the samples. Those of arrays that follow one another must stay in turn."""
        fields = []
        for own in self.fields:
            layouts, start = [], 0
            for layout in own.layouts:
                inside = rows[(rows >= start) & (rows < start + layout.n_samples)] - start
                step = ("rows", tuple(inside.tolist()))
                layouts.append(replace(layout, decoding=(*layout.decoding, step)))
                start += layout.n_samples
            fields.append(replace(own, layouts=tuple(layouts)))
        return replace(self, fields=tuple(fields), samples=take_samples(self.samples, rows))
