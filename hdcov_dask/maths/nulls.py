"""Upper-tail probabilities, with logarithms that outlive their underflow, and null draws."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from hdcov_dask.core.types import Floats


class PValue(NamedTuple):
    """A p-value and its logarithm to base 10."""

    value: float
    log10: float


def normal_tail(z: float) -> PValue:
    """Return P(Z > z) for a standard normal Z."""
    log = max(float(special.log_ndtr(-z)), -sys.float_info.max)
    return PValue(float(special.ndtr(-z)), log / math.log(10))


def chi_square_tail(statistic: float, dof: float) -> PValue:
    """Return P(X > statistic) for a chi-square variable X."""
    tail = float(special.chdtrc(dof, statistic))
    if tail > 1e-300:
        return PValue(tail, math.log10(tail))
    # This far out, two levels of the incomplete gamma function's continued fraction suffice.
    a, x = dof / 2, statistic / 2
    fraction = x - a + 1 + (a - 1) / (x - a + 3)
    log = a * math.log(x) - x - math.lgamma(a) - math.log(fraction)
    return PValue(tail, log / math.log(10))


class ChiSquare(NamedTuple):
    """The chi-square law, moved and scaled, that has these cumulants. They may be a batch."""

    mean: Floats | float
    variance: Floats | float
    third: Floats | float

    @property
    def dof(self) -> Floats:
        """The degrees of freedom that give its skewness."""
        return np.asarray(8 * self.variance / (self.third / self.variance) ** 2)

    def plain(self, value: Floats | float) -> Floats:
        """Return where `value` lies in the plain chi-square law on `dof`."""
        deviation = (value - self.mean) / np.sqrt(self.variance)
        return np.asarray(np.maximum(self.dof + deviation * np.sqrt(2 * self.dof), 0))

    def above(self, value: Floats | float) -> Floats:
        """Return P(X > value)."""
        return np.asarray(special.chdtrc(self.dof, self.plain(value)))

    def tail(self, value: float) -> PValue:
        """Return the same with its logarithm, for one law."""
        return chi_square_tail(float(self.plain(value)), float(self.dof))

    def critical_value(self, alpha: float) -> float:
        """Return the value that is exceeded with probability `alpha`, for one law."""
        deviation = (special.chdtri(self.dof, alpha) - self.dof) / np.sqrt(2 * self.dof)
        return float(self.mean + deviation * np.sqrt(self.variance))


def resampled_tail(n_as_large: int, n_resamples: int) -> PValue:
    """Return the Monte Carlo p-value, in which the observed statistic counts as one draw."""
    tail = (n_as_large + 1) / (n_resamples + 1)
    return PValue(tail, math.log10(tail))


_BATCH_VALUES = 2**18


def draw_grams(rng: np.random.Generator, count: int, n_samples: int, n_features: int) -> Floats:
    """Draw `count` matrices X X', for X of N x p standard normals, by Bartlett's decomposition.

    The factor is triangular, and for p < N it has only p columns.
    """
    columns = np.arange(min(n_samples, n_features))
    factor = np.tril(rng.standard_normal((count, n_samples, len(columns))))
    squares = rng.chisquare(float(n_features) - columns, size=(count, len(columns)))
    factor[:, columns, columns] = np.sqrt(squares)
    return factor @ factor.mT


def batch_sizes(count: int, values_each: int, least: int = 1) -> Iterator[int]:
    """Split `count` draws into batches of a few megabytes, or of `least` if that is larger."""
    size = max(least, _BATCH_VALUES // values_each)
    for start in range(0, count, size):
        yield min(size, count - start)


def draws_to_multiply(n: int, rows_each: int) -> int:
    """Return how many draws make it worth reading an N x N matrix, and take less room than it."""
    return max(1, min(n // 2, 512) // rows_each)
