"""AnnData, in memory or stored as .h5ad or zarr."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy import sparse

from hdcov_dask.core.checked_store import checked_group
from hdcov_dask.core.errors import InputError, import_extra
from hdcov_dask.core.identity import combined, file_stamp
from hdcov_dask.core.options import Data, ReadOptions, Variables
from hdcov_dask.core.samples import as_coordinate
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import Box, Edges, overlaps, regular_edges, size_of, whole
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import (
    DAMAGE,
    SPARSE_PARTS,
    FileSource,
    Read,
    Source,
    assemble,
    damage_named,
)
from hdcov_dask.matrix.zarr_source import ZarrSource
from hdcov_dask.readers.datasets import choose

Root: TypeAlias = Path | zarr.Group
"""A store, or an .h5ad file. Each read opens the file, which cannot travel open to a worker."""

_ENTRIES = 2**20
"""About how many entries of a sparse matrix are read at once."""
_DIMS = ("obs", "var")


def recognises(thing: Data) -> bool:
    """Tell without importing anndata."""
    if isinstance(thing, Path):
        return thing.suffix.lower() == ".h5ad"
    return any(kind.__name__ == "AnnData" for kind in type(thing).__mro__)


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    if isinstance(thing, Path):
        return from_store(thing.resolve(), options.variable)
    return _from_memory(thing, options.variable)


def _from_memory(adata: Any, variable: Variables) -> list[Labelled]:
    """Label X, or the layers that `variable` names."""

    def source(name: str) -> Source:
        if name != "X":
            return source_of(adata.layers[name])
        if adata.isbacked and not adata.is_view:
            return element_source(Path(adata.filename).resolve(), "X")
        return source_of(adata.X)

    names = [name for name in adata.layers if name is not None]
    names += ["X"] if adata.isbacked or adata.X is not None else []
    return _labelled(names, variable, source, adata.obs, adata.var)


def from_store(root: Root, variable: Variables) -> list[Labelled]:
    """Do the same for a file or store, of which only the annotations are read."""
    with opened(root) as group:
        keys = {name: f"layers/{name}" for name in group.get("layers", ())}
        keys |= {"X": "X"} if "X" in group else {}
        obs, var = (anndata_io().read_elem(_checked(group[dim])) for dim in _DIMS)
    return _labelled(keys, variable, lambda name: element_source(root, keys[name]), obs, var)


def _labelled(
    names: Collection[str], variable: Variables, source: Callable[[str], Source], obs: Any, var: Any
) -> list[Labelled]:
    # A column of both tables, such as total_counts, keeps its name for the samples.
    coords: dict[Any, Any] = {
        f"var_{name}" if name in obs or name in _DIMS else name: ("var", var[name].to_numpy())
        for name in var.columns
    }
    columns = obs if isinstance(obs, pd.DataFrame) else obs.to_memory()  # of a lazy AnnData
    coords |= {name: as_coordinate("obs", own) for name, own in columns.items()}
    coords |= {"obs": ("obs", obs.index.to_numpy()), "var": ("var", var.index.to_numpy())}
    context = xr.Dataset(coords=xr.Coordinates(coords, indexes={}))
    candidates = ["X"] if "X" in names and variable is None else [*names]
    chosen = choose(candidates, variable, available=[*names])
    return [Labelled(source(str(name)), name, _DIMS, context) for name in chosen]


def anndata_io() -> Any:
    """Return the module that reads AnnData's elements."""
    return import_extra("anndata", "anndata", "Reading AnnData").io


@contextmanager
def opened(root: Root) -> Iterator[Any]:
    """Yield the group that holds the elements."""
    if isinstance(root, zarr.Group):
        yield root
    else:
        h5py = import_extra("h5py", "anndata", "Reading AnnData")
        with damage_named(root), h5py.File(root, "r") as file:
            yield file


def _checked(element: Any) -> Any:
    return checked_group(element) if isinstance(element, zarr.Group) else element


