"""Samples that stand apart from the rest, each with its reason."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.components.spikes import dual_of, spikes_of
from hdcov_dask.analyses.results import Figure, Result, Study, Table, first_few
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import check_between
from hdcov_dask.core.options import Data, SampleDim, Sheet
from hdcov_dask.core.samples import as_option, label_text
from hdcov_dask.maths.gram import residual_squares
from hdcov_dask.maths.outlying import find_outliers
from hdcov_dask.readers.formulas import dropping_flags
from hdcov_dask.summary import Summary

_LEAST_ALPHA = 1e-4  # the draws grow as 1 / alpha
_MOST_NAMED = 8
_MOST_IN_TABLE = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OutlierResult(Result):
    """The samples that stand apart. Each array has one value a sample.

    Attributes
    ----------
    is_outlier
        Whether the sample is one. Leave them out with ``summary.select(~result.is_outlier)``.
    reason
        ``"noise"`` if it is too noisy or off in a direction of its own, which look the same,
        ``"component"`` if it is too far along a strong spike, and otherwise ``""``.
    component
        Which spike of the other samples that is, counted from 1. Otherwise 0.
    size
        How many standard deviations an outlier lies along its spike, or how many times as noisy
        as the others it is, in standard deviations. Otherwise 0.
    alpha
        The level of the search.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> x[3] *= 2
    >>> result = hd.outliers(x)
    >>> hd.summarize(x).select(~result.is_outlier).n_samples
    19
    """

    is_outlier: xr.DataArray
    reason: xr.DataArray
    component: xr.DataArray
    size: xr.DataArray
    alpha: float
    _names: list[str]

    @property
    def n_outliers(self) -> int:
        """The number of outliers."""
        return int(self.is_outlier.sum())

    def to_dict(self) -> dict[str, Any]:
        """Return the mask, and each outlier with its reason, as plain values that JSON can hold.

        Returns
        -------
        dict
            ``"alpha"``, ``"n_outliers"``, the mask ``"is_outlier"``, and under ``"outliers"`` each
            one's ``"sample"``, ``"reason"``, ``"component"`` and ``"size"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[3] *= 2
        >>> result = hd.outliers(x)
        >>> [own["sample"] for own in result.to_dict()["outliers"]]
        ['3']
        """
        return {
            "alpha": self.alpha,
            "n_outliers": self.n_outliers,
            "is_outlier": self.is_outlier.to_numpy().tolist(),
            "outliers": [
                {
                    "sample": self._names[i],
                    "reason": str(self.reason.to_numpy()[i]),
                    "component": int(self.component.to_numpy()[i]) or None,
                    "size": float(self.size.to_numpy()[i]),
                }
                for i in np.flatnonzero(self.is_outlier)
            ],
        }

    def _rows(self) -> list[tuple[str, str]]:
        """Return each outlier's name, and its reason in words."""
        return [
            (
                found["sample"],
                f"{found['size']:.3g} standard deviations along component {found['component']}"
                if found["component"]
                else f"{found['size']:.3g} times as noisy, or off by itself",
            )
            for found in self.to_dict()["outliers"]
        ]

    def _card(self) -> tuple[str, dict[str, str]]:
        count, rows = self.n_outliers, self._rows()
        title = f"{count or 'No'} outlier{'s' * (count != 1)} among {len(self._names):,} samples"
        if count > _MOST_IN_TABLE:
            title += f", the first {_MOST_IN_TABLE} shown"
        return title, dict(rows[:_MOST_IN_TABLE])

    def _findings(self, study: Study) -> Iterator[str]:
        if not (count := self.n_outliers):
            yield "No outlier was found."
            return
        names = first_few([repr(name) for name, _ in self._rows()], ", ", _MOST_NAMED)
        yield (
            f"{count:,} outlier{'s' * (count > 1)}: {names}. The other findings are of all "
            "samples, outliers included."
        )

    def _advice(self, study: Study) -> Iterator[str]:
        if not self.n_outliers:
            return
        summary = study.summary
        names = [*map(as_option, summary.samples.to_numpy()[self.is_outlier.to_numpy()])]
        how = "use report.summary.select(~report.outliers.is_outlier)"
        # Averages and the rows of a bare Gram matrix are no samples that a reader could drop.
        can_be_read = summary._averaging is None and bool(summary._options)
        if can_be_read and len(names) <= _MOST_IN_TABLE and len({*self._names}) == len(self._names):
            how = f"read the data with drop_samples={names} ({dropping_flags(names)})"
        yield f"See whether the findings stand without the outliers: {how}."

    def _figures(self, study: Study) -> Iterator[Figure]:
        projector = study.design.without_groups().projector
        squares = projector.over_shares(residual_squares(study.summary.gram, projector))
        spread = np.sqrt(np.maximum(squares, 0) / study.summary.n_features)
        labels = np.where(self.is_outlier, "outlier", "other") if self.n_outliers else None
        caption = "How far each sample is from the mean of all, in a typical feature."
        y = plotting.Axis("Root mean square deviation", spread)
        yield plotting.sample_figure(study, "How unusual each sample is", caption, None, y, labels)

    def _methods(self, study: Study) -> Iterator[str]:
        outcome = "none was found"
        if count := self.n_outliers:
            outcome = f"{count:,} {'were' if count > 1 else 'was'} flagged, and not removed"
        yield (
            "Outliers were sought by gap tests on each sample's noise level and on its scores "
            f"along the dominant components; {outcome}."
        )

    def _tables(self, study: Study) -> Iterator[Table]:
        note = (
            "Each is set against the samples that are not outliers. Noise and a direction of a "
            "sample's own look the same."
        )
        if self.n_outliers > _MOST_IN_TABLE:
            note += f" hd.outliers lists all {self.n_outliers:,}."
        yield Table("Outliers", ["sample", "reason"], self._rows()[:_MOST_IN_TABLE], 2, note)


