"""The orders in which a permutation test takes the samples: all that differ, or random ones."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Ints
from hdcov_dask.maths.nulls import batch_sizes


def shuffles(
    kinds: Ints,
    n_resamples: int,
    rng: np.random.Generator,
    *,
    strata: Design | None = None,
    values_each: int,
    least: int = 1,
) -> Iterator[Ints]:
    """Yield batches of orders, one a row. The first batch is the observed order alone.

    Samples move only within their stratum, and to swap two of one kind changes nothing. If at most
    `n_resamples` other orders differ, each comes once. The last two options size the batches.
    """
    n = len(kinds)
    strata = strata or Design.one_group(n)
    yield np.arange(n)[None]
    alike = [Design.of(kinds[own].tolist()) for own in strata.members]
    if (n_others := _count(alike, n_resamples + 1) - 1) > n_resamples:
        for count in batch_sizes(n_resamples, values_each, least):
            yield _random_orders(count, strata, rng)
        return
    slots = [own[kind.order] for own, kind in zip(strata.members, alike, strict=True)]
    ways = (_deals(own.tolist(), k.sizes.tolist()) for own, k in zip(slots, alike, strict=True))
    others = itertools.islice(itertools.product(*ways), 1, None)
    for count in batch_sizes(n_others, values_each, least):
        places = np.array([sum(deals, ()) for deals in itertools.islice(others, count)])
        yield np.concatenate(slots)[np.argsort(places, axis=1)]


def _count(alike: Sequence[Design], most: int) -> int:
    """Count the orders that differ, until there are more than `most`."""
    count = 1
    for kinds in alike:
        for size, end in zip(kinds.sizes.tolist(), kinds.bounds[1:].tolist(), strict=True):
            if (count := count * math.comb(end, size)) > most:
                return count
    return count


def _deals(places: list[int], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    """Deal places out into hands of these sizes in every way, and first as they come."""
    if not sizes[1:]:
        yield (*places,)
        return
    for hand in itertools.combinations(places, sizes[0]):
        for rest in _deals([place for place in places if place not in hand], sizes[1:]):
            yield hand + rest


def _random_orders(count: int, strata: Design, rng: np.random.Generator) -> Ints:
    orders = np.tile(np.arange(strata.n_samples), (count, 1))
    if strata.n_groups == 1:
        return rng.permuted(orders, axis=1, out=orders)
    orders[:, strata.order] = np.argsort(strata.codes + rng.random(orders.shape), axis=1)
    return orders
