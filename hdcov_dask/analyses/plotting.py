"""What the figures share: safe colours, literal text, samples as points, and maps of features.

matplotlib is slow to load, so it is imported only inside the functions that draw.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hdcov_dask.analyses.results import Figure, Study, percent, printable
from hdcov_dask.core.errors import InputError, check_choice, listing
from hdcov_dask.core.types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_POINTS = 1_000_000
_MOST_NAMED = 5
_MOST_MAPS = 4
_MOST_IN_LEGEND = 14
_FEW_POINTS = 24
_VERTICAL = {"lat", "latitude", "y"}
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""The palette of Okabe and Ito, without the yellow that is lost on white."""
MARKERS = ("o", "^", "s", "D", "v", "P", "X", "*")
"""One more than the colours, so that 56 groups pass before a combination recurs."""

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The text properties that keep a "$" in a user's label from being read as mathematics."""


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given Axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax

    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def shorten(label: object, width: int = 24) -> str:
    """Fit a label on one line of a figure, keeping both ends, where labels tend to differ."""
    text, half = printable(str(label)), (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def literal_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put a legend of users' labels beside the Axes."""
    # matplotlib leaves out a label that starts with "_", so the texts go in afterwards.
    legend = ax.legend(
        handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


class Axis(NamedTuple):
    """A title, and one value for each point."""

    title: str
    values: Floats


def score_axis(component: int, share: float, scores: Floats) -> Axis:
    """Return the axis of a principal component."""
    return Axis(f"Component {component} ({percent(share)} of the variance)", scores)


def draw_points(ax: Axes, x: Axis, y: Axis, labels: NDArray[Any] | None) -> Axes:
    """Draw samples as points, with a colour and a marker for each label."""
    from matplotlib.lines import Line2D

    ax.set_xlabel(shorten(x.title, 48), **LITERAL)
    ax.set_ylabel(shorten(y.title, 48), **LITERAL)
    # A missing label is a group like any other.
    index = pd.Index(np.zeros(len(x.values)) if labels is None else labels)
    codes, names = index.factorize(use_na_sentinel=False)
    area, handles = np.clip(4000 / len(codes), 7, 45), []
    for code in range(len(names)):
        colour, marker = COLOURS[code % len(COLOURS)], MARKERS[code % len(MARKERS)]
        own = x.values[codes == code], y.values[codes == code]
        ax.scatter(*own, area, color=colour, marker=marker, alpha=0.8, linewidths=0)
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle=""))
    if labels is not None:
        texts = [shorten(name) for name in names.astype(str)]
        if len(names) > _MOST_IN_LEGEND:
            shown = _MOST_IN_LEGEND - 1
            handles[shown:] = [Line2D([], [], linestyle="")]
            texts[shown:] = [f"and {len(names) - shown:,} more"]
        literal_legend(ax, handles, texts)
    return ax


def sample_figure(
    study: Study,
    title: str,
    caption: str,
    x: Axis | None,
    y: Axis,
    labels: Sequence[str] | NDArray[Any] | None,
    rows: Ints | slice = slice(None),
) -> Figure:
    """Make a figure of samples, by default in their order. Few points, and outliers, are named."""
    positions = np.arange(study.summary.n_samples)[rows]
    across = x or Axis("Sample, in the order of the data", positions.astype(float))
    names = np.array(study.names, dtype=object)[rows]
    points = named = [*zip(across.values.tolist(), y.values.tolist(), names, strict=True)]
    if len(points) > _FEW_POINTS:
        outliers = study.results.get("outliers")
        flagged = outliers.is_outlier.to_numpy()[rows] if outliers else ()
        named = [*itertools.compress(points, flagged)][:_FEW_POINTS]

    def draw(ax: Axes) -> None:
        draw_points(ax, across, y, None if labels is None else np.asarray(labels))
        ax.margins(0.08)
        if named is not points:
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.7}
            ax.scatter([own[0] for own in named], [own[1] for own in named], 60, **ring)
        _name_points(ax, named)

    return Figure(title, caption, draw, points)


def _name_points(ax: Axes, points: Iterable[tuple[float, float, object]]) -> None:
    """Write each name beside its point, unless it would cover an earlier one."""
    ax.autoscale_view()
    taken: list[tuple[float, float, float]] = []
    for x, y, name in points:
        text, (across, up) = shorten(name), ax.transLimits.transform((x, y))
        reach = 0.02 * (len(text) + 1) * (1 if across < 0.5 else -1)  # about, in the Axes' width
        left, right = sorted([across, across + reach])
        if not any(abs(up - level) < 0.04 and left < b and a < right for a, b, level in taken):
            taken.append((left, right, up))
            side, shift = ("left", 5) if reach > 0 else ("right", -5)
            style = {"ha": side, "va": "center", "fontsize": "x-small", **LITERAL}
            ax.annotate(text, (x, y), (shift, 0), textcoords="offset points", **style)


