"""The result of a test of two means."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.results import TestResult, format_pvalue
from hdcov_dask.core.errors import InputError, check_between
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.two_sample import PowerCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PENS = ((plotting.BLUE, "-"), (plotting.VERMILION, "--"))


@dataclass(frozen=True, kw_only=True, repr=False)
class MeanTestResult(TestResult):
    """A `TestResult` for the hypothesis ``"equal_means"``.

    ``estimates["squared_distance"]`` is unbiased for the squared distance between the two means,
    and so can be negative. The other estimates depend on the method: see `mean_test`.

    Attributes
    ----------
    groups, group_sizes
        The two groups' labels and sizes, in order of first appearance.
    n_spikes
        The strong spikes that were removed: from the pooled samples by the permutation test, from
        each group by ``aoshima_yata``, and None for ``distance``.
    null_distribution
        For the permutation test, its statistic under each relabelling (rows), the observed labels
        first, with 0 to `n_spikes` spikes removed (columns). Otherwise None.
    """

    hypothesis: str = "equal_means"
    groups: tuple[Hashable, Hashable]
    group_sizes: tuple[int, int]
    n_spikes: int | tuple[int, int] | None = None
    null_distribution: Floats | None = field(default=None, compare=False)
    _power: PowerCurve | None = None
    _view: int = 0

    def power(self, squared_distance: float, *, alpha: float = 0.05) -> float:
        """Return the asymptotic power of ``aoshima_yata`` on groups like these.

        `squared_distance` is that between the means, away from the spikes. The true power is
        lower when the spikes are very strong for the groups' sizes, which biases the statistic.
        """
        if self._power is None:
            raise InputError('Only method="aoshima_yata" has a formula for its power.')
        squared_distance = check_between("squared_distance", squared_distance, -math.inf, math.inf)
        if squared_distance < 0:
            raise InputError(f"squared_distance cannot be negative, got {squared_distance}.")
        return self._power.at(squared_distance, check_between("alpha", alpha, 0, 1))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed statistic against its null distribution."""
        first, second = self.groups
        title = f"{first} against {second}: p-value {format_pvalue(self.log10_pvalue)}"
        if self.null_distribution is None:
            return _draw_normal_null(plotting.axes_or_new(ax), self.statistic, title)
        return _draw_permutation_null(
            plotting.axes_or_new(ax), self.null_distribution, self._view, title
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but the null distribution, as plain values that JSON can hold."""
        null, spikes = self.null_distribution, self.n_spikes
        return super().to_dict() | {
            "groups": [str(name) for name in self.groups],
            "group_sizes": list(self.group_sizes),
            "n_spikes": list(spikes) if isinstance(spikes, tuple) else spikes,
            "n_resamples": None if null is None else len(null) - 1,
        }

    def _rows(self) -> dict[str, str]:
        pairs = zip(self.groups, self.group_sizes, strict=True)
        rows = {"groups": " against ".join(f"{name} ({size:,})" for name, size in pairs)}
        if self.n_spikes is not None:
            rows["spikes removed"] = str(self.n_spikes)
        if self.null_distribution is not None and self._view != self.n_spikes:
            rows["spikes removed"] = f"{self._view} of {self.n_spikes}"
        return rows | super()._rows()

    def _title(self) -> str:
        return f"Test of equal means ({self.method})"


def _draw_permutation_null(ax: Axes, null: Floats, deciding: int, title: str) -> Axes:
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


def _draw_normal_null(ax: Axes, statistic: float, title: str) -> Axes:
    """Draw the standard normal density, and the observed statistic."""
    z = np.linspace(-4, 4, 201)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    ax.fill_between(z, density, color=plotting.BLUE, alpha=0.2, linewidth=0)
    ax.plot(z, density, color=plotting.BLUE, label="null (standard normal)")
    _mark(ax, statistic, z[-1], "observed", plotting.VERMILION, "-")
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
    ax.set_title(title, fontsize="medium", **plotting.LITERAL)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax
