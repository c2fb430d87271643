"""The power of the tests that estimate a contrast, for Gaussian data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.signal import convolve2d

from hdcov_dask.core.types import Floats
from hdcov_dask.maths.nulls import ChiSquare
from hdcov_dask.maths.trace_powers import Contrast

_NORMAL_QUANTILES = special.ndtri((np.arange(400) + 0.5) / 400)


@dataclass(frozen=True, eq=False)
class Alternative:
    """A covariance matrix as one test sees it."""

    contrast: Contrast
    n_features: int
    effect: float
    """The true value of the contrast."""
    variance: Floats
    """Of n times its estimate: the coefficients of 1/c, 1, c, c^2, ..., where c = p / n."""

    @classmethod
    def of(
        cls, eigenvalues: Floats, n_features: int, contrast: Contrast, *, scale_free: bool
    ) -> "Alternative":
        """Describe the spectrum that has these eigenvalues, and ones for the other features.

        A `scale_free` test estimates a_2 / a_1^2 - 1, and takes the contrast of order 2.
        """
        values = np.append(eigenvalues, 1.0)
        shares = np.append(np.ones_like(eigenvalues), n_features - len(eigenvalues)) / n_features
        values, shares = values[shares > 0], shares[shares > 0]
        if scale_free:
            values /= shares @ values
        moments = np.array([shares @ values**k for k in range(2 * contrast.order + 1)])
        gradient = np.array([-2 * moments[2], 1]) if scale_free else contrast.weights[1:]
        effect = shares @ (values**contrast.inner - 1) ** contrast.outer
        # Each coefficient is a variance, but near the identity some are zero to rounding.
        variance = np.maximum(gradient @ covariances(moments) @ gradient, 0)
        return cls(contrast, n_features, effect, variance)

    def calibrated_power(self, n: int, alpha: float, null: ChiSquare) -> float:
        """Return the probability of rejection by a test of order 2 that has this null law.

        Given the effect that the samples happen to show, the rest of the estimate follows the
        null law, widened in step with tr(Sigma^2).
        """
        shown = self._shown_effects(n)
        widening = math.sqrt(self.variance[1] / 4) * (1 + shown) / (1 + self.effect)
        return float(null.above((null.critical_value(alpha) - shown) / widening).mean())

    def _shown_effects(self, n: int) -> Floats:
        """Return quantiles of that effect. For one spike it is a squared chi-square variable.

        So its sixth root is taken to be normal, as Wilson and Hilferty take the cube root.
        """
        error = math.sqrt(self.variance[0] / self.n_features / n)
        spread = min(error / (6 * self.effect), 0.5) if self.effect else 0.0
        shown = np.maximum(1 - spread**2 + spread * _NORMAL_QUANTILES, 0) ** 6
        return np.asarray(self.effect * shown / shown.mean())

    def power(self, n: int, alpha: float) -> float:
        """Return the same in the normal limit, for any order, on `n` degrees of freedom."""
        c = self.n_features / n
        error = math.sqrt(self.variance @ c ** np.arange(-1.0, len(self.variance) - 1)) / n
        threshold = -special.ndtri(alpha) * self.contrast.null_error(n, self.n_features)
        return float(special.ndtr((self.effect - threshold) / error))


def covariances(moments: Floats) -> Floats:
    """Return Omega of Qian et al. (2020), lemma 1, from a_0, ..., a_2k, as a polynomial in c.

    Omega is the limiting covariance of n times the estimates of a_1, ..., a_k. Entry
    [m - 1, i - 1, j - 1] is the coefficient of c^(m-2) in Omega_ij: 2 i j / m times that of
    x^i y^j in F^m, where F is the sum of a_(r+s) x^r y^s over r, s >= 1. This equals J phi J' of
    their appendix, but has no negative terms to cancel when c is large.
    """
    size = len(moments) // 2 + 1
    powers = np.arange(size)
    orders = np.outer(powers, powers)
    series = moments[powers[:, None] + powers] * (orders > 0)
    terms, product = [], series
    for m in range(1, size):
        terms.append(2 / m * orders * product)
        product = convolve2d(product, series)[:size, :size]
    return np.array(terms)[:, 1:, 1:]
