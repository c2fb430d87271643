"""Whether groups of samples have the same mean."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdcov_dask.analyses.collect import open_study, summary_of
from hdcov_dask.analyses.components.spikes import spikes_of
from hdcov_dask.analyses.means.results import MeanTestResult, PairwiseTest, PairwiseTests
from hdcov_dask.analyses.means.terms import (
    PosedTerm,
    permutation_fields,
    permute_term,
    pose,
)
from hdcov_dask.analyses.resampling import Seed, generator, seed_of
from hdcov_dask.analyses.results import first_few
from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError, check_choice, check_count, listing, warn
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.types import Floats, Mask
from hdcov_dask.maths import permutation, two_sample
from hdcov_dask.maths.components import ROUNDING, dual_eigenpairs
from hdcov_dask.maths.nulls import normal_tail
from hdcov_dask.maths.spikes import cross_data_count, most_spikes
from hdcov_dask.readers import is_data
from hdcov_dask.readers.formulas import ModelTerm, with_covariates
from hdcov_dask.readers.labels import check_sizes, partition
from hdcov_dask.summary import Summary, is_saved_summary, uncentred_gram

_ENOUGH_SAMPLES = 25
_ENOUGH_AGREEMENT = 0.7
_SAFER = 'The default method="permutation" holds its size here.'
METHODS = ("permutation", "aoshima_yata", "distance")
ORIGINS = ("pooled", "zero")

SpikeCounts: TypeAlias = int | Sequence[int] | Mapping[Any, int] | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Groups to compare: the summary of their samples, their design and any strata.

    `term` is the groups as a term, where that has been posed already.
    """

    summary: Summary
    design: Design
    strata: Design | None = None
    term: PosedTerm | None = None

    @property
    def first(self) -> Mask:
        """The samples of the first group."""
        return np.equal(self.design.codes, 0)

    @property
    def unit(self) -> float:
        """The squared length to measure in, so that no fourth power of the data overflows."""
        return float(self.summary.gram.trace())

    @property
    def gram(self) -> Floats:
        """The centred Gram matrix in that unit."""
        return self.summary.gram / self.unit


def mean_test(
    data: Data | dict[Any, Data],
    groups: Groups | Data = None,
    *,
    design: Sheet = None,
    covariates: str | None = None,
    strata: Groups = None,
    method: str = "permutation",
    origin: str = "pooled",
    n_spikes: SpikeCounts = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> MeanTestResult:
    """Test whether two or more groups have the same mean.

    The groups must be known beforehand. A test between clusters found in the same data is invalid.

    Parameters
    ----------
    data
        The data or its `Summary`. Or the groups apart, over the same features:
        ``mean_test(a, b)`` or ``mean_test({"case": a, "control": b})``. Two table files need the
        second form, as a table in place of `groups` is read as labels.
    groups
        One label a sample, or the name of a sample coordinate.
    design, covariates
        A sample sheet, and a formula of what to allow for, as in `summarize`.
    strata
        Pairs or blocks, as in `anova`. With these, covariates or more than two groups, the test is
        that of `anova`, and only the permutation method serves.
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
        The number of strong spikes to remove: by default that of `count_spikes`, and for
        ``aoshima_yata`` the published count of each group. That method also takes one number
        for each group: a mapping by label, or a pair in order of first appearance.
    n_resamples
        The number of permutations. If there are no more than this, each is used once.
    rng
        A seed or a `numpy.random.Generator`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Returns
    -------
    MeanTestResult
        Its estimate ``"squared_distance"`` is of that between two means. The test of `anova` adds
        the groups' ``"share"`` of the variance.

    References
    ----------
    Aoshima and Yata, "High-dimensional two-sample tests under strongly spiked eigenvalue models".

    Chen and Qin (2010), "A two-sample test for high-dimensional data with applications to gene-set
    testing".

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
    options = {"design": design, "sample_dim": sample_dim}
    return test(
        _read(*_labelled(data, groups), covariates, strata, method, options, in_pairs=False)
    )


def pairwise_mean_tests(
    data: Data,
    groups: Groups,
    *,
    design: Sheet = None,
    covariates: str | None = None,
    strata: Groups = None,
    method: str = "permutation",
    origin: str = "pooled",
    n_spikes: SpikeCounts = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> PairwiseTests:
    """Test each pair of groups on its own samples, and correct for the number of pairs.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    groups
        One label a sample, or the name of a sample coordinate.
    design, covariates, strata, method, origin, n_spikes, n_resamples, rng, sample_dim
        As in `mean_test`.

    Returns
    -------
    PairwiseTests
        Its ``tests`` hold each pair's ``result``, and its ``adjusted_pvalue`` by Holm's method. A
        pair that the covariates or strata wholly explain is left out, with a warning.

    References
    ----------
    Holm (1979), "A simple sequentially rejective multiple test procedure".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(30, 2000))
    >>> x[20:] += 0.3
    >>> found = hd.pairwise_mean_tests(x, np.repeat(["a", "b", "c"], 10), rng=0)
    >>> [test.result.groups for test in found.tests if test.adjusted_pvalue < 0.01]
    [('a', 'c'), ('b', 'c')]
    """
    test = _chosen_test(method, origin, n_spikes, n_resamples, rng)
    options = {"design": design, "sample_dim": sample_dim}
    return _test_pairs(
        _read(data, groups, covariates, strata, method, options, in_pairs=True), test
    )


def permute_pairs(whole: Comparison, n_resamples: int, seed: int) -> PairwiseTests:
    """Test every pair by the default method."""
    return _test_pairs(whole, _chosen_test("permutation", "pooled", None, n_resamples, seed))


def _test_pairs(whole: Comparison, test: Callable[[Comparison], MeanTestResult]) -> PairwiseTests:
    results = [test(pair) for pair in _pairs(whole)]
    return PairwiseTests(tuple(map(PairwiseTest, results, holm([r.pvalue for r in results]))))


def holm(pvalues: Sequence[float]) -> list[float]:
    """Adjust p-values by Holm's step-down method, which bounds the chance of any false alarm."""
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(np.sort(pvalues) * np.arange(len(order), 0, -1))
    return [min(1.0, float(value)) for value in stepped[np.argsort(order)]]


