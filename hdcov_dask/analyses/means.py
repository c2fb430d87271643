"""Whether two groups of samples have the same mean."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdcov_dask.analyses.collect import collect, collect_two
from hdcov_dask.analyses.mean_methods import (
    Pair,
    aoshima_yata_test,
    distance_test,
    permutation_test,
)
from hdcov_dask.analyses.mean_result import MeanTestResult as MeanTestResult
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_choice, check_count, listing
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.readers import is_data
from hdcov_dask.summary import Summary, is_saved_summary

METHODS = ("permutation", "aoshima_yata", "distance")
ORIGINS = ("pooled", "zero")

SpikeCounts: TypeAlias = int | Sequence[int] | Mapping[Any, int] | None


@dataclass(frozen=True)
class PairwiseTest:
    """One of the tests between all pairs of groups, with its p-value after Holm's correction."""

    result: MeanTestResult
    adjusted_pvalue: float

    def to_dict(self) -> dict[str, Any]:
        """Return the result's plain values, and the adjusted p-value."""
        return self.result.to_dict() | {"adjusted_pvalue": self.adjusted_pvalue}


def mean_test(
    data: Data | dict[Any, Data],
    groups: Groups | Data = None,
    *,
    method: str = "permutation",
    origin: str = "pooled",
    n_spikes: SpikeCounts = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> MeanTestResult:
    """Test whether two groups have the same mean.

    The groups must be known beforehand. A test between clusters found in the same data is invalid.

    Parameters
    ----------
    data
        The data or its `Summary`. Or the two groups apart, over the same features:
        ``mean_test(a, b)`` or ``mean_test({"case": a, "control": b})``. Two table files need the
        second form, as a table in place of `groups` is read as labels.
    groups
        One of two labels for each sample, or the name of a sample coordinate.
    method
        ``"permutation"`` looks at the distance between the means with none, some and all of the
        strong spikes removed. Its statistic is that of the view that decided, and it is exact when
        the groups have one distribution. ``"aoshima_yata"`` removes each group's own spikes, and
        rejects too often when their directions differ or a group is small. Its estimates add
        the distance without the spikes, the power at that distance and level 0.05, and how well
        the spikes agree. ``"distance"``, of Chen and Qin, is for data without strong spikes.
    origin
        For ``aoshima_yata``, the only method that depends on one: ``"pooled"``, the mean of all
        samples, or ``"zero"``, the published form, which nearly always rejects unless the common
        mean is near zero.
    n_spikes
        The number of strong spikes to remove, estimated by default. ``aoshima_yata`` also takes
        one for each group: a mapping by label, or a pair in order of first appearance.
    n_resamples
        The number of permutations. If there are no more than this, each is used once.
    rng
        A seed or a `numpy.random.Generator`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(40, 2000))
    >>> x[:, 0] *= 30  # a spike
    >>> x[20:] += 0.15  # a shift that the spike hides from the plain distance
    >>> groups = ["control"] * 20 + ["case"] * 20
    >>> hd.mean_test(x, groups, rng=0).pvalue < 0.001
    True
    >>> hd.mean_test(x[:20], x[20:], method="distance").pvalue < 0.05
    False
    """
    test = _chosen_test(method, origin, n_spikes, n_resamples, rng)
    summary, grouping = _collect_groups(data, groups, sample_dim)
    if grouping.n_groups > 2:
        raise InputError(
            f"mean_test compares two groups, but there are {grouping.n_groups}: "
            f"{listing(grouping.names)}. Select the samples of two, or call hd.report, which "
            "tests every pair and applies Holm's correction."
        )
    return test(next(_pairs(summary, grouping)))


def pairwise_mean_tests(
    summary: Summary,
    grouping: Design,
    *,
    method: str = "permutation",
    origin: str = "pooled",
    n_spikes: SpikeCounts = None,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> list[PairwiseTest]:
    """Test each pair of groups on its own samples, and correct for the number of pairs."""
    test = _chosen_test(method, origin, n_spikes, n_resamples, rng)
    results = [test(pair) for pair in _pairs(summary, grouping)]
    return list(map(PairwiseTest, results, holm([result.pvalue for result in results])))


def holm(pvalues: Sequence[float]) -> list[float]:
    """Adjust p-values by Holm's step-down method, which bounds the chance of any false alarm."""
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(np.sort(pvalues) * np.arange(len(order), 0, -1))
    return [min(1.0, float(value)) for value in stepped[np.argsort(order)]]


def _chosen_test(
    method: str, origin: str, n_spikes: SpikeCounts, n_resamples: int, rng: Seed
) -> Callable[[Pair], MeanTestResult]:
    """Check the options, which costs nothing before the data is read, and bind them."""
    check_choice("method", method, METHODS)
    check_choice("origin", origin, ORIGINS)
    n_resamples, rng = check_count("n_resamples", n_resamples, 1), generator(rng)
    if method == "aoshima_yata":
        counts = _checked_counts(n_spikes)
        return lambda pair: aoshima_yata_test(pair, origin, _counts_of(pair.names, counts))
    if method == "permutation":
        pooled = None if n_spikes is None else check_count("n_spikes", n_spikes, 0)
        return lambda pair: permutation_test(pair, pooled, n_resamples, rng)
    if n_spikes is not None:
        raise InputError("The distance method removes no spikes: leave n_spikes out.")
    return distance_test


def _checked_counts(n_spikes: SpikeCounts) -> dict[Hashable, int] | list[int] | None:
    if n_spikes is None:
        return None
    if isinstance(n_spikes, Mapping):
        return {name: check_count("n_spikes", count, 0) for name, count in n_spikes.items()}
    counts = np.array(n_spikes, dtype=object)
    if counts.shape not in {(), (2,)}:
        raise InputError(f"n_spikes must be a count, a pair or a mapping, got {n_spikes!r}.")
    return [check_count("n_spikes", count, 0) for count in np.broadcast_to(counts, 2)]


def _counts_of(
    names: Sequence[Hashable], counts: dict[Hashable, int] | list[int] | None
) -> Sequence[int | None]:
    if not isinstance(counts, dict):
        return counts or [None, None]
    if missing := [name for name in names if name not in counts]:
        raise InputError(f"n_spikes has counts for {[*counts]}, but none for {missing[0]!r}.")
    return [counts[name] for name in names]


def _collect_groups(data: Any, groups: Any, sample_dim: SampleDim) -> tuple[Summary, Design]:
    """Read labelled data, or two stores in either of the ways that they can be given."""
    if not (groups is None or isinstance(groups, Summary) or is_data(groups)):
        return collect(data, sample_dim=sample_dim, groups=groups)
    stores = data if groups is None else {"first": data, "second": groups}
    # Not a list or any Mapping: the parts of a list, and a Dataset's variables, are features.
    if not isinstance(stores, dict) or len(stores) != 2:
        raise InputError(
            "mean_test needs two groups: pass one label a sample as groups, or two sets of "
            'samples as mean_test({"case": a, "control": b}).'
        )
    if any(isinstance(store, Summary) or is_saved_summary(store) for store in stores.values()):
        raise InputError(
            "A summary holds no products with samples outside it, so it cannot be one of two "
            "groups: pass both groups' data, or one summary of all samples with their labels."
        )
    (one, first), (two, second) = stores.items()
    return collect_two(first, second, sample_dim=sample_dim, names=(one, two))


def _pairs(summary: Summary, grouping: Design) -> Iterator[Pair]:
    codes, names = grouping.codes, grouping.names
    if len(names) < 2:
        raise InputError(
            f"All samples are in one group, {listing(names)}, and a mean test needs two: "
            "check the labels."
        )
    for one, two in itertools.combinations(range(len(names)), 2):
        kept = (codes == one) | (codes == two)
        own = summary if kept.all() else summary.select(kept)
        yield Pair(own, codes[kept] == one, (names[one], names[two]))
