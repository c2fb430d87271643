"""How many eigenvalues stand far above the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.results import Result, Study, Table, percent
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_choice
from hdcov_dask.core.options import Data, SampleDim, Sheet
from hdcov_dask.maths.components import Dual, dual_eigenpairs
from hdcov_dask.maths.spikes import Spikes, cross_data_count, find_spikes
from hdcov_dask.summary import Summary, memo

MOST_IN_TABLE = 10
METHODS = ("u_statistic", "aoshima_yata")
_FEW_SAMPLES = 15
"""Below this, clear spikes are often missed: see docs/validation.md."""


@dataclass(frozen=True, kw_only=True)
class SpikeEvidence(Result):
    """What the number of strong spikes rests on.

    Attributes
    ----------
    n_spikes, most_spikes
        The count, and the largest that this number of samples allows.
    shares, thresholds
        For each spike and the eigenvalue after them: its square as a share of the squares from
        there down, and the share that makes it a strong spike.
    """

    n_spikes: int
    most_spikes: int
    shares: tuple[float, ...]
    thresholds: tuple[float, ...]

    @property
    def leading_share(self) -> float:
        """The estimate of lambda_1^2 / tr(Sigma^2), which tends to 0 without strong spikes."""
        return self.shares[0]

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return {
            "n_spikes": self.n_spikes,
            "most_spikes": self.most_spikes,
            "leading_share": self.leading_share,
            "shares": list(self.shares),
            "thresholds": list(self.thresholds),
        }

    def _findings(self, study: Study) -> list[str]:
        if not self.most_spikes:
            return ["Strong spikes cannot be counted in so few samples."]
        count, n_samples = self.n_spikes, study.summary.n_samples
        doubt = f" With under {_FEW_SAMPLES} samples the count is often too low."
        doubt *= n_samples < _FEW_SAMPLES
        if not count:
            return [f"No strong spike was found: no single pattern dominates the others.{doubt}"]
        text = f"{count:,} strong spike{'s' * (count > 1)}: "
        text += f"the first {count:,} components stand" if count > 1 else "component 1 stands"
        text += " far above the rest"
        if (pca := study.results["pca"]) is not None and count > 1:
            share = float(pca.explained_variance_ratio[:count].sum())
            text += f", with {percent(share)} of the variance between them"
        if count == self.most_spikes:
            text += f". No more can be counted in {n_samples:,} samples"
        return [f"{text}.{doubt}"]

    def _tables(self, study: Study) -> Iterator[Table]:
        pairs = zip(self.shares, self.thresholds, strict=True)
        rows = [
            [str(j + 1), "strong" if j < self.n_spikes else "not counted", f"{a:.3f}", f"{b:.3f}"]
            for j, (a, b) in enumerate(pairs)
        ]
        note = (
            "The share is an eigenvalue's square over the sum of squares from there down. "
            f"These samples allow a count of at most {self.most_spikes:,}."
        )
        header = ["eigenvalue", "spike", "share", "threshold"]
        title = "Evidence for strong spikes"
        yield Table(title, header, rows[:MOST_IN_TABLE], 2, note, is_detail=True)

    def _methods(self, study: Study) -> Iterator[str]:
        if self.most_spikes:
            yield (
                "Strong spikes, the eigenvalues that dominate the covariance, were counted by a "
                "U-statistic form of a published rule (Aoshima and Yata 2018)."
            )


def count_spikes(
    data: Data,
    *,
    method: str = "u_statistic",
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> int:
    """Estimate the number of strong spikes: eigenvalues whose squares dominate tr(Sigma^2).

    The count is at most N // 2 - 2, where N loses one for each column of the covariates.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    method
        ``"u_statistic"`` uses the products of all pairs of samples, in whatever order. It finds
        no spike in noise, misses some in under 15 samples, and all in under 9.
        ``"aoshima_yata"``, the published rule, compares the first half of the samples with the
        second. It depends on their order, and in under 40 is often too high, even for pure noise.
    design, covariates
        A sample sheet, and a formula of what to remove first, as in `summarize`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Returns
    -------
    int
        The count, which is 0 if no eigenvalue dominates.

    References
    ----------
    Aoshima and Yata, "High-dimensional two-sample tests under strongly spiked eigenvalue models".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 2000))
    >>> x[:, :2] *= [40, 20]
    >>> hd.count_spikes(x)
    2
    """
    check_choice("method", method, METHODS)
    if method == "aoshima_yata":
        refuse_halves(method, covariates)
    summary, model = collect(data, sample_dim=sample_dim, design=design, covariates=covariates)
    if method == "aoshima_yata":
        return cross_data_count(summary.gram).n_spikes
    return spikes_of(summary, model).count.n_spikes


def refuse_halves(method: str, covariates: str | None) -> None:
    """Refuse covariates for a method that needs two independent halves of the samples."""
    if covariates is not None:
        raise InputError(
            f"The {method} method has no form with covariates, since residuals do not split into "
            "independent halves: leave method out."
        )


def spikes_of(summary: Summary, design: Design) -> Spikes:
    """Fit the strong spikes of a summary's residuals, once for all analyses."""
    return memo(summary, ("spikes", design), lambda: find_spikes(summary.gram, design))


def dual_of(summary: Summary, design: Design) -> Dual:
    """Find all eigenpairs of a summary's residuals, once for all analyses."""
    return memo(summary, ("dual", design), lambda: dual_eigenpairs(summary.gram, design.projector))


def spikes_in_report(study: Study) -> SpikeEvidence:
    """Count the strong spikes of a report, and keep the ratios that decided the count."""
    count = spikes_of(study.summary, study.design.without_groups()).count
    return SpikeEvidence(
        n_spikes=count.n_spikes,
        most_spikes=count.most_spikes,
        shares=tuple(count.shares.tolist()),
        thresholds=tuple(count.thresholds.tolist()),
    )