def diverging(values: Floats, percentile: float = 100) -> dict[str, Any]:
    """Return a blue-to-red colour scale with white at zero, full at a percentile of the sizes."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.percentile(sizes, percentile) or sizes.max()) if sizes.any() else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def first_variables(maps: xr.DataArray | xr.Dataset) -> list[xr.DataArray]:
    """Return the maps of as many variables as a page has room for."""
    return [*maps.data_vars.values()][:_MOST_MAPS] if isinstance(maps, xr.Dataset) else [maps]


def one_field(
    maps: xr.DataArray | xr.Dataset, variable: str | None, *, keep_peaks: bool = False
) -> xr.DataArray:
    """Choose the variable to draw, and check that it has one or two dimensions.

    With `keep_peaks`, further dimensions give way to the largest value along them.
    """
    if isinstance(maps, xr.Dataset):
        names = {str(name): name for name in maps.data_vars}
        variable = next(iter(names)) if variable is None and len(names) == 1 else variable
        if variable is None:
            raise InputError(f"The data has several variables: pass one of {[*names]} as variable.")
        check_choice("variable", variable, names)
        maps = maps[names[str(variable)]]
    elif variable not in (None, maps.name):
        raise InputError(f"variable={variable!r}, but the data is a single array: leave it out.")
    field = maps.squeeze()
    if keep_peaks and field.ndim > 2:
        field = _peaks(field, {dim: field.sizes[dim] for dim in field.dims[2:]}).squeeze()
    if field.ndim not in (1, 2):
        raise InputError(
            f"A figure shows one or two dimensions, but the features have {field.ndim}: "
            f"{listing(field.dims)}. Select from the components, and plot that with xarray."
        )
    return field


def draw_field(
    ax: Axes, field: xr.DataArray, title: str, *, label: str = "Loading", bar: float | None = None
) -> Axes:
    """Compute a field and draw it, with marks where its size is beyond `bar`.

    Of a very large one only every so many points are kept: with a bar, the largest of them.
    """
    field = thinned(field, keep_peaks=bar is not None)
    if (step := field.attrs.get("one_in", 1)) > 1:
        title = f"{title} (one point in {step:,})".lstrip()
    if str(field.dims[-1]).lower() in _VERTICAL:
        field = field.T
    x, x_label = _axis(field, field.dims[-1])
    values = field.to_numpy()
    beyond = np.nonzero(np.abs(values) > (math.inf if bar is None else bar))
    if field.ndim == 1:
        style: dict[str, Any] = {
            "marker": ".",
            "markersize": 2,
            "linestyle": "",
            "rasterized": True,
        }
        ax.plot(x, values, color=BLUE, **({"linewidth": 0.8} if bar is None else style))
        ax.set_ylabel(label)
        marked, colour = (x[beyond], values[beyond]), VERMILION
        if step == 1 and (names := field[field.dims[0]]).dtype.kind in "OTU":
            first = sorted(beyond[0], key=lambda at: -abs(values[at]))[:_MOST_NAMED]
            _name_points(ax, [(x[at], values[at], names[at].item()) for at in first])
    else:
        y, y_label = _axis(field, field.dims[0])
        mesh = ax.pcolormesh(x, y, values, rasterized=True, **diverging(values))
        ax.set_facecolor("0.75")  # shows through where features were dropped
        ax.set_ylabel(y_label, **LITERAL)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        marked, colour = (x[beyond[1]], y[beyond[0]]), "black"
    if bar is not None:
        area = 14 if field.ndim == 1 else min(6, 2e4 / values.size)
        ax.scatter(*marked, area, colour, linewidths=0, rasterized=True, zorder=3)
        title += f"\n{len(beyond[0]):,} marked, with a family-wise p-value of at most 0.05"
    ax.set_xlabel(x_label, **LITERAL)
    ax.set_title(title, **LITERAL)
    return ax


def thinned(field: xr.DataArray, *, keep_peaks: bool) -> xr.DataArray:
    """Cut a field down to what a figure can show. Its attribute "one_in" then says how far."""
    if (step := math.ceil((field.size / _MOST_POINTS) ** (1 / field.ndim))) == 1:
        return field
    fewer = _peaks(field, dict.fromkeys(field.dims, step)) if keep_peaks else field.thin(step)
    return fewer.assign_attrs(one_in=field.attrs.get("one_in", 1) * step**field.ndim)


def _peaks(field: xr.DataArray, steps: Mapping[Hashable, int]) -> xr.DataArray:
    """Keep the value of largest size from each box, at the coordinates of its first."""
    high, low = (
        field.variable.fillna(fill)
        .pad(
            {dim: (0, -field.sizes[dim] % step) for dim, step in steps.items()},
            constant_values=fill,
        )
        .coarsen(steps, how)
        for how, fill in (("max", -math.inf), ("min", math.inf))
    )
    return field.thin(steps).copy(data=high.where(high >= -low, low).where(high >= low).data)


def _axis(field: xr.DataArray, dim: Hashable) -> tuple[NDArray[Any], str]:
    """Return a dimension's coordinate and label, or positions where it has no ordered numbers."""
    coordinate = field[dim]
    index, name = coordinate.to_index(), shorten(coordinate.attrs.get("long_name", dim), 40)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if coordinate.dtype.kind not in "iufM" or not ordered:
        return np.arange(len(index)), f"{name} (position)"
    units = coordinate.attrs.get("units")
    return coordinate.to_numpy(), f"{name} [{shorten(units)}]" if units else name
