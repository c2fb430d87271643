"""Figures of a statistic against its null distribution."""

import numpy as np
from matplotlib.axes import Axes

from hdcov_dask.analyses.plots import style
from hdcov_dask.core.types import Floats

_PENS = ((style.BLUE, "-"), (style.VERMILION, "--"))


def draw_permutation_null(ax: Axes, null: Floats, deciding: int, title: str) -> Axes:
    """Draw the view with all spikes, and the deciding or else the last. Row 0 is as observed."""
    n_spikes = null.shape[1] - 1
    removed = deciding or n_spikes
    which = "" if removed == n_spikes else f"{removed} of {n_spikes} "
    suffixes = [" with spikes", f" without {which}spikes"] if n_spikes else [""]
    null = null[:, sorted({0, removed})]
    low, high = null[1:].min(), null[1:].max()
    count = int(np.clip(np.sqrt(len(null)), 8, 50))
    edges = np.histogram_bin_edges(
        null, count, range=(low, high) if high > low + 1e-6 else (low - 1, high + 1)
    )
    for values, suffix, (colour, dashes) in zip(null.T, suffixes, _PENS, strict=False):
        density, _ = np.histogram(values[1:], edges, density=True)
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.2)
        ax.stairs(density, edges, color=colour, linestyle=dashes, label=f"null{suffix}")
        _mark(ax, values[0], high, f"observed{suffix}", colour, dashes)
    return _finish(ax, title)


def draw_normal_null(ax: Axes, statistic: float, title: str) -> Axes:
    """Draw the standard normal density, and the observed statistic."""
    z = np.linspace(-4, 4, 201)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    ax.fill_between(z, density, color=style.BLUE, alpha=0.2, linewidth=0)
    ax.plot(z, density, color=style.BLUE, label="null (standard normal)")
    _mark(ax, statistic, z[-1], "observed", style.VERMILION, "-")
    return _finish(ax, title)


def _mark(ax: Axes, observed: float, null_end: float, name: str, colour: str, dashes: str) -> None:
    """Mark a statistic. One far beyond the null is brought in, lest the null shrink to a line."""
    edge = 3 * max(null_end, 1)
    label = f"{name}: {observed:.3g}" + (" (off the scale)" if observed > edge else "")
    ax.axvline(
        min(observed, edge), 0, 0.7, color=colour, linestyle=dashes, linewidth=2, label=label
    )
    if observed > edge:
        height = 0.35 if dashes == "-" else 0.5
        ax.plot(edge, height, marker=9, ms=10, color=colour, transform=ax.get_xaxis_transform())


def _finish(ax: Axes, title: str) -> Axes:
    ax.set(xlabel="Studentized distance between the means", ylabel="Density")
    ax.set_ylim(0, 1.4 * ax.get_ylim()[1])  # room for the legend
    ax.set_title(title, fontsize="medium", **style.LITERAL)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax
