"""The results of the tests of means, with their findings and figures."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hdcov_dask.analyses import export, plotting
from hdcov_dask.analyses.results import (
    Figure,
    Result,
    Study,
    Table,
    TestResult,
    first_few,
    format_pvalue,
    in_words,
    no_proof,
    p_equals,
    percent,
)
from hdcov_dask.core.errors import InputError, check_between
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.two_sample import PowerCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NULLS = 3
_PENS = ((plotting.BLUE, "-"), (plotting.VERMILION, "--"))


@dataclass(frozen=True, kw_only=True, repr=False)
class _MeansResult(TestResult):
    """What the tests of means share: the spikes that were removed, and the null that is drawn."""

    n_spikes: int | tuple[int, int] | None = None
    null_distribution: Floats | None = field(default=None, compare=False)
    _view: int = 0

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed statistic against its null distribution.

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
        >>> result = hd.mean_test(x[:10], x[10:] + 1, rng=0)
        >>> result.plot(ax=Figure().add_subplot()).get_xlabel()
        'Studentized distance between the means'
        """
        title = f"{self._subject}: p-value {format_pvalue(self.log10_pvalue)}"
        if self.null_distribution is None:
            return _draw_normal_null(plotting.axes_or_new(ax), self.statistic, title)
        return _draw_permutation_null(
            plotting.axes_or_new(ax), self.null_distribution, self._view, title
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but the null distribution, as plain values that JSON can hold."""
        null, spikes = self.null_distribution, self.n_spikes
        return super().to_dict() | {
            "n_spikes": list(spikes) if isinstance(spikes, tuple) else spikes,
            "n_resamples": None if null is None else len(null) - 1,
        }

    @property
    def _subject(self) -> str:
        return self.hypothesis

    def _card(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._card()
        removed = str(self.n_spikes)
        if self.null_distribution is not None and self._view != self.n_spikes:
            removed = f"{self._view} of {self.n_spikes}"
        return title, rows if self.n_spikes is None else {"spikes removed": removed} | rows


@dataclass(frozen=True, kw_only=True, repr=False)
class TermResult(_MeansResult):
    """A `TestResult` for the hypothesis ``"no_effect"`` of one term of `anova`.

    Its estimates ``"sum_of_squares"`` and ``"share"`` are without what chance would give.

    Attributes
    ----------
    term, df
        The term's name, and its degrees of freedom.
    n_spikes, null_distribution
        As in `MeanTestResult`.
    """

    hypothesis: str = "no_effect"
    term: str
    df: int
    _floor: float = 0
    """The least p-value that its permutations can give."""

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but the null distribution, as plain values that JSON can hold."""
        return super().to_dict() | {"term": self.term, "df": self.df}

    @property
    def _subject(self) -> str:
        return plotting.shorten(self.term, 40)

    def _card(self) -> tuple[str, dict[str, str]]:
        rows = {"degrees of freedom": str(self.df)} | super()._card()[1]
        return f"Test of no effect of {self.term} ({self.method})", rows


@dataclass(frozen=True, kw_only=True, repr=False)
class MeanTestResult(_MeansResult):
    """A `TestResult` for the hypothesis ``"equal_means"``.

    ``estimates["squared_distance"]`` is unbiased for the squared distance between two means, and so
    can be negative. The other estimates depend on the method: see `mean_test`.

    Attributes
    ----------
    groups, group_sizes
        The groups' labels and sizes, in order of first appearance.
    n_spikes
        The strong spikes that were removed: from the pooled samples by the permutation test, from
        each group by ``aoshima_yata``, and None for ``distance``.
    null_distribution
        For the permutation test, its statistic under each relabelling (rows), the observed labels
        first, with 0 to `n_spikes` spikes removed (columns). Otherwise None.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> result = hd.mean_test(x[:10], x[10:] + 1, rng=0)
    >>> result.pvalue < 0.001, result.group_sizes
    (True, (10, 10))
    """

    hypothesis: str = "equal_means"
    groups: tuple[Hashable, ...]
    group_sizes: tuple[int, ...]
    _power: PowerCurve | None = None

    def power(self, squared_distance: float, *, alpha: float = 0.05) -> float:
        """Return the asymptotic power of ``aoshima_yata`` on groups like these.

        The true power is lower when the spikes are very strong for the groups' sizes, which biases
        the statistic.

        Parameters
        ----------
        squared_distance
            That between the means, away from the spikes.
        alpha
            The test's level.

        Returns
        -------
        float
            The chance of a rejection.

        References
        ----------
        Aoshima and Yata, "High-dimensional two-sample tests under strongly spiked eigenvalue
        models".

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(60, 500))
        >>> result = hd.mean_test(x[:30], x[30:], method="aoshima_yata", n_spikes=0)
        >>> round(result.power(0), 2), round(result.power(20), 2)
        (0.05, 1.0)
        """
        if self._power is None:
            raise InputError('Only method="aoshima_yata" has a formula for its power.')
        squared_distance = check_between("squared_distance", squared_distance, -math.inf, math.inf)
        if squared_distance < 0:
            raise InputError(f"squared_distance cannot be negative, got {squared_distance}.")
        return self._power.at(squared_distance, check_between("alpha", alpha, 0, 1))

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but the null distribution, as plain values that JSON can hold.

        Returns
        -------
        dict
            Those of `TestResult.to_dict`, with ``"groups"``, ``"group_sizes"``, ``"n_spikes"`` and
            ``"n_resamples"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> result = hd.mean_test(x[:10], x[10:] + 1, rng=0)
        >>> result.to_dict()["groups"]
        ['first', 'second']
        """
        groups = {"groups": [*map(str, self.groups)], "group_sizes": [*self.group_sizes]}
        return super().to_dict() | groups

    @property
    def _subject(self) -> str:
        names = self.groups
        return f"{len(names)} groups" if names[2:] else " against ".join(map(str, names))

    def _card(self) -> tuple[str, dict[str, str]]:
        sizes = [
            f"{name} ({size:,})" for name, size in zip(self.groups, self.group_sizes, strict=True)
        ]
        groups = first_few(sizes, ", " if sizes[2:] else " against ", 8)
        return f"Test of equal means ({self.method})", {"groups": groups} | super()._card()[1]

    def _draw_untitled(self, ax: Axes) -> None:
        self.plot(ax).set_title("")  # a page's heading names the groups, and can wrap

    @property
    def _least_pvalue(self) -> float:
        """A bound below the p-value that the permutations can give."""
        return 0 if self.null_distribution is None else 1 / len(self.null_distribution)


@dataclass(frozen=True)
class PairwiseTest:
    """One of the tests between all pairs of groups, with its p-value after Holm's correction."""

    result: MeanTestResult
    adjusted_pvalue: float

    def to_dict(self) -> dict[str, Any]:
        """Return the result's plain values, and the adjusted p-value."""
        return self.result.to_dict() | {"adjusted_pvalue": self.adjusted_pvalue}


@dataclass(frozen=True, repr=False)
class PairwiseTests(Result):
    """The tests between all pairs of groups.

    Attributes
    ----------
    tests
        For each pair, the ``result`` and its ``adjusted_pvalue``.
    """

    tests: tuple[PairwiseTest, ...]
    _share: float = 0.0  # of the variance, which the groups of a report explain
    _inseparable: tuple[str, ...] = ()  # the report's terms that are constant within each group

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write a row for each pair, to a ``.csv`` file or a ``.zarr`` store."""
        own = ("method", "statistic", "pvalue", "log10_pvalue", "adjusted_pvalue")
        rows = [
            dict(zip(("group", "against"), test["groups"], strict=True))
            | dict(zip(("n_group", "n_against"), test["group_sizes"], strict=True))
            | {name: test[name] for name in own}
            | test["estimates"]
            for test in self.to_dict()["tests"]
        ]
        columns = {name: ("pair", [row[name] for row in rows]) for name in rows[0]}
        export.write(path, xr.Dataset(columns), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Return each test's plain values, under the key ``"tests"``."""
        return {"tests": [test.to_dict() for test in self.tests]}

    def __repr__(self) -> str:
        return repr(self.tests[0].result) if len(self.tests) == 1 else str(self._table())

    def _card(self) -> tuple[str, dict[str, str]]:
        rows = {_named([pair]): f"{pair.adjusted_pvalue:.3g}" for pair in self.tests}
        return "Tests of equal means: p-values after Holm's correction", rows

    def _findings(self, study: Study) -> Iterator[str]:
        pairs, alpha = self.tests, study.alpha
        differing = [pair for pair in pairs if pair.adjusted_pvalue <= alpha]
        if not pairs:
            return
        first, size = pairs[0].result, ""
        if self._share >= 0.001:
            size = f" The groups explain {percent(self._share)} of the variance."
        allowed = f" This allows for {first.covariates}." * bool(first.covariates)
        if len(pairs) == 1 and differing:
            text = f"The means of {_named(pairs)} differ ({p_equals(first.log10_pvalue)})."
            yield f"{text}{_size(first, size)}{allowed}"
        elif len(pairs) == 1:
            text = f"No difference was found between the means of {_named(pairs)}"
            yield f"{text} ({p_equals(first.log10_pvalue)}). {no_proof(first)}{allowed}"
        elif differing:
            text = f"The means differ in {len(differing)} of {len(pairs)} pairs of groups."
            if len(differing) < len(pairs):
                text += f" They differ between {_named(differing)}. The other pairs still may."
            yield f"{text}{size}{allowed}"
        else:
            text = f"No difference of means was found in any of {len(pairs)} pairs of groups."
            yield f"{text} A small one may have gone unseen.{allowed}"
        if self._inseparable:
            yield (
                f"The samples of each group share their {in_words([*map(repr, self._inseparable)])}"
                ", so this cannot be allowed for. A difference of the groups may be its effect."
            )
        # Swapping two groups of one size gives the same statistic, and doubles the least p-value.
        if floored := [
            pair
            for pair in pairs
            if pair.adjusted_pvalue > alpha and pair.result.pvalue < 2.5 * pair.result._least_pvalue
        ]:
            yield (
                f"The test ran out of relabellings for {_named(floored)}. So few samples, or "
                "permutations, cannot give a much smaller p-value, however far apart the means are."
            )
        elif not differing and all(len(pairs) * p.result._least_pvalue > alpha for p in pairs):
            yield (
                "No difference of means could have been found with so few samples or permutations."
            )

    def _advice(self, study: Study) -> Iterator[str]:
        if not study.has_groups:
            yield (
                "No groups were given. To compare each pair of them in mean, and all in "
                "covariance, name their labels: groups= (--groups)."
            )

    def _tables(self, study: Study) -> Iterator[Table]:
        rows = [
            [
                "{} against {}".format(*pair.result.groups),
                f"{_typical_difference(pair.result):.3g}",
                f"{pair.adjusted_pvalue:.3g}",
            ]
            for pair in self.tests
        ]
        note = (
            "The typical difference is that of one feature: the root mean square, without what "
            "chance adds. The p-values allow for the number of pairs."
        )
        header = ["groups", "typical difference", "p-value"]
        yield Table("The means of each pair", header, rows if rows[1:] else [], 1, note)
        yield self._table()._replace(is_detail=True)

    def _methods(self, study: Study) -> Iterator[str]:
        if not self.tests:
            return
        first = self.tests[0].result
        count = max(pair.to_dict()["n_resamples"] for pair in self.tests)
        yield (
            "The means of the groups were compared"
            + f", given {first.covariates!r}," * bool(first.covariates)
            + f" by up to {count:,} permutations{study.within_strata} of a studentized distance "
            "(Chen and Qin 2010), with and without the strong spikes"
            + ", and the p-values of the pairs were adjusted (Holm 1979)" * (len(self.tests) > 1)
            + "."
        )

    def _table(self) -> Table:
        """Lay out the tests. A single pair needs no correction."""
        header = ["groups", "p-value", "Holm", "distance^2", "statistic"]
        rows = [
            [
                "{} against {}".format(*pair.result.groups),
                format_pvalue(pair.result.log10_pvalue),
                format_pvalue(math.log10(holm) if (holm := pair.adjusted_pvalue) else -math.inf),
                f"{pair.result.estimates['squared_distance']:.4g}",
                f"{pair.result.statistic:.4g}",
            ]
            for pair in self.tests
        ]
        if len(rows) == 1:
            del header[2], rows[0][2]
        method = "".join(f" ({pair.result.method})" for pair in self.tests[:1])
        note = "The squared distance between the means is unbiased, and so can be negative."
        return Table(f"Tests of equal means{method}", header, rows, 1, note)

    def _figures(self, study: Study) -> Iterator[Figure]:
        caption = "The statistic when the labels are shuffled, and as observed."
        if len(self.tests) > _MOST_NULLS:
            caption += f" Only the {_MOST_NULLS} pairs with the smallest p-values are drawn."
        for pair in sorted(self.tests, key=lambda pair: pair.result.pvalue)[:_MOST_NULLS]:
            title = "Permutation null: {} against {}".format(*pair.result.groups)
            yield Figure(title, caption, pair.result._draw_untitled, is_detail=True)


def _typical_difference(result: TestResult) -> float:
    return math.sqrt(max(result.estimates["squared_distance"], 0) / result.n_features)


def _size(result: TestResult, share: str) -> str:
    """Quote the estimates only if they are twice their standard error under the null."""
    if result.estimates["statistic_with_spikes"] < 2:
        return " The scatter along the strongest directions hides how far apart they are."
    return f"{share} A typical feature differs by {_typical_difference(result):.3g}."


def _named(pairs: Sequence[PairwiseTest]) -> str:
    return first_few(["'{}' and '{}'".format(*pair.result.groups) for pair in pairs], "; ", 5)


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
