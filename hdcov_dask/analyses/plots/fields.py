"""Figures over the features: a map for two dimensions, and a line for one."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hdcov_dask.analyses.plots import style
from hdcov_dask.core.errors import InputError, check_choice, listing

_MOST_POINTS = 1_000_000
_VERTICAL = {"lat", "latitude", "y"}


def one_field(maps: xr.DataArray | xr.Dataset, variable: str | None) -> xr.DataArray:
    """Choose the variable to draw, and check that it has one or two dimensions."""
    if isinstance(maps, xr.Dataset):
        names = {str(name): name for name in maps.data_vars}
        variable = next(iter(names)) if variable is None and len(names) == 1 else variable
        check_choice("variable", variable, names)
        maps = maps[names[str(variable)]]
    elif variable not in (None, maps.name):
        raise InputError(f"variable={variable!r}, but the data is a single array: leave it out.")
    field = maps.squeeze()
    if field.ndim not in (1, 2):
        raise InputError(
            f"A figure shows one or two dimensions, but the features have {field.ndim}: "
            f"{listing(field.dims)}. Select from the components, and plot that with xarray."
        )
    return field


def draw_field(ax: Axes, field: xr.DataArray, title: str) -> Axes:
    """Compute a field and draw it. Of a very large one, only every so many points are kept."""
    if (step := math.ceil((field.size / _MOST_POINTS) ** (1 / field.ndim))) > 1:
        field, title = field.thin(step), f"{title} (one point in {step**field.ndim:,})"
    if str(field.dims[-1]).lower() in _VERTICAL:
        field = field.T
    x, x_label = _axis(field, field.dims[-1])
    values = field.to_numpy()
    if field.ndim == 1:
        ax.plot(x, values, color=style.BLUE, linewidth=0.8)
        ax.set_ylabel("Loading")
    else:
        y, y_label = _axis(field, field.dims[0])
        mesh = ax.pcolormesh(x, y, values, rasterized=True, **style.diverging(values))
        ax.set_facecolor("0.75")  # shows through where features were dropped
        ax.set_ylabel(y_label, **style.LITERAL)
        ax.figure.colorbar(mesh, ax=ax, label="Loading")
    ax.set_xlabel(x_label, **style.LITERAL)
    ax.set_title(title)
    return ax


def _axis(field: xr.DataArray, dim: Hashable) -> tuple[NDArray[Any], str]:
    """Return a dimension's coordinate and label, or positions where it has no ordered numbers."""
    coordinate = field[dim]
    index, name = coordinate.to_index(), style.shorten(coordinate.attrs.get("long_name", dim), 40)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if coordinate.dtype.kind not in "iufM" or not ordered:
        return np.arange(len(index)), f"{name} (position)"
    units = coordinate.attrs.get("units")
    return coordinate.to_numpy(), f"{name} [{style.shorten(units)}]" if units else name
