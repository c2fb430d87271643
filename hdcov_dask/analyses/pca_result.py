"""The result of a principal component analysis."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hdcov_dask.analyses.results import html_card, text_card
from hdcov_dask.core.errors import InputError, check_count
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.second_pass import cross_products, feature_maps
from hdcov_dask.maths.components import Dual
from hdcov_dask.readers.groups import sample_labels
from hdcov_dask.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_IN_SCREE = 15


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PCAResult:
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
    """

    method: str
    eigenvalues: xr.DataArray
    explained_variance_ratio: xr.DataArray
    scores: xr.DataArray
    bias_reduced_scores: xr.DataArray | None
    _summary: Summary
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

        The data is read as it was then. `reading_options` are those of `summarize`, for what a
        saved summary does not keep, such as `weights`.
        """
        maps = feature_maps(self._summary, self._coefficients.T, data, **reading_options)
        return maps.assign_coords(component=self.eigenvalues["component"])

    def transform(
        self,
        new_data: Data,
        *,
        data: Data | None = None,
        sample_dim: SampleDim = None,
        **reading_options: Any,
    ) -> xr.DataArray:
        """Project new samples, less the mean of the original ones, on the components.

        For the original samples use `scores`. Only the conventional method reproduces them here:
        a sample's own noise is part of each direction, and inflates its projection.

        Parameters
        ----------
        new_data
            Samples over the same features.
        data, reading_options
            For a loaded or added summary, the original data, as in `components_from`.
        sample_dim
            The dimension of the samples in `new_data`.
        """
        products, samples = cross_products(
            self._summary, new_data, data, sample_dim, **reading_options
        )
        return labelled_scores(products @ self._coefficients, samples)

    def plot(self, ax: "Axes | None" = None, *, groups: Groups = None) -> "Axes":
        """Draw the first two scores, marked by `groups`: labels or a sample coordinate's name."""
        from hdcov_dask.analyses.plots import axes_or_new, draw_scores

        labels = None if groups is None else sample_labels(groups, self._summary.samples)
        shares = self.explained_variance_ratio.to_numpy()
        return draw_scores(axes_or_new(ax), self.scores.to_numpy(), shares, labels)

    def plot_scree(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the leading conventional eigenvalues against the noise-reduced ones."""
        from hdcov_dask.analyses.plots import axes_or_new, draw_scree

        dual, shown = self._dual, max(_LEAST_IN_SCREE, self.n_components)
        return draw_scree(axes_or_new(ax), dual.values[:shown], dual.reduced[:shown])

    def plot_component(
        self,
        component: int = 1,
        ax: "Axes | None" = None,
        *,
        variable: str | None = None,
        data: Data | None = None,
        **reading_options: Any,
    ) -> "Axes":
        """Draw a component: as a map over two feature dimensions, or as a line over one.

        `variable` chooses among those of a Dataset, and the rest is as in `components_from`.
        """
        from hdcov_dask.analyses.plots import axes_or_new, draw_field, one_field

        if check_count("component", component, 1) > self.n_components:
            raise InputError(f"component={component}, but there are only {self.n_components}.")
        maps = self.components_from(data, **reading_options)
        field = one_field(maps.sel(component=component), variable)
        return draw_field(axes_or_new(ax), field, f"Component {component}")

    def to_dict(self) -> dict[str, Any]:
        """Return the eigenvalues and the size of the data as plain values that JSON can hold."""
        return {
            "method": self.method,
            "n_samples": self._summary.n_samples,
            "n_features": self._summary.n_features,
            "n_components": self.n_components,
            "eigenvalues": self.eigenvalues.to_numpy().tolist(),
            "explained_variance_ratio": self.explained_variance_ratio.to_numpy().tolist(),
        }

    def _card(self) -> tuple[str, dict[str, str]]:
        summary = self._summary
        rows = {"samples x features": f"{summary.n_samples:,} x {summary.n_features:,}"}
        pairs = zip(self.eigenvalues.values, self.explained_variance_ratio.values, strict=True)
        for number, (value, share) in enumerate(pairs, start=1):
            rows[f"component {number}"] = f"eigenvalue {value:.6g}, {share:.1%} of the variance"
        return f"Principal components ({self.method})", rows

    def __repr__(self) -> str:
        return text_card(*self._card())

    def _repr_html_(self) -> str:
        return html_card(*self._card())


def labelled_scores(values: Floats, samples: xr.DataArray) -> xr.DataArray:
    if "component" in (*samples.dims, *samples.coords):
        raise InputError("The samples have a dimension or coordinate 'component': rename it.")
    scores = xr.DataArray(values, dims=(*samples.dims, "component"), name="scores")
    return scores.assign_coords(samples.coords).assign_coords(
        component=np.arange(1, values.shape[1] + 1)
    )
