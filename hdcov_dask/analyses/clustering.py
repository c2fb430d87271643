"""Clusters of samples, each split tested against a single population."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses import export, plotting
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.components.spikes import spikes_of
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.analyses.results import Figure, Result, Study, Table, given, p_equals
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_between, check_count, warn
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.storage import StrPath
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
        The share of the variance that lies between the sides, in the direction where it is most.
    pvalue, threshold
        How often one population has as clear a cut as these samples, and the p-value that is
        significant.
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
class ClusterResult(Result):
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

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(12, 500))
    >>> x[:4] += 1
    >>> result = hd.cluster(x, rng=0)
    >>> result.n_clusters, result.sizes
    (2, (4, 8))
    """

    labels: xr.DataArray
    splits: tuple[Split, ...]
    declined_splits: tuple[Split, ...]
    order: Ints
    _summary: Summary
    _design: Design

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.splits) + 1

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of samples in each cluster."""
        return tuple(np.bincount(self.labels).tolist())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the similarity of every pair of samples, in cluster order.

        Parameters
        ----------
        ax
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn in.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> x[:4] += 1
        >>> result = hd.cluster(x, rng=0)
        >>> result.plot(ax=Figure().add_subplot()).get_xlabel()
        'Cluster'
        """
        summary, order = self._summary, self.order
        return _draw_similarity(
            plotting.axes_or_new(ax),
            self._design.projector.residual_gram(summary.gram)[np.ix_(order, order)],
            self.labels.to_numpy()[order],
            summary.samples.to_index()[order],
        )

    def save(self, path: StrPath, *, groups: Groups = None, overwrite: bool = False) -> None:
        """Write the labels, with the samples' coordinates.

        Parameters
        ----------
        path
            A ``.csv`` file or a ``.zarr`` store.
        groups
            Labels to write too, as ``"group"``, unless they are a sample coordinate already.
        overwrite
            Whether to replace what is there.

        Examples
        --------
        >>> import pandas as pd
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> x[:4] += 1
        >>> result = hd.cluster(x, rng=0)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/clusters.csv"
        ...     result.save(path)
        ...     list(pd.read_csv(path))
        ['sample', 'cluster']
        """
        export.write(
            path, export.by_sample(self._summary, groups, self.labels), overwrite=overwrite
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the clusters and the splits as plain values that JSON can hold.

        Returns
        -------
        dict
            ``"n_clusters"``, ``"sizes"``, ``"labels"``, ``"splits"`` and ``"declined_splits"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> x[:4] += 1
        >>> result = hd.cluster(x, rng=0)
        >>> result.to_dict()["splits"][0]["sizes"]
        [4, 8]
        """
        return {
            "n_clusters": self.n_clusters,
            "sizes": list(self.sizes),
            "labels": self.labels.to_numpy().tolist(),
            "splits": [split.to_dict() for split in self.splits],
            "declined_splits": [split.to_dict() for split in self.declined_splits],
            **given(self._design.formula),
        }

    def _card(self) -> tuple[str, dict[str, str]]:
        rows = {"sizes": ", ".join(map(str, self.sizes))} | given(self._design.formula)
        for number, split in enumerate(self.splits, start=1):
            rows[f"split {number}"] = split._describe()
        for split in self.declined_splits:
            rows[f"cluster {split.clusters[0][0]} not split"] = split._describe()
        plural = "s" * (self.n_clusters > 1)
        return f"{self.n_clusters} cluster{plural} of {self.labels.size:,} samples", rows

    def _findings(self, study: Study) -> Iterator[str]:
        tested = self.splits or self.declined_splits
        evidence = [p_equals(math.log10(split.pvalue)) for split in tested[:1]]
        if not self.splits:
            verdict = ", ".join(["No clusters were found", *evidence])
            yield f"{verdict}. Clusters that overlap can go unseen."
            return
        sizes = f"{', '.join(map(str, self.sizes[:-1]))} and {self.sizes[-1]}"
        if self.n_clusters > 8:
            sizes = f"{min(self.sizes):,} to {max(self.sizes):,}"
        yield (
            f"{self.n_clusters} clusters, of {sizes} samples (first split: {evidence[0]}). "
            "A mean test between these clusters is invalid, since they were chosen to differ."
        )

    def _advice(self, study: Study) -> Iterator[str]:
        if self.splits:
            yield "To save each sample's cluster, use hd.cluster (hdcov cluster --out)."

    def _methods(self, study: Study) -> Iterator[str]:
        yield (
            "Clusters were sought without the labels, by successive 2-means splits of up to "
            f"{splitting.N_SCORES} components, each tested by simulation against one Gaussian "
            "population of any covariance."
        )

    def _tables(self, study: Study) -> Iterator[Table]:
        names = [*map(str, range(1, self.n_clusters)), *["not made"] * len(self.declined_splits)]
        rows = [
            [name, "{:,} + {:,}".format(*cut.sizes), f"{cut.pvalue:.3g}", f"{cut.threshold:.3g}"]
            for name, cut in zip(names, self.splits + self.declined_splits, strict=True)
        ]
        header = ["split", "samples", "p-value", "threshold"]
        note = "Each split is tested against one population of any covariance."
        yield Table("Splits into clusters", header, rows, 2, note, is_detail=True)

    def _figures(self, study: Study) -> Iterator[Figure]:
        caption = "Samples in cluster order, with a box around each cluster. Red pairs are alike."
        yield Figure("Similarity of the samples", caption, self.plot, is_detail=not self.splits)


def cluster(
    data: Data,
    n_clusters: int | None = None,
    *,
    design: Sheet = None,
    covariates: str | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> ClusterResult:
    """Find clusters of samples, and how many there are.

    The samples are cut in two where they part most clearly in their first five components, and
    the cut is tested against one Gaussian population of any covariance. Neither a stronger
    continuous component nor samples that differ in noise make or hide clusters. A part with at
    least 10 samples is split again while its p-value is at most ``alpha * (size - 1) / (N - 1)``.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    n_clusters
        Split until there are this many, by 2-means where no cut is significant. By default the
        tests decide.
    design, covariates
        A sample sheet, and a formula of what to remove first, as in `summarize`.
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

    Returns
    -------
    ClusterResult
        Each sample's cluster, and the test of each split.

    Notes
    -----
    Under four samples are no cluster: `outliers` finds those. A component that is flatter than a
    Gaussian one, such as a steady trend, is cut in two once the samples are many. The parts of a
    split that is declined are not tested, however clear a cluster within them may be.

    References
    ----------
    The method is this package's own: see "Clusters" on the manual's page of methods.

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
    check_between("alpha", alpha, _LEAST_ALPHA, 1)
    if n_clusters is not None:
        n_clusters = check_count("n_clusters", n_clusters, 1)
    if n_resamples is not None:
        n_resamples = check_count("n_resamples", n_resamples, 1)
    rng = generator(rng)
    summary, model = collect(data, sample_dim=sample_dim, design=design, covariates=covariates)
    return _cluster(summary, model, n_clusters, alpha, n_resamples, rng)


def _cluster(
    summary: Summary,
    design: Design,
    n_clusters: int | None,
    alpha: float,
    n_resamples: int | None,
    rng: np.random.Generator,
) -> ClusterResult:
    alpha = check_between("alpha", alpha, _LEAST_ALPHA, 1)
    if n_clusters and n_clusters > summary.n_samples:
        raise InputError(f"n_clusters={n_clusters}, but there are {summary.n_samples} samples.")

    tree = splitting.divide(
        spikes_of(summary, design),
        n_clusters=n_clusters,
        alpha=alpha,
        n_resamples=n_resamples,
        rng=rng,
    )
    if n_clusters is None:
        _warn_of_too_few_draws(tree.declined)
    elif len(tree.leaves) < n_clusters:
        raise InputError(
            f"n_clusters={n_clusters}, but only {len(tree.leaves)} samples are distinct: the "
            "rest are identical to these, or explained by the covariates. Ask for fewer clusters."
        )
    return _result(summary, design, tree)


def clusters_in_report(study: Study) -> ClusterResult | None:
    """Find the clusters of a report."""
    options = None, study.alpha, study.n_resamples, generator(study.seed)
    return study.attempt(
        "clusters", _cluster, study.summary, study.design.without_groups(), *options
    )


def _warn_of_too_few_draws(declined: list[splitting.Cut]) -> None:
    if short := [cut for cut in declined if 1 / (cut.n_resamples + 1) > cut.threshold]:
        warn(
            f"n_resamples={short[0].n_resamples} cannot give a p-value as small as the threshold "
            f"{short[0].threshold:.2g}, so a cluster of {short[0].size} samples could not be "
            "split. Leave n_resamples at its default."
        )


def _result(summary: Summary, design: Design, tree: splitting.Tree) -> ClusterResult:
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
        _design=design,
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
