"""Data with the options that turn it into prepared features."""

from dataclasses import dataclass
from typing import Any

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.engine.compute.panels import Preparation
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.features import align
from hdcov_dask.readers import open_matrix
from hdcov_dask.summary import Summary, is_saved_summary


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a pass needs to read the data, and that a later pass needs to read it alike."""

    matrix: Matrix
    opening: ReadOptions
    preparation: Preparation
    weights: list[Any] | None
    memory_limit: int | str | None


def open_reading(data: Data, opening: ReadOptions) -> Reading:
    """Open data with the options of `summarize`."""
    if isinstance(data, Summary) or is_saved_summary(data):
        raise InputError(
            "This is a summary already, and the data itself is needed here. An analysis takes a "
            "summary as it is, and hd.load_summary opens a saved one."
        )
    weights = opening.weights
    matrix = open_matrix(data, opening)
    preparation = Preparation(matrix.n_samples, opening.nan_policy, opening.standardize)
    aligned = None if weights is None else align(weights, matrix, what="weights")
    if any(own.dtype.kind not in "biuf" for own in aligned or ()):
        raise InputError("The weights must be real numbers.")
    return Reading(matrix, opening, preparation, aligned, opening.memory_limit)