def _chosen_test(
    method: str, origin: str, n_spikes: SpikeCounts, n_resamples: int, rng: Seed
) -> Callable[[Comparison], MeanTestResult]:
    """Check the options, which costs nothing before the data is read, and bind them."""
    check_choice("method", method, METHODS)
    check_choice("origin", origin, ORIGINS)
    n_resamples, rng = check_count("n_resamples", n_resamples, 1), generator(rng)
    if method == "aoshima_yata":
        counts = _checked_counts(n_spikes)
        return lambda pair: _aoshima_yata_test(pair, origin, _counts_of(pair.design.names, counts))
    if method == "permutation":
        pooled = None if n_spikes is None else check_count("n_spikes", n_spikes, 0)
        return lambda pair: _permutation_test(pair, pooled, n_resamples, rng)
    if n_spikes is not None:
        raise InputError("The distance method removes no spikes: leave n_spikes out.")
    return _distance_test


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


def _labelled(data: Any, groups: Any) -> tuple[Data, Groups]:
    """Return data and its labels, of which groups that are given apart make a dict and a name."""
    if not (groups is None or isinstance(groups, Summary) or is_data(groups)):
        return data, groups
    stores = data if groups is None else {"first": data, "second": groups}
    # Not a list or any Mapping: the parts of a list, and a Dataset's variables, are features.
    if not isinstance(stores, dict) or len(stores) < 2:
        raise InputError(
            "mean_test needs two groups or more: pass one label a sample as groups, or sets of "
            'samples as mean_test({"case": a, "control": b}).'
        )
    if any(isinstance(store, Summary) or is_saved_summary(store) for store in stores.values()):
        raise InputError(
            "A summary holds no products with samples outside it, so it cannot be one of two "
            "groups: pass both groups' data, or one summary of all samples with their labels."
        )
    return dict(stores), "group"


def _read(
    data: Data,
    groups: Groups,
    covariates: str | None,
    strata: Groups,
    method: str,
    options: dict[str, Any],
    *,
    in_pairs: bool,
) -> Comparison:
    """Check the design, and only then read the data."""
    opened, blocks = open_study(data, covariates, strata, groups=groups, **options)
    samples = opened.samples
    design = Design.one_group(samples.size) if groups is None else partition(groups, samples)
    _require_two(design)
    if covariates is None and blocks is None and (in_pairs or design.n_groups == 2):
        check_sizes(design, MIN_SAMPLES)
        return Comparison(summary_of(opened, design), design)
    if method != "permutation":
        raise InputError(
            f"The {method} method compares two groups, with no covariates or strata. Leave method "
            "out. For more groups, hd.pairwise_mean_tests also tests every pair, with Holm's "
            "correction."
        )
    check_sizes(design, 2)
    design = with_covariates(design, covariates, samples)
    term = pose_groups(design, blocks)
    return Comparison(summary_of(opened, term.question.whole), design, blocks, term)


def _require_two(design: Design) -> None:
    if design.n_groups < 2:
        raise InputError(
            f"All samples are in one group, {listing(design.names)}, and a mean test needs two: "
            "check the labels."
        )


