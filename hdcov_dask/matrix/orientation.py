"""From an array with named dimensions to a matrix: which of them are the samples."""

import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import SampleDim, as_tuple
from hdcov_dask.core.samples import label_text, labelled_samples
from hdcov_dask.core.types import Array
from hdcov_dask.matrix import Field, Layout, Matrix
from hdcov_dask.matrix.decoding import Decoding
from hdcov_dask.matrix.sources import DAMAGE, Source

MAX_SAMPLES = 20_000
"""An N x N matrix is then 3.2 GB, and the pass holds four."""

USUAL_NAMES = ("sample", "samples", "obs", "member", "time")
FILE = "file"
"""As a `sample_dim`, what runs over the files of a list or glob."""
BY_FILE = f"sample_dim={FILE!r} (--sample-dim {FILE})"
_IN_SPACE = re.compile(r"(grid_|r|n|x)?(lat|lon)(itude|gitude)?|(p|z)?lev(el)?|depth|height", re.I)
_SIDES = {"rows": 0, "columns": 1}
TURN_IT = "If the matrix is the wrong way round, set sample_dim (--sample-dim)."


class Orientation(NamedTuple):
    """The sample dimensions, a sentence on why, and whether only a default chose them."""

    dims: tuple[Hashable, ...]
    reason: str
    guessed: bool = False


@dataclass(frozen=True, eq=False)
class Labelled:
    """A source with what is known about its axes.

    Attributes
    ----------
    dims
        Each axis's name, or None for one that the decoding consumes. None if they have no names.
    context
        Coordinates, and other variables that may serve as groups, weights or block labels.
    orientation
        Its samples, where the reader has settled them already.
    """

    source: Source
    name: Hashable | None = None
    dims: tuple[Hashable | None, ...] | None = None
    context: xr.Dataset = field(default_factory=xr.Dataset)
    decoding: Decoding = ()
    orientation: Orientation | None = None

    def __post_init__(self) -> None:
        check_dtype(self.source.dtype)
        if self.dims is not None and len(set(self.dims)) < len(self.dims):
            raise InputError(f"The dimensions {listing(self.dims)} repeat a name: rename one.")

    @property
    def axes(self) -> dict[Hashable, int]:
        """The axis of each dimension. One without a name is called by its axis."""
        dims = range(len(self.source.shape)) if self.dims is None else self.dims
        return {dim: axis for axis, dim in enumerate(dims) if dim is not None}

    def orient(self, sample_dim: SampleDim) -> Orientation:
        """Choose the sample dimensions."""
        return self.orientation or orient([*self.axes], sample_dim, labelled=self.dims is not None)

    def follows(self, other: Orientation) -> bool:
        """Tell whether another array's sample dimensions are, by their names, this one's too."""
        return self.orientation is None and set(other.dims) < set(self.dims or ())


def to_matrix(array: Labelled, orientation: Orientation, least_samples: int) -> Matrix:
    """Take some dimensions as the samples, and all others as the features."""
    shape, axes = array.source.shape, array.axes
    samples = {dim: shape[axes[dim]] for dim in orientation.dims}
    features = {dim: shape[axis] for dim, axis in axes.items() if dim not in samples}
    check_count_of_samples(math.prod(samples.values()), least_samples)
    layout = Layout(
        shape, tuple(axes[d] for d in samples), tuple(axes[d] for d in features), array.decoding
    )
    if array.dims is None:
        samples, features = _named("sample", samples), _named("feature", features)
    context = _only_over(array.context, features)
    own = Field(
        array.name, (*features,), (*features.values(),), (array.source,), (layout,), context
    )
    return Matrix((own,), _samples(array.context, samples), orientation.reason, orientation.guessed)


def check_dtype(dtype: np.dtype[np.generic]) -> None:
    """Refuse what is no real number."""
    if dtype.kind == "c":
        raise InputError(
            "The data is complex, and the tests are for real numbers: pass the real and the "
            "imaginary parts as features, or the modulus."
        )
    if dtype.kind not in "biuf":
        raise InputError(
            f"The data must be numbers, but its dtype is {dtype}: leave out text, dates and "
            "labels, and convert the rest with astype(float)."
        )


def _named(stem: str, sizes: dict[Hashable, int]) -> dict[Hashable, int]:
    """Name axes: "feature", or "feature_0", "feature_1" and so on."""
    return {
        f"{stem}_{n}" if len(sizes) > 1 else stem: size for n, size in enumerate(sizes.values())
    }


