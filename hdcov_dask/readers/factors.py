"""The options that have a value for each feature."""

from collections.abc import Callable
from dataclasses import replace

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.features import align
from hdcov_dask.matrix.orientation import Labelled


def with_factors(
    matrix: Matrix, open_file: Callable[[Data, ReadOptions], list[Labelled]]
) -> Matrix:
    """Lay the weights on the features' grids."""
    if matrix.options.weights is None:
        return matrix
    aligned = align(matrix.options.weights, matrix, what="weights")
    if any(own.dtype.kind not in "biuf" for own in aligned):
        raise InputError("The weights must be real numbers.")
    pairs = zip(matrix.fields, aligned, strict=True)
    return replace(matrix, fields=tuple(replace(field, weights=own) for field, own in pairs))