def pose_groups(design: Design, strata: Design | None) -> PosedTerm:
    """Make the groups a term, and the covariates another."""
    names = tuple(f"[{name} - {design.names[0]}]" for name in design.names[1:])
    name = "{} against {}".format(*design.names) if design.n_groups == 2 else "groups"
    groups, others = ModelTerm(name, frozenset("g"), design.indicators[:, 1:], names), []
    if design.covariates is not None:
        others.append(ModelTerm(str(design.formula), frozenset("c"), design.covariates, ()))
    return pose(groups, others, strata)


def _pairs(whole: Comparison) -> Iterator[Comparison]:
    """Leave out a pair whose own samples cannot tell it from the covariates or the strata."""
    summary, design, strata = whole.summary, whole.design, whole.strata
    _require_two(design)
    if design.n_groups == 2:
        yield whole
        return
    lost, pairs = [], [*itertools.combinations(range(design.n_groups), 2)]
    for pair in pairs:
        kept = np.flatnonzero(np.isin(design.codes, pair))
        own, blocks = design.select(kept), strata and strata.select(kept)
        try:
            term = pose_groups(own, blocks) if own.has_covariates or blocks else None
        except InputError:
            lost.append("'{}' and '{}'".format(*own.names))
        else:
            yield Comparison(summary.select(kept), own, blocks, term)
    cause = (
        "Each pair is tested on its own samples, and the covariates or strata leave those nothing "
        "to test it by. hd.mean_test tests all groups at once."
    )
    if len(lost) == len(pairs):
        raise InputError(f"No two groups can be compared. {cause}")
    if lost:
        warn(f"These groups were not compared: {first_few(lost, '; ', 5)}. {cause}")


def _permutation_test(
    compared: Comparison, n_spikes: int | None, n_resamples: int, rng: np.random.Generator
) -> MeanTestResult:
    """Test by relabelling the samples."""
    summary, design = compared.summary, compared.design
    if design.n_groups > 2 or design.has_covariates or compared.strata is not None:
        term = compared.term or pose_groups(design, compared.strata)
        found, estimates, _ = permute_term(summary, term, n_spikes, n_resamples, seed_of(rng))
        if design.n_groups == 2:
            distance = estimates["sum_of_squares"] * float(np.sum(term.estimator**2))
            estimates = {"squared_distance": distance, **estimates}
        return _result(compared, **permutation_fields(found, estimates))
    if n_spikes is not None:
        _check_spikes(n_spikes, summary.n_samples, "the two groups")
    spikes = spikes_of(summary, design.without_groups())
    views = spikes.views(spikes.count.n_spikes if n_spikes is None else n_spikes)
    found = permutation.permutation_test(views, compared.first, n_resamples, rng)
    return _result(compared, **permutation_fields(found, _plain_distance(compared)))


def _distance_test(pair: Comparison) -> MeanTestResult:
    """Refer the estimated squared distance to its normal limit."""
    distance = two_sample.distance(pair.gram, pair.first)
    return _result(pair, _plain_distance(pair), method="distance", **_normal_test(distance))


def _aoshima_yata_test(
    pair: Comparison, origin: str, n_spikes: Sequence[int | None]
) -> MeanTestResult:
    """Do the same once each group has lost its own strong spikes."""
    gram = pair.gram
    one = _spiked_group(gram, pair.first, pair.design.names[0], n_spikes[0])
    two = _spiked_group(gram, ~pair.first, pair.design.names[1], n_spikes[1])
    about_origin = uncentred_gram(pair.summary) / pair.unit if origin == "zero" else gram
    distance = two_sample.distance_without_spikes(about_origin, one, two)
    test = _normal_test(distance)

    agreement = two_sample.spike_agreement(gram, one, two)
    if pair.design.sizes.min() < _ENOUGH_SAMPLES:
        warn(
            f"aoshima_yata rejects too often when a group has under {_ENOUGH_SAMPLES} samples, "
            f"and one has {pair.design.sizes.min()}. {_SAFER}"
        )
    if (one.is_spiked or two.is_spiked) and agreement < _ENOUGH_AGREEMENT:
        warn(
            f"The spikes of the two groups point in different directions (agreement "
            f"{agreement:.2f}, where 1 is the same), so aoshima_yata rejects too often. {_SAFER}"
        )
    power = two_sample.power_curve(distance, one, two, pair.summary.n_features, pair.unit)
    estimates = _plain_distance(pair) | {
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
        n_spikes = cross_data_count(own).n_spikes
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


def _plain_distance(pair: Comparison) -> dict[str, float]:
    return {"squared_distance": two_sample.squared_distance(pair.summary.gram, pair.first)}


def _result(pair: Comparison, estimates: dict[str, float], **fields: Any) -> MeanTestResult:
    return MeanTestResult(
        n_samples=pair.summary.n_samples,
        n_features=pair.summary.n_features,
        groups=pair.design.names,
        group_sizes=tuple(pair.design.sizes.tolist()),
        covariates=pair.design.formula,
        estimates=estimates,
        **fields,
    )