def _only_over(context: xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    others = [name for name, item in context.variables.items() if not set(item.dims) <= set(dims)]
    return context.drop_vars(others, errors="ignore")


def _samples(context: xr.Dataset, sizes: dict[Hashable, int]) -> xr.DataArray:
    """Flatten the sample dimensions, with everything that is recorded over them alone."""
    dim = next(iter(sizes)) if len(sizes) == 1 else "sample"
    over = {name: v for name, v in _only_over(context, sizes).variables.items() if v.ndim}
    if len(sizes) > 1:
        over = {name: xr.Variable(name, np.arange(n)) for name, n in sizes.items()} | over
    coords = {
        name: xr.Variable(dim, _flat(name, variable, sizes), variable.attrs)
        for name, variable in over.items()
    }
    if len(sizes) > 1:
        if dim in coords:
            coords[f"{dim}_level"] = coords[dim]
        levels = zip(*(coords[name].to_numpy() for name in sizes), strict=True)
        coords[dim] = xr.Variable(dim, [*map(label_text, levels)])
    elif dim in coords and isinstance(coords[dim].to_numpy()[0], tuple):  # the user's MultiIndex
        coords[dim] = xr.Variable(dim, [*map(label_text, coords[dim].to_numpy())])
    return labelled_samples(dim, math.prod(sizes.values()), coords)


def _flat(name: Hashable, variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    try:
        values: Array = variable.to_base_variable().set_dims(sizes).to_numpy().ravel()
    except DAMAGE as error:
        raise InputError(
            f"The samples' coordinate {name!r} is corrupt ({error}): copy or write it again."
        ) from error
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    return values.astype(object) if values.dtype.kind == "T" else values


def orient(dims: Sequence[Hashable], sample_dim: SampleDim, *, labelled: bool) -> Orientation:
    """Choose the sample dimensions. Those of an array that is not `labelled` are its axes."""
    if len(dims) < 2:
        raise InputError(
            f"The data must have samples and features, so at least 2 dimensions, but has "
            f"{len(dims)}: pass a matrix with one row a sample, or a file for each with {BY_FILE}."
        )

    def told(chosen: Sequence[Hashable]) -> str:
        return listing(chosen) if labelled else f"axis {', '.join(map(str, chosen))}"

    if sample_dim is not None:
        chosen = tuple(_find(dims, wanted) for wanted in as_tuple(sample_dim))
        if not 0 < len(set(chosen)) == len(chosen) < len(dims):
            raise InputError(
                f"sample_dim={sample_dim!r} must name some of the dimensions {listing(dims)}, "
                "each once, and leave at least one for the features."
            )
        return Orientation(chosen, f"samples along {told(chosen)}, as given")
    named = tuple(dim for dim in dims if dim in USUAL_NAMES)
    if len(named) == 1:
        return Orientation(named, f"samples along {told(named)}, by its name")
    if not named and (len(dims) == 2 or not labelled):
        return Orientation((dims[0],), f"samples along {told(dims[:1])}, by default", True)
    raise InputError(
        f"Cannot tell which of the dimensions {listing(dims)} are the samples: name one or "
        f"several with sample_dim (--sample-dim), which is {FILE!r} if each file is one sample."
    )


def is_in_space(dim: Hashable, context: xr.Dataset) -> bool:
    """Tell by the names and attributes of the CF conventions whether a dimension is spatial."""
    own = context.variables[dim].attrs if dim in context.variables else {}
    grids = [name for name in context.coords if dim in context.variables[name].dims]
    names = [dim, own.get("standard_name"), *(n for n in grids if context[n].ndim > 1)]
    return (
        any(_IN_SPACE.fullmatch(str(name)) for name in names)
        or own.get("axis") in ("X", "Y", "Z")
        or "positive" in own
        or str(own.get("units")).startswith("degree")
        or str(own.get("standard_name")).startswith("projection_")
    )


def spelled(*dims: Hashable) -> str:
    """Spell `sample_dim` for a message, for Python and for the command line.

    >>> spelled("file", 0)
    "sample_dim=['file', 0] (--sample-dim file --sample-dim 0)"
    """
    flags = " ".join(f"--sample-dim {dim}" for dim in dims)
    return f"sample_dim={[*dims] if len(dims) != 1 else dims[0]!r} ({flags})"


def is_positional(sample_dim: SampleDim) -> bool:
    """Tell whether `sample_dim` gives axes or a side, which mean the same for other data."""
    return all(not isinstance(dim, str) or dim in _SIDES for dim in as_tuple(sample_dim))


def check_count_of_samples(n_samples: int, least: int = MIN_SAMPLES) -> None:
    """Refuse too few or too many samples, before anything of their number is allocated."""
    if n_samples < least:
        raise InputError(f"At least {least} samples are needed, got {n_samples}. {TURN_IT}")
    if n_samples > MAX_SAMPLES:
        raise InputError(
            f"At most {MAX_SAMPLES:,} samples are accepted, since the summary is N x N, but the "
            f"data has {n_samples:,}. {TURN_IT}"
        )


def _find(dims: Sequence[Hashable], wanted: Hashable) -> Hashable:
    if isinstance(wanted, str) and wanted in dims:
        return wanted
    axis = _SIDES.get(wanted) if isinstance(wanted, str) and len(dims) == 2 else wanted
    if isinstance(axis, int | np.integer) and -len(dims) <= axis < len(dims):
        return dims[int(axis)]
    raise InputError(
        f"sample_dim={wanted!r} is neither an axis nor one of the dimensions {listing(dims)}."
    )
