"""Whether two groups of samples have the same mean."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdcov_dask.analyses.collect import collect, collect_two
from hdcov_dask.analyses.means.results import MeanTestResult as MeanTestResult
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_choice, check_count, listing, warn
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.core.types import Floats, Mask
from hdcov_dask.maths import permutation, two_sample
from hdcov_dask.maths.components import ROUNDING, dual_eigenpairs
from hdcov_dask.maths.nulls import normal_tail
from hdcov_dask.maths.spikes import find_spikes, most_spikes
from hdcov_dask.readers import is_data
from hdcov_dask.summary import Summary, is_saved_summary, uncentred_gram

_ENOUGH_SAMPLES = 25
_ENOUGH_AGREEMENT = 0.7
_SAFER = 'The default method="permutation" holds its size here.'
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


@dataclass(frozen=True, eq=False)
class Pair:
    """Two groups: the summary of their samples, a mask of the first, and their labels."""

    summary: Summary
    first: Mask
    names: tuple[Hashable, Hashable]

    @property
    def unit(self) -> float:
        """The squared length to measure in, so that no fourth power of the data overflows."""
        return float(self.summary.gram.trace())

    @property
    def gram(self) -> Floats:
        """The centred Gram matrix in that unit."""
        return self.summary.gram / self.unit

    @property
    def sizes(self) -> tuple[int, int]:
        return int(self.first.sum()), int((~self.first).sum())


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


def permutation_test(
    pair: Pair, n_spikes: int | None, n_resamples: int, rng: np.random.Generator
) -> MeanTestResult:
    """Test by relabelling the samples."""
    if n_spikes is not None:
        _check_spikes(n_spikes, pair.summary.n_samples, "the two groups")
    found = permutation.permutation_test(pair.gram, pair.first, n_spikes, n_resamples, rng)
    observed = found.null[0].tolist()
    return _result(
        pair,
        {"statistic_with_spikes": observed[0], "statistic_without_spikes": observed[-1]},
        method="permutation",
        statistic=observed[found.view],
        pvalue=found.pvalue,
        log10_pvalue=math.log10(found.pvalue),
        calibration="permutation",
        n_spikes=len(observed) - 1,
        null_distribution=found.null,
        _view=found.view,
    )


def distance_test(pair: Pair) -> MeanTestResult:
    """Refer the estimated squared distance to its normal limit."""
    distance = two_sample.distance(pair.gram, pair.first)
    return _result(pair, {}, method="distance", **_normal_test(distance))


def aoshima_yata_test(pair: Pair, origin: str, n_spikes: Sequence[int | None]) -> MeanTestResult:
    """Do the same once each group has lost its own strong spikes."""
    gram = pair.gram
    one = _spiked_group(gram, pair.first, pair.names[0], n_spikes[0])
    two = _spiked_group(gram, ~pair.first, pair.names[1], n_spikes[1])
    about_origin = uncentred_gram(pair.summary) / pair.unit if origin == "zero" else gram
    distance = two_sample.distance_without_spikes(about_origin, one, two)
    test = _normal_test(distance)

    agreement = two_sample.spike_agreement(gram, one, two)
    _warn_of_small_groups(pair)
    if one.is_spiked or two.is_spiked:
        _warn_of_differing_spikes(agreement)
    power = two_sample.power_curve(distance, one, two, pair.summary.n_features, pair.unit)
    estimates = {
        "squared_distance_without_spikes": distance.estimate * pair.unit,
        "spike_agreement": agreement,
        "asymptotic_power": power.at(max(0, distance.estimate * pair.unit), alpha=0.05),
    }
    counts = len(one.spikes.eigenvalues), len(two.spikes.eigenvalues)
    return _result(pair, estimates, method="aoshima_yata", n_spikes=counts, _power=power, **test)


def _spiked_group(
    gram: Floats, members: Mask, name: Hashable, n_spikes: int | None
) -> two_sample.SpikedGroup:
    own = gram[np.ix_(members, members)]
    if n_spikes is None:
        n_spikes = find_spikes(own).n_spikes
    _check_spikes(n_spikes, len(own), f"group {str(name)!r}")
    dual = dual_eigenpairs(own)
    if n_spikes > (available := np.count_nonzero(dual.reduced)):
        raise InputError(
            f"Group {str(name)!r} has {available} eigenvalues above the rest, and rank "
            f"{np.count_nonzero(dual.values)}, so not {n_spikes} spikes: lower n_spikes."
        )
    return two_sample.set_spikes_apart(gram, members, dual, n_spikes)


def _check_spikes(n_spikes: int, size: int, whose: str) -> None:
    if n_spikes > most_spikes(size):
        raise InputError(
            f"The {size} samples of {whose} allow at most {most_spikes(size)} spikes, "
            f"not {n_spikes}: lower n_spikes."
        )


def _warn_of_small_groups(pair: Pair) -> None:
    if min(pair.sizes) < _ENOUGH_SAMPLES:
        warn(
            f"aoshima_yata rejects too often when a group has under {_ENOUGH_SAMPLES} samples, "
            f"and one has {min(pair.sizes)}. {_SAFER}"
        )


def _warn_of_differing_spikes(agreement: float) -> None:
    if agreement < _ENOUGH_AGREEMENT:
        warn(
            f"The spikes of the two groups point in different directions (agreement "
            f"{agreement:.2f}, where 1 is the same), so aoshima_yata rejects too often. {_SAFER}"
        )


def _normal_test(distance: two_sample.Distance) -> dict[str, Any]:
    error = math.sqrt(distance.null_variance)
    if error <= ROUNDING:
        raise InputError(
            "The distance between the means has no standard error: within the groups the samples "
            "are identical or equidistant, or vary only along their spikes. "
            'Use method="permutation".'
        )
    statistic = distance.estimate / error
    tail = normal_tail(statistic)
    return {"statistic": statistic, "pvalue": tail.value, "log10_pvalue": tail.log10}


def _result(pair: Pair, estimates: dict[str, float], **fields: Any) -> MeanTestResult:
    squared_distance = two_sample.squared_distance(pair.summary.gram, pair.first)
    return MeanTestResult(
        n_samples=pair.summary.n_samples,
        n_features=pair.summary.n_features,
        groups=pair.names,
        group_sizes=pair.sizes,
        estimates={"squared_distance": squared_distance, **estimates},
        **fields,
    )
