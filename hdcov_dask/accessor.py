"""``da.hdcov.<analysis>(...)`` on DataArrays and Datasets."""

import inspect
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import hdcov_dask


class Accessor:
    """The functions of hdcov_dask, with this object as their data.

    Every DataArray and Dataset has it as ``hdcov``, once the package is imported.

    Parameters
    ----------
    data
        The DataArray or Dataset. xarray passes it.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> import xarray as xr
    >>> x = np.random.default_rng(0).normal(size=(20, 30, 40))
    >>> field = xr.DataArray(x, dims=["time", "lat", "lon"])
    >>> field.hdcov.pca(2).components.dims
    ('component', 'lat', 'lon')
    """

    def __init__(self, data: object) -> None:
        self._data = data

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):  # asked for by pickle and IPython, which need no advice
            raise AttributeError(name)
        if not _takes_data(name):
            raise AttributeError(f"hdcov has no analysis {name!r}: choose from {dir(self)}.")
        function = getattr(hdcov_dask, name)
        bound = update_wrapper(partial(function, self._data), function)
        del bound.__wrapped__  # or the signature would show the data as still to be given
        return bound

    def __dir__(self) -> list[str]:
        return [*filter(_takes_data, dir(hdcov_dask))]


def _takes_data(name: str) -> bool:
    """Tell whether this is a public function whose first parameter is the data."""
    if name not in dir(hdcov_dask) or not inspect.isfunction(found := getattr(hdcov_dask, name)):
        return False
    return next(iter(inspect.signature(found).parameters), None) in ("data", "pilot", "first")


def register(xarray: Any) -> None:
    """Add the accessor to the xarray module."""
    xarray.register_dataarray_accessor("hdcov")(Accessor)
    xarray.register_dataset_accessor("hdcov")(Accessor)
