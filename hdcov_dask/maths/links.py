"""Which of several known variables goes with which of several scores of the samples.

Each pair has the share of the score that the variable explains. The p-value of an F test puts
variables of any size on one scale, but is not trusted. Its smallest value over all pairs is found
anew for each permutation of the scores, and each pair is set against those (Westfall and Young).

The test is of the scores' ranks. Otherwise an outlier that a permutation gives a rare label would
fit perfectly, and so often that no true link could stand out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.shuffles import shuffles


class Variable(NamedTuple):
    """The samples that have a value, what is allowed for in them, and the basis that it adds."""

    rows: Ints
    rest: Projector
    basis: Floats

    @property
    def df(self) -> int:
        return int(self.basis.shape[1])

    def shares(self, scores: Floats) -> Floats:
        """Return R^2 given the rest, for scores along the last axis."""
        own = scores[..., self.rows].reshape(-1, len(self.rows))
        whole = np.vecdot(own, own)
        left = whole - np.square(own @ self.rest.basis).sum(axis=1)
        explained = np.square(own @ self.basis).sum(axis=1)
        shares = explained / np.where(left > 1e-10 * whole, left, np.inf)
        return np.asarray(np.minimum(shares, 1)).reshape(scores.shape[:-1])

    def tail(self, shares: Floats) -> Floats:
        """Return the p-value of the F test."""
        return special.betainc((self.rest.dof - self.df) / 2, self.df / 2, 1 - shares)


def find_links(
    scores: Floats,
    variables: Sequence[Variable],
    strata: Design | None,
    n_resamples: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return each variable's (rows) adjusted R^2 and family-wise p-value for k x N scores."""
    ranks = np.array([*map(_ranks, scores)])
    batches = shuffles(
        np.arange(scores.shape[1]), n_resamples, rng, strata=strata, values_each=scores.size
    )
    least = np.concatenate(
        [
            np.min([own.tail(own.shares(moved).max(axis=0)) for own in variables], axis=0)
            for moved in (ranks[:, orders] for orders in batches)
        ]
    )
    adjusted, pvalues = [], []
    for own in variables:
        adjusted.append(1 - (1 - own.shares(scores)) * own.rest.dof / (own.rest.dof - own.df))
        lowered = own.tail(np.maximum(own.shares(ranks) - 1e-9, 0))  # or rounding would break ties
        pvalues.append(np.mean(least <= lowered[:, None], axis=1))
    return np.array(adjusted), np.array(pvalues)


def _ranks(values: Floats) -> Floats:
    """Rank values. Those that are tied share their mean rank."""
    _, kinds, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[kinds])
