"""Principal components whose eigenvalues are not inflated by the noise of many features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hdcov_dask.analyses import export, plotting
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.components.spikes import MOST_IN_TABLE, dual_of, refuse_halves, spikes_of
from hdcov_dask.analyses.results import Figure, Result, Study, Table, given, in_words, percent
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_choice, check_count, listing
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.second_pass import cross_products, feature_maps, reopen
from hdcov_dask.maths import components
from hdcov_dask.maths.components import Dual
from hdcov_dask.readers import open_alike
from hdcov_dask.readers.formulas import columns_for
from hdcov_dask.readers.labels import sample_labels
from hdcov_dask.readers.sheets import with_sheet
from hdcov_dask.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_IN_SCREE = 15
METHODS = ("noise_reduction", "cross_data_matrix", "conventional")


def pca(
    data: Data,
    n_components: int | None = None,
    *,
    method: str = "noise_reduction",
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> PCAResult:
    """Find the principal components of data with many more features than samples.

    Each component points towards the sample that lies farthest out along it, so the signs do not
    depend on the chunks, the scheduler or the order of the features.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    n_components
        By default the number of strong spikes, and at least 2 if the data has them.
    method
        ``"noise_reduction"`` takes the noise out of each conventional eigenvalue.
        ``"cross_data_matrix"`` compares the first half of the samples with the second; it suits
        heavy tails, and needs samples in no particular order. ``"conventional"`` is the usual
        PCA, whose eigenvalues are too large by about tr(Sigma) / N.
    design, covariates
        A sample sheet, and a formula of what to remove first, as in `summarize`. The scores,
        maps and shares of the variance are then those of the residuals.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Returns
    -------
    PCAResult
        The eigenvalues, the samples' scores and, lazily, the directions.

    References
    ----------
    Aoshima and Yata, "High-dimensional two-sample tests under strongly spiked eigenvalue models".

    Yata and Aoshima (2012), "Effective PCA for high-dimension, low-sample-size data with noise
    reduction via geometric representations".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(50, 5000))
    >>> x[:, 0] *= 10 / x[:, 0].std(ddof=1)  # a variance of 100
    >>> hd.pca(x, 1, method="conventional").eigenvalues.values.round(-1)
    array([200.])
    >>> result = hd.pca(x, 1)
    >>> result.eigenvalues.values.round(-1)
    array([100.])
    >>> result.scores.shape, result.components.shape
    ((50, 1), (1, 5000))
    """
    check_choice("method", method, METHODS)
    if n_components is not None:
        n_components = check_count("n_components", n_components, 1)
    if method == "cross_data_matrix":
        refuse_halves(method, covariates)
    return _pca(
        *collect(data, sample_dim=sample_dim, design=design, covariates=covariates),
        method,
        n_components,
    )


def _pca(summary: Summary, design: Design, method: str, n_components: int | None) -> PCAResult:
    found, dual = _decompose(summary, design, method, n_components), dual_of(summary, design)
    scores = _labelled_scores(found.scores, summary.samples)
    eigenvalues = xr.DataArray(found.eigenvalues.copy(), [scores["component"]], name="eigenvalues")
    total = dual.values.sum()
    bias_reduced = None
    if method == "noise_reduction":
        residuals = design.projector.residual_gram(summary.gram)
        bias_reduced = scores.copy(
            data=components.bias_reduced_scores(residuals, found.coefficients, design.projector)
        )
    return PCAResult(
        method=method,
        eigenvalues=eigenvalues,
        explained_variance_ratio=(eigenvalues / total).rename("explained_variance_ratio"),
        scores=scores,
        bias_reduced_scores=bias_reduced,
        _summary=summary,
        _design=design,
        _dual=dual,
        _coefficients=found.coefficients,
    )


def _decompose(
    summary: Summary, design: Design, method: str, wanted: int | None
) -> components.Components:
    if method == "cross_data_matrix":
        cross = components.cross_data_triplets(summary.gram)
        k = _how_many(summary, design, method, wanted, cross.values)
        return components.cross_data_matrix(cross, summary.gram, k)
    dual = dual_of(summary, design)
    if method == "conventional":
        return components.conventional(
            dual, _how_many(summary, design, method, wanted, dual.values)
        )
    return components.noise_reduction(
        dual, _how_many(summary, design, method, wanted, dual.reduced)
    )


def _how_many(
    summary: Summary, design: Design, method: str, wanted: int | None, eigenvalues: Floats
) -> int:
    """Choose the number of components, or say why the data has not so many."""
    available = int(np.count_nonzero(eigenvalues))
    if wanted is None and available:
        return min(available, max(2, spikes_of(summary, design).count.n_spikes))
    if wanted is not None and wanted <= available:
        return wanted
    rank = np.count_nonzero(dual_of(summary, design).values)
    if available == len(eigenvalues):
        cause = f"there are only {summary.n_samples} samples"
        cause += (
            f", and the covariates leave {design.dof} degrees of freedom" * design.has_covariates
        )
    elif available == rank:
        cause = f"the centred data has rank {rank}"
    elif method == "noise_reduction":
        cause = "the other eigenvalues are all equal, which makes them noise"
    else:
        cause = "the two halves of the samples share no other direction"
    remedy = f"ask for at most {available}" if available else 'use method="conventional"'
    raise InputError(
        f"The {method} method finds {available} components here, not {wanted or 1}, because "
        f"{cause}: {remedy}."
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PCAResult(Result):
    """Principal components, numbered from 1 along the dimension ``"component"``.

    Attributes
    ----------
    method
        The method that was used.
    eigenvalues, explained_variance_ratio
        The variance along each component, and its share of the total variance.
    scores
        The samples' coordinates, samples x component, with the samples' labels.
    bias_reduced_scores
        Each centred sample's projection on a direction estimated without it, equation (3.3) of
        Aoshima and Yata. Only noise reduction has them; otherwise None.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> x[:, 7] *= 30
    >>> result = hd.pca(x, 2)
    >>> result.scores.shape
    (20, 2)
    >>> int(np.abs(result.components.sel(component=1).values).argmax())
    7
    """

    method: str
    eigenvalues: xr.DataArray
    explained_variance_ratio: xr.DataArray
    scores: xr.DataArray
    bias_reduced_scores: xr.DataArray | None
    _summary: Summary
    _design: Design
    _dual: Dual
    _coefficients: Floats

    @property
    def n_components(self) -> int:
        """The number of components."""
        return self.eigenvalues.size

    @cached_property
    def components(self) -> xr.DataArray | xr.Dataset:
        """The directions, as a lazy array in the data's own feature dimensions and coordinates.

        Computing them, or writing them with ``to_zarr``, reads the data once more. Noise
        reduction makes them longer than 1, so that their product with the true direction is 1.
        """
        return self.components_from(None)

    def components_from(
        self, data: Data | None, **reading_options: Any
    ) -> xr.DataArray | xr.Dataset:
        """Return `components` of a loaded or added summary, given the data that it was made of.

        Parameters
        ----------
        data
            That data. It is read as it was then.
        **reading_options
            Those of `summarize` that a saved summary does not keep, such as ``weights``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The directions, lazily. Several variables make a Dataset.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> result = hd.pca(hd.Summary.from_gram(x @ x.T, 500), 2)
        >>> result.components_from(x).shape
        (2, 500)
        """
        maps = feature_maps(self._summary, self._coefficients.T, data, **reading_options)
        return maps.assign_coords(component=self.eigenvalues["component"])

    def transform(
        self,
        new_data: Data,
        *,
        data: Data | None = None,
        design: Sheet = None,
        sample_dim: SampleDim = None,
        **reading_options: Any,
    ) -> xr.DataArray:
        """Project new samples, less what the original ones predict of them, on the components.

        For the original samples use `scores`. Only the conventional method reproduces them here:
        a sample's own noise is part of each direction, and inflates its projection.

        Parameters
        ----------
        new_data
            Samples over the same features.
        data, reading_options
            For a loaded or added summary, the original data, as in `components_from`.
        design
            A sample sheet with the new samples' covariates, unless those are their coordinates.
        sample_dim
            The dimension of the samples in `new_data`.

        Returns
        -------
        xarray.DataArray
            The scores, new samples x component.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> hd.pca(x[:15], 2).transform(x[15:]).shape
        (5, 2)
        """
        own = reopen(self._summary, data, reading_options)
        new = open_alike(new_data, own.matrix, sample_dim)
        samples = with_sheet(new.samples, design)
        shared = {  # as the time of a single map
            name: xr.Variable(samples.dims, np.repeat(own.to_numpy(), samples.size))
            for name, own in new.fields[0].context.coords.items()
            if not own.ndim and name not in samples.coords
        }
        predicted = self._predicted(samples.assign_coords(shared))
        return _labelled_scores(cross_products(own, new) @ self._coefficients - predicted, samples)

    def _predicted(self, samples: xr.DataArray) -> Floats | float:
        """Regress the original samples' projections on the covariates, and apply that to others."""
        columns, formula = self._design.covariates, self._design.formula
        if columns is None or formula is None:
            return 0.0
        mean, spread = columns.mean(axis=0), columns.std(axis=0)
        spread[spread == 0] = 1
        further = columns_for(formula, self._summary.samples, samples)
        old, new = ((z - mean) / spread for z in (columns, further))
        weights = new @ np.linalg.pinv(old, rtol=1e-8)
        if (unknown := np.abs(weights @ old - new).max(axis=1) > 1e-6).any():
            raise InputError(
                f"The original samples have no such combination of {formula!r} as new sample "
                f"{listing(samples.values[unknown])} has, so its effect is not known: leave that "
                "sample out, or the term that the others explain."
            )
        return np.asarray(weights @ self._summary.gram @ self._coefficients)

    def plot(self, ax: Axes | None = None, *, groups: Groups = None) -> Axes:
        """Draw the samples' first two scores.

        Parameters
        ----------
        ax
            Where to draw. By default in a new figure.
        groups
            What to mark the points by: one label a sample, or the name of a sample coordinate.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn in.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> ax = result.plot(ax=Figure().add_subplot(), groups=["a", "b"] * 10)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['a', 'b']
        """
        labels = None if groups is None else sample_labels(groups, self._summary.samples)
        return plotting.draw_points(plotting.axes_or_new(ax), *self._axes(), labels)

    def plot_scree(self, ax: Axes | None = None) -> Axes:
        """Draw the leading conventional eigenvalues against the noise-reduced ones.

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
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> result.plot_scree(ax=Figure().add_subplot()).get_ylabel()
        'Eigenvalue'
        """
        dual, shown = self._dual, max(_LEAST_IN_SCREE, self.n_components)
        return _draw_scree(plotting.axes_or_new(ax), dual.values[:shown], dual.reduced[:shown])

    def plot_component(
        self,
        component: int = 1,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        data: Data | None = None,
        **reading_options: Any,
    ) -> Axes:
        """Draw a component: as a map over two feature dimensions, or as a line over one.

        Parameters
        ----------
        component
            Its number, from 1.
        ax
            Where to draw. By default in a new figure.
        variable
            Which of a Dataset's variables to draw.
        data, **reading_options
            For a loaded or added summary, as in `components_from`.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn in.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> result.plot_component(2, ax=Figure().add_subplot()).get_title()
        'Component 2'
        """
        if check_count("component", component, 1) > self.n_components:
            raise InputError(f"component={component}, but there are only {self.n_components}.")
        maps = self.components_from(data, **reading_options)
        field = plotting.one_field(maps.sel(component=component), variable)
        return plotting.draw_field(plotting.axes_or_new(ax), field, f"Component {component}")

    def save(self, path: StrPath, *, groups: Groups = None, overwrite: bool = False) -> None:
        """Write the scores, with the samples' coordinates.

        Parameters
        ----------
        path
            A ``.csv`` file or a ``.zarr`` store. Only the store also holds the eigenvalues.
        groups
            Labels to write too, as ``"group"``, unless they are a sample coordinate already.
        overwrite
            Whether to replace what is there.

        Examples
        --------
        >>> import pandas as pd
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/scores.csv"
        ...     result.save(path)
        ...     list(pd.read_csv(path))
        ['sample', 'PC1', 'PC2']
        """
        arrays = self.scores, self.eigenvalues, self.explained_variance_ratio
        export.write(path, export.by_sample(self._summary, groups, *arrays), overwrite=overwrite)

    def save_components(
        self, path: StrPath, data: Data = None, *, overwrite: bool = False, **reading_options: Any
    ) -> None:
        """Compute `components`, and write them to a zarr store that appears whole or not at all.

        Parameters
        ----------
        path, overwrite
            The store, and whether to replace what is there.
        data, reading_options
            For a loaded or added summary, as in `components_from`.

        Examples
        --------
        >>> import xarray as xr
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/maps.zarr"
        ...     result.save_components(path)
        ...     xr.open_zarr(path)["components"].shape
        (2, 500)
        """
        maps = self.components_from(data, **reading_options)
        if isinstance(maps, xr.DataArray):
            maps = maps.to_dataset(name="components")
        export.write_maps(path, maps, overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Return the eigenvalues and the size of the data as plain values that JSON can hold.

        Returns
        -------
        dict
            ``"method"``, ``"n_samples"``, ``"n_features"``, ``"n_components"``, ``"eigenvalues"``
            and ``"explained_variance_ratio"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[:, 7] *= 30
        >>> result = hd.pca(x, 2)
        >>> len(result.to_dict()["eigenvalues"])
        2
        """
        return {
            "method": self.method,
            "n_samples": self._summary.n_samples,
            "n_features": self._summary.n_features,
            "n_components": self.n_components,
            "eigenvalues": self.eigenvalues.to_numpy().tolist(),
            "explained_variance_ratio": self.explained_variance_ratio.to_numpy().tolist(),
            **given(self._design.formula),
        }

    def _card(self) -> tuple[str, dict[str, str]]:
        summary = self._summary
        rows = {"samples x features": f"{summary.n_samples:,} x {summary.n_features:,}"}
        rows |= given(self._design.formula)
        pairs = zip(self.eigenvalues.values, self.explained_variance_ratio.values, strict=True)
        for number, (value, share) in enumerate(pairs, start=1):
            rows[f"component {number}"] = f"eigenvalue {value:.6g}, {share:.1%} of the variance"
        return f"Principal components ({self.method})", rows

    def _axes(self) -> tuple[plotting.Axis, plotting.Axis]:
        """Return the first two scores, or the samples' positions and a single one."""
        shares, scores = self.explained_variance_ratio.to_numpy(), self.scores.to_numpy()
        axes = [plotting.score_axis(j + 1, shares[j], scores[:, j]) for j in range(len(shares[:2]))]
        *_, x, y = plotting.Axis("Sample", np.arange(len(scores), dtype=float)), *axes
        return x, y

    def _findings(self, study: Study) -> Iterator[str]:
        shares = [*map(percent, self.explained_variance_ratio.to_numpy()[:3])]
        first = f"{len(shares)} principal components hold" if shares[1:] else "component holds"
        yield f"The first {first} {in_words(shares)} of the variance."

    def _advice(self, study: Study) -> Iterator[str]:
        if study.results["spikes"].n_spikes and study.top_features is None:
            yield (
                "To see which features make up the components, read the data again with "
                "top_features=True (--top-features), or use hd.pca (hdcov pca --maps)."
            )

    def _methods(self, study: Study) -> Iterator[str]:
        yield (
            "Principal components were estimated by the noise-reduction method (Yata and Aoshima "
            "2012)."
        )

    def _tables(self, study: Study) -> Iterator[Table]:
        pairs = zip(self.eigenvalues.values, self.explained_variance_ratio.values, strict=True)
        rows = [
            [str(number), f"{value:.6g}", f"{100 * share:.3g}%"]
            for number, (value, share) in enumerate(pairs, start=1)
        ]
        header = ["component", "eigenvalue", "of the variance"]
        note = "The eigenvalues are noise-reduced."
        yield Table("Principal components", header, rows[:MOST_IN_TABLE], 1, note, is_detail=True)

    def _figures(self, study: Study) -> Iterator[Figure]:
        caption, labels, clusters = (
            "Each point is a sample",
            study.labels,
            study.results["clusters"],
        )
        if labels is not None:
            caption += ", marked by its group"
        elif clusters is not None and clusters.splits:
            caption += ", marked by its cluster"
            labels = [f"cluster {label}" for label in clusters.labels.values]
        caption += ". Samples that lie close together are alike in these two patterns."
        title = "The samples on the first components"
        yield plotting.sample_figure(study, title, caption, *self._axes(), labels)
        gap = "The gap between the two lines is the noise that conventional PCA takes for signal."
        yield Figure("The variance of each component", gap, self.plot_scree, is_detail=True)


def leading_components(summary: Summary, design: Design, most: int) -> PCAResult:
    """Find so many noise-reduced components, or as many as there are."""
    available = int(np.count_nonzero(dual_of(summary, design).reduced))
    return _pca(summary, design, METHODS[0], min(most, available))


def pca_in_report(study: Study) -> PCAResult | None:
    """Find the principal components of a report."""
    options = study.design.without_groups(), METHODS[0], None
    return study.attempt("principal components", _pca, study.summary, *options)


def _labelled_scores(values: Floats, samples: xr.DataArray) -> xr.DataArray:
    if "component" in (*samples.dims, *samples.coords):
        raise InputError("The samples have a dimension or coordinate 'component': rename it.")
    scores = xr.DataArray(values, dims=(*samples.dims, "component"), name="scores")
    return scores.assign_coords(samples.coords).assign_coords(
        component=np.arange(1, values.shape[1] + 1)
    )


def _draw_scree(ax: Axes, conventional: Floats, reduced: Floats) -> Axes:
    """Draw the eigenvalues before and after noise reduction."""
    from matplotlib.ticker import MaxNLocator

    numbers = np.arange(1, len(conventional) + 1)
    ax.plot(numbers, conventional, "o--", color=plotting.GREY, label="conventional")
    ax.plot(numbers[: len(reduced)], reduced, "s-", color=plotting.BLUE, label="noise-reduced")
    ax.set(xlabel="Component", ylabel="Eigenvalue")
    ax.set_ylim(0, 1.08 * conventional[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax
