"""Clusters of samples, each split tested against a single Gaussian population."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.analyses.results import html_card, text_card
from hdcov_dask.core.errors import InputError, check_between, check_count, warn
from hdcov_dask.core.options import Data, SampleDim
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths import splitting
from hdcov_dask.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 24
_MOST_CELLS = 200
_LEAST_ALPHA = 1e-6  # the draws grow as 1 / alpha


@dataclass(frozen=True, kw_only=True)
class Split:
    """A division of some samples in two, and its test.

    Attributes
    ----------
    clusters, sizes
        For either side, the final clusters that its samples are in, and their number.
    statistic
        The share of the scores' sum of squares that lies between the sides.
    pvalue, threshold
        How often one Gaussian population splits as well, and the p-value that is significant.
    n_resamples
        The number of draws behind the p-value.
    """

    clusters: tuple[tuple[int, ...], tuple[int, ...]]
    sizes: tuple[int, int]
    statistic: float
    pvalue: float
    threshold: float
    n_resamples: int

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return asdict(self) | {"clusters": [*map(list, self.clusters)], "sizes": [*self.sizes]}

    def _describe(self) -> str:
        return (
            f"{self.sizes[0]:,} + {self.sizes[1]:,} samples, p = {self.pvalue:.3g} "
            f"(threshold {self.threshold:.3g})"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClusterResult:
    """Clusters of the samples.

    A mean test between these clusters is invalid: they were chosen to differ, so it rejects
    even for one population. The splits' p-values are the evidence that they are real.

    Attributes
    ----------
    labels
        Each sample's cluster, numbered from 0 by first appearance. Attach it to the data with
        ``data.assign_coords(cluster=result.labels)``.
    splits
        The splits that made the clusters, in the order in which they were made.
    declined_splits
        The best splits of final clusters, which were tested and not made.
    order
        The samples' positions, arranged so that clusters and their relatives lie together.
    """

    labels: xr.DataArray
    splits: tuple[Split, ...]
    declined_splits: tuple[Split, ...]
    order: Ints
    _summary: Summary

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.splits) + 1

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of samples in each cluster."""
        return tuple(np.bincount(self.labels).tolist())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the similarity of every pair of samples, in cluster order."""
        summary, order = self._summary, self.order
        return _draw_similarity(
            plotting.axes_or_new(ax),
            summary.gram[np.ix_(order, order)],
            self.labels.to_numpy()[order],
            summary.samples.to_index()[order],
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the clusters and the splits as plain values that JSON can hold."""
        return {
            "n_clusters": self.n_clusters,
            "sizes": list(self.sizes),
            "labels": self.labels.to_numpy().tolist(),
            "splits": [split.to_dict() for split in self.splits],
            "declined_splits": [split.to_dict() for split in self.declined_splits],
        }

    def _card(self) -> tuple[str, dict[str, str]]:
        rows = {"sizes": ", ".join(map(str, self.sizes))}
        for number, split in enumerate(self.splits, start=1):
            rows[f"split {number}"] = split._describe()
        for split in self.declined_splits:
            rows[f"cluster {split.clusters[0][0]} not split"] = split._describe()
        plural = "s" * (self.n_clusters > 1)
        return f"{self.n_clusters} cluster{plural} of {self.labels.size:,} samples", rows

    def __repr__(self) -> str:
        return text_card(*self._card())

    def _repr_html_(self) -> str:
        return html_card(*self._card())


