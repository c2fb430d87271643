"""``da.hdcov.<analysis>(...)`` on DataArrays and Datasets."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import hdcov_dask

_ANALYSES = (
    "cluster", "convert", "count_spikes", "diagonal_test", "identity_test", "inspect",
    "mean_test", "pca", "plan_sphericity", "report", "sphericity_test", "structure_test",
    "summarize", "trace_of_square", "trace_powers",
)  # fmt: skip


class Accessor:
    """The functions of hdcov_dask, with this object as their data."""

    def __init__(self, data: object) -> None:
        self._data = data

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _ANALYSES:
            raise AttributeError(f"hdcov has no analysis {name!r}: choose from {_ANALYSES}.")
        function = getattr(hdcov_dask, name)
        bound = update_wrapper(partial(function, self._data), function)
        del bound.__wrapped__  # or the signature would show the data as still to be given
        return bound

    def __dir__(self) -> list[str]:
        return [*_ANALYSES]


def register(xarray: Any) -> None:
    """Add the accessor to the xarray module."""
    xarray.register_dataarray_accessor("hdcov")(Accessor)
    xarray.register_dataset_accessor("hdcov")(Accessor)