def outliers(
    data: Data,
    *,
    alpha: float = 0.05,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> OutlierResult:
    """Find samples that are too noisy, off by themselves, or too far along a strong spike.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    alpha
        The chance of flagging any sample of one Gaussian population, whatever its covariance.
    design, covariates
        A sample sheet, and a formula of what to remove first, as in `summarize`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Returns
    -------
    OutlierResult
        Whether each sample is an outlier, and why.

    Notes
    -----
    Four samples that lie apart together are a group, not outliers: `cluster` finds those. So are
    a fifth of all samples, and at least four, that are about equally noisy. With heavy tails some
    samples are far noisier than the rest, and they are flagged. Where the covariates leave two
    samples one residual, as they do a pair, both are flagged.

    References
    ----------
    The method is this package's own: see "Outliers" on the manual's page of methods.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(30, 2000))
    >>> x[:, 0] *= 30  # a spike
    >>> x[4, 0] = 300
    >>> x[7, 1:] *= 2
    >>> result = hd.outliers(x)
    >>> np.flatnonzero(result.is_outlier)
    array([4, 7])
    >>> result.reason.values[[4, 7]].tolist()
    ['component', 'noise']
    """
    check_between("alpha", alpha, _LEAST_ALPHA, 1)
    return _outliers(
        *collect(data, sample_dim=sample_dim, design=design, covariates=covariates), alpha
    )


def _outliers(summary: Summary, design: Design, alpha: float) -> OutlierResult:
    alpha = check_between("alpha", alpha, _LEAST_ALPHA, 1)
    found = find_outliers(spikes_of(summary, design), partial(dual_of, summary, design), alpha)

    reason = np.select([found.component > 0, found.is_outlier], ["component", "noise"], "")
    samples = summary.samples
    arrays = {
        name: xr.DataArray(values, samples.coords, samples.dims, name=name)
        for name, values in (found._asdict() | {"reason": reason}).items()
    }
    return OutlierResult(**arrays, alpha=alpha, _names=[*map(label_text, samples.to_numpy())])


def outliers_in_report(study: Study) -> OutlierResult | None:
    """Find the outliers of a report."""
    return study.attempt(
        "outliers", _outliers, study.summary, study.design.without_groups(), study.alpha
    )