def cluster(
    data: Data,
    n_clusters: int | None = None,
    *,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> ClusterResult:
    """Find clusters of samples, and how many there are.

    The samples are split in two by 2-means on their first five noise-reduced scores, and the split
    is tested against one Gaussian population of any covariance. A part with at least 10 samples
    is split again while its p-value is at most ``alpha * (size - 1) / (N - 1)``. Outliers and
    heavy tails are not Gaussian either, and can come out as small clusters. Clusters that
    differ by less than the spread along a strong spike stay hidden behind it, and the parts of a
    split that is declined are not tested, however clear a cluster within them may be.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    n_clusters
        Split until there are this many, whatever the p-values. By default the tests decide.
    alpha
        The chance of splitting a single population.
    n_resamples
        The draws from the null for each test. By default at least 999, and enough for a p-value
        of a fifth of the test's threshold. Up to 32 times as many are drawn while the p-value is
        too near the threshold to tell.
    rng
        A seed or a `numpy.random.Generator`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(24, 2000))
    >>> x[::3] += 0.5
    >>> result = hd.cluster(x, rng=0)
    >>> result.sizes, result.splits[0].pvalue
    ((8, 16), 0.001)
    >>> result.labels.values[:6]
    array([0, 1, 1, 0, 1, 1])
    """
    alpha = check_between("alpha", alpha, _LEAST_ALPHA, 1)
    if n_clusters is not None:
        n_clusters = check_count("n_clusters", n_clusters, 1)
    if n_resamples is not None:
        n_resamples = check_count("n_resamples", n_resamples, 1)
    rng = generator(rng)
    summary, _ = collect(data, sample_dim=sample_dim)
    if n_clusters and n_clusters > summary.n_samples:
        raise InputError(f"n_clusters={n_clusters}, but there are {summary.n_samples} samples.")

    tree = splitting.divide(
        summary.gram, n_clusters=n_clusters, alpha=alpha, n_resamples=n_resamples, rng=rng
    )
    if n_clusters is None:
        _warn_of_too_few_draws(tree.declined)
    elif len(tree.leaves) < n_clusters:
        raise InputError(
            f"n_clusters={n_clusters}, but only {len(tree.leaves)} samples are distinct: the "
            "rest are identical to these. Ask for fewer clusters."
        )
    return _result(summary, tree)


def _warn_of_too_few_draws(declined: list[splitting.Cut]) -> None:
    if short := [cut for cut in declined if 1 / (cut.n_resamples + 1) > cut.threshold]:
        warn(
            f"n_resamples={short[0].n_resamples} cannot give a p-value as small as the threshold "
            f"{short[0].threshold:.2g}, so a cluster of {short[0].size} samples could not be "
            "split. Leave n_resamples at its default."
        )


def _result(summary: Summary, tree: splitting.Tree) -> ClusterResult:
    order = np.concatenate(tree.leaves)
    leaf_numbers = np.repeat(np.arange(len(tree.leaves)), [len(leaf) for leaf in tree.leaves])
    labels, _ = pd.factorize(leaf_numbers[np.argsort(order)])

    def split(cut: splitting.Cut) -> Split:
        left, right = (labels[part] for part in cut.parts)
        return Split(
            clusters=(tuple(np.unique(left).tolist()), tuple(np.unique(right).tolist())),
            sizes=(len(left), len(right)),
            statistic=cut.share,
            pvalue=cut.pvalue,
            threshold=cut.threshold,
            n_resamples=cut.n_resamples,
        )

    samples = summary.samples
    return ClusterResult(
        labels=xr.DataArray(labels, samples.coords, samples.dims, name="cluster"),
        splits=tuple(map(split, tree.made)),
        declined_splits=tuple(map(split, tree.declined)),
        order=order,
        _summary=summary,
    )


def _draw_similarity(ax: Axes, gram: Floats, clusters: Ints, names: pd.Index[Any]) -> Axes:
    """Draw the cosines between centred samples that are in cluster order, and box each cluster."""
    from matplotlib.patches import Rectangle

    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    cosines = gram / lengths / lengths[:, None]
    cells, edges = _cell_means(cosines), (-0.5, len(gram) - 0.5)
    image = ax.imshow(
        cells, extent=(*edges, *edges[::-1]), **plotting.diverging(cells, percentile=99)
    )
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
        texts = [plotting.shorten(name) for name in names.astype(str)]
        ax.set_yticks(range(len(names)), texts, fontsize="small", **plotting.LITERAL)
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
