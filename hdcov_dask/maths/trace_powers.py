"""Estimators of tr(Sigma^k) that are exactly unbiased under normality.

To order 4 they are equations (2) to (5) of Fisher (2012). Orders 5 and 6 solve the same problem,
the inversion of Wick's formula for a Wishart matrix; those of Qian et al. (2020) are their
leading terms in n.

From order 2 on, an estimator is unchanged when one constant is added to all n eigenvalues of S.
With their mean taken out, the terms in tr(S) vanish, and with them the cancellation that leaves
no digit of the printed formulas when p is far above n.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from hdcov_dask.core.types import Floats

MAX_ORDER = 6

# The weight of the product of tr(S^j) over the parts j of k is n^(k-1) times a polynomial in n
# (highest power first), over the product of n + shift.
_NUMERATORS: dict[int, dict[tuple[int, ...], tuple[int, ...]]] = {
    2: {(2,): (1, 0)},
    3: {(3,): (1, 0, 0)},
    4: {(4,): (1, 1, 2, 0, 0), (2, 2): (-2, -3, 6, 0)},
    5: {(5,): (1, 1, 10, 0, 0, 0), (3, 2): (-5, -10, 20, 0, 0)},
    6: {
        (6,): (1, 4, 33, 94, 36, 88, -64, 0),
        (4, 2): (-6, -33, -57, -96, 384, 840, -960),
        (3, 3): (-3, -18, -7, 104, -284, -400, 640),
        (2, 2, 2): (7, 45, -20, -342, -164, 480),
    },
}
_SHIFTS = {
    2: (-1, 2),
    3: (-2, -1, 2, 4),
    4: (-3, -2, -1, 1, 2, 4, 6),
    5: (-4, -3, -2, -1, 1, 2, 4, 6, 8),
    6: (-5, -4, -3, -2, -1, 1, 2, 3, 4, 6, 8, 10),
}


def trace_power(eigenvalues: Floats, k: int) -> Floats:
    """Estimate tr(Sigma^k) from the n >= k eigenvalues of S. Leading axes are a batch.

    n is the degrees of freedom of S, so for p < n the eigenvalues include n - p zeros.
    """
    if k == 1:
        return np.asarray(eigenvalues.sum(axis=-1))
    n = eigenvalues.shape[-1]
    deviations = eigenvalues - eigenvalues.mean(axis=-1, keepdims=True)
    terms = (
        _weight(k, parts, n) * math.prod((deviations**j).sum(axis=-1) for j in parts)
        for parts in _NUMERATORS[k]
    )
    return np.asarray(sum(terms))


def _weight(k: int, parts: tuple[int, ...], n: int) -> float:
    """Evaluate a weight in integers, so that it is rounded once."""
    coefficients = reversed(_NUMERATORS[k][parts])
    numerator: int = sum(value * n**power for power, value in enumerate(coefficients, k - 1))
    return numerator / math.prod(n + shift for shift in _SHIFTS[k])


@dataclass(frozen=True)
class Contrast:
    """The mean over the eigenvalues of (lambda^inner - 1)^outer: Fisher (2012), equation (10).

    Expanded, it is a weighted sum of the a_k = tr(Sigma^k) / p.
    """

    inner: int
    outer: int
    variance: tuple[int, ...]
    """Of n times its estimate, under the null: a polynomial in c = p / n, lowest power first."""

    @property
    def order(self) -> int:
        """The highest power of Sigma."""
        return self.inner * self.outer

    @property
    def weights(self) -> Floats:
        """The weights of a_0 = 1, a_1, ..., a_order."""
        weights = np.zeros(self.order + 1)
        weights[:: self.inner] = polynomial.polypow([-1, 1], self.outer)
        return weights

    def null_error(self, n: float, p: float) -> float:
        """Return the standard error of the estimate when Sigma = I."""
        return math.sqrt(polynomial.polyval(p / n, self.variance)) / n

    def kurtosis_shift(self, n: int, p: int) -> float:
        """Return the statistic's null mean per unit of excess kurtosis: Qian et al., lemma 2."""
        bias = sum(weight * math.comb(k, 2) for k, weight in enumerate(self.weights)) / n
        return float(bias / self.null_error(n, p))


SRIVASTAVA = Contrast(1, 2, (4,))
"""T_S: Fisher (2012), equation (9)."""
FISHER_T1 = Contrast(1, 4, (0, 0, 8))
"""T_1: equation (11)."""
FISHER_T2 = Contrast(2, 2, (8 * 8, 8 * 12, 8))
"""T_2: equation (12)."""
QIAN = Contrast(3, 2, (12 * 27, 12 * 162, 12 * 150, 12 * 30, 12))
"""T: Qian et al. (2020), section 3."""
