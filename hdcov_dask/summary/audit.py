"""What the pass saw in the data, besides the numbers that it added up."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import listing
from hdcov_dask.core.samples import label_text
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths import independence, neighbours
from hdcov_dask.maths.gram import is_positive_semidefinite


@dataclass(frozen=True, kw_only=True)
class Audit:
    """How the data was read, and what was dropped, filled in or found doubtful.

    Attributes
    ----------
    orientation
        Which dimension was taken as the samples, and why.
    n_masked
        Features outside the `mask`, or missing in every sample, as over land. They were dropped.
    n_omitted
        Partly missing features dropped by ``nan_policy="omit"``.
    n_imputed
        Values replaced with their feature's mean by ``nan_policy="mean"``.
    n_constant
        Features with one value in all samples: kept, or dropped under `standardize`.
    n_absent_chunks
        Chunks that the zarr store does not hold, read as its fill value.
    n_repeated_parts
        Files or variables whose features are those of another among them.
    shared_feature
        One of the features that two files both hold, if they overlap in part.
    standardized, weighted
        Whether features were divided by their standard deviation, and multiplied by weights.
    normalized
        The option `normalize`.
    precision
        That in which the samples were multiplied: "double" or "single".
    too_coarse
        Whether some samples differ by so little that single precision blurs it.
    depth_ratio
        For raw counts whose totals differ widely, about the largest over the smallest.
    duplicates
        Pairs of names of identical samples.
    huge
        Names of samples with values far beyond those of the others.
    swamped
        Whether they are so large that rounding hides how the others differ.
    serial_correlation
        The correlation of neighbouring samples where it is beyond chance, and otherwise None.
    """

    orientation: str
    n_masked: int = 0
    n_omitted: int = 0
    n_imputed: int = 0
    n_constant: int = 0
    n_absent_chunks: int = 0
    n_repeated_parts: int = 0
    shared_feature: str | None = None
    standardized: bool = False
    weighted: bool = False
    normalized: str | None = None
    precision: str = "double"
    too_coarse: bool = False
    depth_ratio: float | None = None
    duplicates: tuple[tuple[str, str], ...] = ()
    huge: tuple[str, ...] = ()
    swamped: bool = False
    serial_correlation: float | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt as a sentence, with what it means for the conclusions."""
        return (*self._doubts_of_features(), *self._doubts_of_samples())

    def _doubts_of_features(self) -> Iterator[str]:
        if self.n_absent_chunks:
            yield (
                f"Chunks absent from the store, and read as its fill value: "
                f"{self.n_absent_chunks:,}. zarr omits chunks that hold nothing else, so this may "
                "be harmless; if the store was copied in part, every result is wrong. "
                "strict=True (--strict) refuses such a store."
            )
        if self.n_repeated_parts:
            yield (
                f"Parts of the data that hold the same features as another: "
                f"{self.n_repeated_parts:,}. These count twice, which makes every p-value wrong: "
                "give each file or variable once."
            )
        if self.shared_feature is not None:
            yield (
                f"Parts of the data overlap: two hold the same values at {self.shared_feature}. "
                "Features that count twice look correlated, which makes the p-values wrong: cut "
                "the parts so that each feature is in one."
            )
        if self.n_imputed:
            yield (
                f"Missing values replaced with their feature's mean: {self.n_imputed:,}. "
                "The null distributions, and so the p-values, are approximate."
            )
        if self.n_constant:
            effect = (
                "They cannot be standardized and were dropped."
                if self.standardized
                else "They were kept, and count as evidence against identity and sphericity."
            )
            yield f"Features constant over the samples: {self.n_constant:,}. {effect}"

    def _doubts_of_samples(self) -> Iterator[str]:
        if self.too_coarse:
            yield (
                "The samples vary over a thousand times more in one direction than in another, as "
                "with a strong batch effect or with copies of a sample. Single precision blurs the "
                'smaller differences: read the data again without precision="single" (--precision).'
            )
        if self.depth_ratio is not None:
            yield (
                f"These look like raw counts, and the samples' totals differ by a factor of about "
                f"{self.depth_ratio:,.1f}. The first component will then be just sequencing depth: "
                'read them with hd.summarize(data, normalize="log_cpm") (--normalize log_cpm), or '
                'for compositions "clr".'
            )
        if self.duplicates:
            first, second = self.duplicates[0]
            more = f" (and {len(self.duplicates) - 1:,} more)" if self.duplicates[1:] else ""
            yield (
                f"Samples {first!r} and {second!r} are duplicates{more}. The tests assume "
                "independent samples and will reject too readily: keep one of each."
            )
        if self.huge:
            whose = "Samples {} have" if self.huge[1:] else "Sample {} has"
            effect = (
                "and rounding hides how those differ, if they do"
                if self.swamped
                else "which will dominate the results"
            )
            yield (
                f"{whose.format(listing(self.huge))} values far beyond those of the other "
                f"samples, {effect}. If the values are a code for what is missing, pass it as "
                "missing_value (--missing-value). Leave out a bad sample, or a column of "
                "annotations, with drop_samples (--drop-samples)."
            )
        if self.serial_correlation is not None:
            yield doubt_of_neighbours(self.serial_correlation)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return asdict(self) | {
            "duplicates": [list(pair) for pair in self.duplicates],
            "huge": [*self.huge],
        }


