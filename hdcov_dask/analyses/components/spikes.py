"""How many eigenvalues stand far above the rest."""

from dataclasses import dataclass
from typing import Any

from hdcov_dask.analyses.collect import collect
from hdcov_dask.core.options import Data, SampleDim
from hdcov_dask.maths.spikes import find_spikes, most_spikes
from hdcov_dask.summary import Summary, memo


@dataclass(frozen=True, kw_only=True)
class SpikeEvidence:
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


def count_spikes(data: Data, *, sample_dim: SampleDim = None) -> int:
    """Estimate the number of strong spikes: eigenvalues whose squares dominate tr(Sigma^2).

    The rule of Aoshima and Yata compares the first half of the samples with the second, so the
    count depends on their order. It is at most N // 2 - 2, and with fewer than about 40
    samples often too high, even for pure noise.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(60, 2000))
    >>> x[:, :2] *= [20, 12]
    >>> hd.count_spikes(x)
    2
    """
    summary, _ = collect(data, sample_dim=sample_dim)
    return spike_evidence(summary).n_spikes


def spike_evidence(summary: Summary) -> SpikeEvidence:
    """Count the strong spikes, and keep the ratios that decided the count."""
    spikes = memo(summary, "spikes", lambda: find_spikes(summary.gram))
    return SpikeEvidence(
        n_spikes=spikes.n_spikes,
        most_spikes=most_spikes(summary.n_samples),
        shares=tuple(spikes.shares.tolist()),
        thresholds=tuple(spikes.thresholds.tolist()),
    )
