"""The number of strong spikes, by the rule of Aoshima and Yata.

An eigenvalue is a strong spike when its square is a lasting share of Psi, the sum of its own
square and those of all smaller eigenvalues.
"""

from typing import NamedTuple

import numpy as np

from hdcov_dask.core.types import Floats
from hdcov_dask.maths.components import cross_data_values


class Spikes(NamedTuple):
    """The count, and for each eigenvalue up to the first that fails, what decided it."""

    n_spikes: int
    shares: Floats
    thresholds: Floats


def most_spikes(n_samples: int) -> int:
    """Return the largest count that leaves one cross-data eigenvalue for the rest."""
    return n_samples // 2 - 2


def find_spikes(gram: Floats) -> Spikes:
    """Count the leading cross-data eigenvalues whose share of Psi reaches its threshold."""
    n = len(gram)
    squares = cross_data_values(gram / (gram.trace() or 1.0)) ** 2
    tails = np.cumsum(squares[::-1])[::-1]
    shares = np.divide(squares, tails, out=np.zeros_like(tails), where=tails > 0)
    # The rule stops at (Psi_{j+1} / Psi_j) (1 + j kappa) > 1, and that ratio is 1 - share.
    margins = np.arange(1, len(shares) + 1) * np.sqrt(np.log(n) / n)
    thresholds = margins / (1 + margins)
    count = int(np.cumprod(shares >= thresholds)[: most_spikes(n)].sum())
    return Spikes(count, shares[: count + 1], thresholds[: count + 1])