def doubt_of_neighbours(correlation: float) -> str:
    """Word the one doubt that a study's design can dispel."""
    return (
        f"Neighbouring samples are correlated (r = {correlation:.2g}), as in a time series, "
        "batches, or samples sorted by group. The tests assume independent samples and will reject "
        "too readily. Average replicates, or blocks of the series, with summary.average. Name "
        "batches, a trend or a season in the formula, or as covariates or groups."
    )


def audit_from_dict(values: dict[str, Any]) -> Audit:
    """Invert `Audit.to_dict`."""
    return replace(
        Audit(**values),
        duplicates=tuple(map(tuple, values["duplicates"])),
        huge=tuple(values.get("huge", ())),
    )


def join_audits(left: Audit, right: Audit) -> Audit:
    """Combine the audits of two sets of features. The samples are left to be judged anew."""
    return Audit(
        orientation=left.orientation,
        n_masked=left.n_masked + right.n_masked,
        n_omitted=left.n_omitted + right.n_omitted,
        n_imputed=left.n_imputed + right.n_imputed,
        n_constant=left.n_constant + right.n_constant,
        n_absent_chunks=left.n_absent_chunks + right.n_absent_chunks,
        n_repeated_parts=left.n_repeated_parts + right.n_repeated_parts,
        shared_feature=left.shared_feature or right.shared_feature,
        standardized=left.standardized or right.standardized,
        weighted=left.weighted or right.weighted,
        normalized=left.normalized or right.normalized,
        precision=max(left.precision, right.precision, key="single".__eq__),
        depth_ratio=left.depth_ratio or right.depth_ratio,
        swamped=left.swamped or right.swamped,
    )


def judge_samples(
    audit: Audit,
    gram: Floats,
    samples: xr.DataArray,
    design: Design | None,
    any_differ: Callable[[Ints, Ints], bool] = lambda these, those: False,
) -> Audit:
    """Record what the Gram matrix says of the samples: too like each other, or too unlike.

    `any_differ` is given pairs that look like duplicates, and tells whether other evidence parts
    any. Then they only look so because huge values elsewhere set the rounding.
    """
    names, pairs, norms = samples.to_numpy(), independence.duplicates(gram), gram.diagonal()
    swamped = bool(pairs) and (audit.swamped or any_differ(*np.array(pairs).T))
    if swamped:  # the distances between ordinary samples are lost, but those from the mean are not
        pairs, is_huge = [], norms >= min(4 * norms.min(), norms.max())
    else:
        is_huge = neighbours.gross_outliers(gram)
    design = design or Design.one_group(len(gram))
    correlation = independence.serial_correlation(gram, design)
    if correlation is None and (order := _series_by_series(samples)) is not None:
        correlation = independence.serial_correlation(gram, design, order)
    return replace(
        audit,
        duplicates=tuple((label_text(names[i]), label_text(names[j])) for i, j in pairs),
        huge=tuple(map(label_text, names[is_huge])),
        swamped=swamped,
        too_coarse=audit.precision == "single" and not _suits_single(gram),
        serial_correlation=correlation,
    )


def _suits_single(gram: Floats) -> bool:
    """Tell whether each eigenvalue, but the 0 of centring, is above 1/1000 of the largest square.

    Rounding then moves a standardized statistic by a few thousandths at most, whatever p is.
    """
    largest = gram.diagonal().max()
    shifted = gram / largest + 1 / len(gram)
    np.fill_diagonal(shifted, shifted.diagonal() - 1e-3)
    return is_positive_semidefinite(shifted, scale=1e-3)


def _series_by_series(samples: xr.DataArray) -> Ints | None:
    """Order samples whose times repeat, as an ensemble's do, so that each series is in a row."""
    if "time" not in samples.coords:
        return None
    times = pd.Series(pd.factorize(samples["time"].to_numpy())[0])
    series = times.groupby(times).cumcount().to_numpy()
    return np.argsort(series, kind="stable") if series.any() else None
