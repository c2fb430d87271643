"""What the figures share: colours that colour-blind readers can tell apart, and literal text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hdcov_dask.analyses.results import printable
from hdcov_dask.core.types import Floats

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


def diverging(values: Floats, percentile: float = 100) -> dict[str, Any]:
    """Return a blue-to-red colour scale with white at zero, full at a percentile of the sizes."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.percentile(sizes, percentile) or sizes.max()) if sizes.any() else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
