"""The three tests of two means, each on the summary of just those two groups."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdcov_dask.analyses.mean_result import MeanTestResult
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.types import Floats, Mask
from hdcov_dask.maths import permutation, two_sample
from hdcov_dask.maths.components import ROUNDING, dual_eigenpairs
from hdcov_dask.maths.nulls import normal_tail
from hdcov_dask.maths.spikes import find_spikes, most_spikes
from hdcov_dask.summary import Summary, uncentred_gram

_ENOUGH_SAMPLES = 25
_ENOUGH_AGREEMENT = 0.7
_SAFER = 'The default method="permutation" holds its size here.'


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
