"""Figures of the samples: their eigenvalues, scores and similarities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from hdcov_dask.analyses.plots import style
from hdcov_dask.core.types import Floats, Ints

_MOST_IN_LEGEND = 14
_MOST_NAMED = 24
_MOST_CELLS = 200


def draw_scree(ax: Axes, conventional: Floats, reduced: Floats) -> Axes:
    """Draw the eigenvalues before and after noise reduction."""
    ax.plot(_numbers(conventional), conventional, "o--", color=style.GREY, label="conventional")
    ax.plot(_numbers(reduced), reduced, "s-", color=style.BLUE, label="noise-reduced")
    ax.set(xlabel="Component", ylabel="Eigenvalue")
    ax.set_ylim(0, 1.08 * conventional[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def draw_scores(ax: Axes, scores: Floats, shares: Floats, labels: NDArray[Any] | None) -> Axes:
    """Draw the first two scores, or a single one against the samples' positions."""
    titles = [f"Component {j} ({share:.1%})" for j, share in enumerate(shares[:2], start=1)]
    if len(titles) == 1:
        titles, scores = ["Sample", *titles], np.column_stack([np.arange(len(scores)), scores])
    ax.set(xlabel=titles[0], ylabel=titles[1])

    codes, names = _groups(np.zeros(len(scores)) if labels is None else labels)
    area = np.clip(4000 / len(scores), 7, 45)
    handles: list[Artist] = []
    for code in range(len(names)):
        colour = style.COLOURS[code % len(style.COLOURS)]
        marker = style.MARKERS[code % len(style.MARKERS)]
        x, y = scores[codes == code, :2].T
        ax.scatter(x, y, area, color=colour, marker=marker, alpha=0.8, linewidths=0)
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle=""))
    if labels is not None:
        texts = [style.shorten(name) for name in names]
        if len(names) > _MOST_IN_LEGEND:
            shown = _MOST_IN_LEGEND - 1
            handles[shown:] = [Line2D([], [], linestyle="")]
            texts[shown:] = [f"and {len(names) - shown:,} more"]
        style.literal_legend(ax, handles, texts)
    return ax


def draw_similarity(ax: Axes, gram: Floats, clusters: Ints, names: "pd.Index[Any]") -> Axes:
    """Draw the cosines between centred samples that are in cluster order, and box each cluster."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    cosines = gram / lengths / lengths[:, None]
    cells, edges = _cell_means(cosines), (-0.5, len(gram) - 0.5)
    image = ax.imshow(cells, extent=(*edges, *edges[::-1]), **style.diverging(cells, percentile=99))
    ax.set_facecolor("0.85")
    label = "Cosine" if len(cells) == len(gram) else "Mean cosine"
    ax.figure.colorbar(image, ax=ax, label=f"{label} between centred samples", extend="both")

    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    sizes = np.diff(starts, append=len(clusters))
    for start, size in zip(starts - 0.5, sizes, strict=True):
        ax.add_patch(Rectangle((start, start), size, size, fill=False, edgecolor="black"))
    wide = sizes >= len(clusters) / 20
    centres, numbers = (starts + (sizes - 1) / 2)[wide], clusters[starts][wide].astype(str)
    ax.set_xticks(centres, numbers)
    ax.set_xlabel("Cluster")
    if len(names) <= _MOST_NAMED:
        texts = [style.shorten(name) for name in names.astype(str)]
        ax.set_yticks(range(len(names)), texts, fontsize="small", **style.LITERAL)
    else:
        ax.set_yticks(centres, numbers)
        ax.set_ylabel(f"{len(names):,} samples")
    return ax


def _cell_means(matrix: Floats) -> Floats:
    """Average a large matrix over cells, where blended pixels would be grey.

    The diagonal is left out, as it would wash out the rest.
    """
    n = len(matrix)
    starts = np.linspace(0, n, min(n, _MOST_CELLS), endpoint=False).astype(int)
    sizes, apart = np.diff(starts, append=n), matrix - np.diag(matrix.diagonal())
    sums = np.add.reduceat(np.add.reduceat(apart, starts, axis=0), starts, axis=1)
    counts = np.outer(sizes, sizes) - np.diag(sizes)
    means: Floats = sums / np.where(counts > 0, counts, np.nan)
    return means


def _numbers(values: Floats) -> range:
    return range(1, len(values) + 1)


def _groups(labels: NDArray[Any]) -> tuple[Ints, "pd.Index[Any]"]:
    """Number the labels by first appearance. A missing label is a group like any other."""
    codes, names = pd.Index(labels).factorize(use_na_sentinel=False)
    return codes, names.astype(str)