def element_source(root: Root, key: str) -> Source:
    """Wrap the matrix under a key, without reading its values."""
    with opened(root) as group:
        element = group[key]
        if isinstance(element, zarr.Array):
            return ZarrSource(element)
        if isinstance(root, Path) and hasattr(element, "shape"):
            edges = element.chunks and [*map(regular_edges, element.shape, element.chunks)]
            return FileSource(root, partial(_read_dense, root, key), element, edges)
        return _Compressed(root, key, element)


def _read_dense(path: Path, key: str, box: Box) -> Array:
    with opened(path) as group:
        return np.asarray(group[key][box])


class _Compressed(Source):
    """Compressed rows or columns, in runs that serve as chunks."""

    def __init__(self, root: Root, key: str, element: Any) -> None:
        matrix = anndata_io().sparse_dataset(element)
        self._element = _checked(element) if isinstance(element, zarr.Group) else None
        self._root, self._key, self._axis = root, key, int(matrix.format == "csc")
        offsets = _checked(element)["indptr"][...]
        starts = np.flatnonzero(np.diff(offsets[:-1] // _ENTRIES, prepend=-1))
        # Few entries may be spread over many lines, and a chunk must also fit when it is dense.
        if self._axis:
            step = _ENTRIES // max(1, matrix.shape[0]) + 1
            starts = np.union1d(starts, range(0, matrix.shape[1], step))
        edges: list[Edges] = [(0, size) for size in matrix.shape]
        edges[self._axis] = (*starts.tolist(), matrix.shape[self._axis])
        super().__init__(matrix.shape, matrix.dtype, edges)
        self._entries = np.diff(offsets[[*edges[self._axis]]])
        self._entry_bytes = self.dtype.itemsize + element["indices"].dtype.itemsize
        if isinstance(root, Path):
            self.path, self.watched, self._arrays = root, root, []
        else:
            self._arrays = [ZarrSource(element[part]) for part in SPARSE_PARTS]
            self.path, self._store = self._arrays[0].path, root.store

    @property
    def chunk_bytes(self) -> int:
        return 16 * int(self._entries.max()) + 8 * self.chunk_shape[1]

    @property
    def reading_bytes(self) -> int:
        return 3 * self.chunk_bytes

    @property
    def n_bytes(self) -> int:
        return len(self._entries) * self.chunk_bytes

    def part(self, box: Box) -> Read:
        return self.read

    def read(self, box: Box) -> Any:
        """Return a box as a sparse matrix, unless joining its runs takes more memory than dense."""
        runs = [(index, in_run) for index, in_run, _ in overlaps(box, self.edges)]
        entries = sum(int(self._entries[index[self._axis]]) for index, _ in runs)
        if runs[1:] and 2 * entries * self._entry_bytes > size_of(box) * self.dtype.itemsize:
            return assemble(box, self.edges, self._run)
        stack = sparse.hstack if self._axis else sparse.vstack
        return stack([self._run(index)[in_run] for index, in_run in runs])

    def _run(self, index: tuple[int, ...]) -> Any:
        sides, edges, at = [*whole(self.shape)], self.edges[self._axis], index[self._axis]
        sides[self._axis] = slice(edges[at], edges[at + 1])
        if self._element is None:
            with opened(self._root) as group:
                return anndata_io().sparse_dataset(group[self._key])[tuple(sides)]
        try:
            return anndata_io().sparse_dataset(self._element)[tuple(sides)]
        except DAMAGE as error:
            raise InputError(
                f"The matrix {self._key} of {self._store} is corrupt ({error}): copy or write it "
                "again."
            ) from error

    def stamp(self, box: Box) -> str | None:
        if isinstance(self._root, Path):
            return file_stamp(self._root)
        return combined([array.stamp(whole(array.shape)) for array in self._arrays])

    def glance(self) -> str | None:
        return combined([super().glance(), *(array.glance() for array in self._arrays)])

    def count_absent(self) -> int | None:
        counts = [array.count_absent() for array in self._arrays]
        return None if None in counts else sum(filter(None, counts))
