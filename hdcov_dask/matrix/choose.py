"""The source for an array object."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from hdcov_dask.core.errors import InputError
from hdcov_dask.matrix.boxes import regular_edges
from hdcov_dask.matrix.sources import DaskSource, SlicedSource, Source, SparseSource, is_sparse
from hdcov_dask.matrix.zarr_source import ZarrSource


def source_of(array: Any) -> Source:
    """Wrap a NumPy, dask, zarr or sparse array, or a variable of xarray, without reading it."""
    if isinstance(array, xr.Variable):
        return _of_variable(array)
    if isinstance(array, da.Array):
        return DaskSource(array)
    if isinstance(array, zarr.Array):
        return ZarrSource(array)
    if is_sparse(array):
        if array.ndim != 2:
            raise InputError("A sparse array must be a matrix: reshape it to samples x features.")
        return SparseSource(array)
    return SlicedSource(np.asarray(array) if isinstance(array, np.matrix) else array)


def _of_variable(variable: xr.Variable) -> Source:
    if variable.chunks is not None:
        return source_of(variable.data)
    # The encoding describes the file, and so holds only for a variable that was not cut down.
    encoding, edges = variable.encoding, None
    preferred = encoding.get("preferred_chunks") or {}
    if preferred and tuple(encoding.get("original_shape", variable.shape)) == variable.shape:
        steps = [np.max(preferred.get(dim, size)) for dim, size in variable.sizes.items()]
        pairs = zip(variable.shape, steps, strict=True)
        edges = [regular_edges(size, max(1, min(size, int(step)))) for size, step in pairs]
    return SlicedSource(variable, edges)
