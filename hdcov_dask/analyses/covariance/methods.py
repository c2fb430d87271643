"""The methods for identity and sphericity: each one's statistic, null law and range."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdcov_dask.analyses.covariance.pooling import require_order
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.maths import statistics
from hdcov_dask.maths.nulls import (
    PValue,
    batch_sizes,
    chi_square_tail,
    draw_grams,
    normal_tail,
    resampled_tail,
)
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.maths.trace_powers import FISHER_T1, FISHER_T2, QIAN, SRIVASTAVA, Contrast


@dataclass(frozen=True)
class Method:
    """A statistic that is standard normal under the null, in the limit."""

    statistic: Callable[[Scatter], Statistic]
    contrast: Contrast = SRIVASTAVA
    """What it estimates."""
    assumes_normality: bool = True

    def check(self, scatter: Scatter, *, name: str, asymptotic: bool) -> None:
        """Refuse, or warn of, sizes outside the method's range."""
        require_order(scatter, self.contrast.order, need=f"The {name} test")

    def null_mean(self, scatter: Scatter, kurtosis: float) -> float:
        """Return how far an excess kurtosis moves the statistic under the null."""
        return kurtosis * self.contrast.kurtosis_shift(scatter.dof, scatter.n_features)

    def tail(self, scatter: Scatter, value: float) -> PValue:
        """Return the asymptotic p-value."""
        return normal_tail(value)

    def doubt_normality(self, scatter: Scatter, value: float, kurtosis: float, name: str) -> None:
        """Warn if the data's own kurtosis would move the p-value across 0.05."""
        plain = self.tail(scatter, value).value
        corrected = self.tail(scatter, value - self.null_mean(scatter, kurtosis)).value
        if (plain <= 0.05) != (corrected <= 0.05):
            warn(
                f"The {name} test assumes normality, but the features' excess kurtosis is "
                f"about {kurtosis:.2g}. Allowing for it moves the asymptotic p-value from "
                f'{plain:.2g} to {corrected:.2g}: pass kurtosis="estimate", or use method="ecdm".'
            )

    def simulated_tail(
        self, scatter: Scatter, value: float, n_resamples: int, rng: np.random.Generator
    ) -> PValue:
        """Return the p-value among Gaussian samples of the same size and groups, with Sigma = I."""
        design, p = scatter.design, scatter.n_features
        n_as_large = 0
        for count in batch_sizes(n_resamples, design.n_samples**2):
            null = Scatter(draw_grams(rng, count, design.n_samples, p), design, p)
            n_as_large += int((self.statistic(null).value >= value).sum())
        return resampled_tail(n_as_large, n_resamples)


class _LikelihoodRatio(Method):
    """Srivastava's Q2, which is chi-square when p is far above n."""

    def check(self, scatter: Scatter, *, name: str, asymptotic: bool) -> None:
        n, p = scatter.dof, scatter.n_features
        if p <= n:
            raise InputError(
                f"The {name} test needs more features than its {n} degrees of freedom, got {p}: "
                'use method="srivastava".'
            )
        # The statistic's null mean is too high by about n^3 / (36 p^2) standard deviations.
        n_samples = scatter.design.n_samples
        enough = math.ceil(n * max(5, math.sqrt(n / 3)))
        if asymptotic and p < enough:
            warn(
                f"The {name} test rejects too readily with fewer than {enough:,} features for "
                f'{n_samples:,} samples, and there are {p:,}: use method="srivastava" '
                'or calibration="monte_carlo".'
            )

    def null_mean(self, scatter: Scatter, kurtosis: float) -> float:
        # For large p, Q2 less its degrees of freedom is n times T_S.
        return scatter.dof * super().null_mean(scatter, kurtosis)

    def tail(self, scatter: Scatter, value: float) -> PValue:
        return chi_square_tail(max(value, 0), scatter.dof * (scatter.dof + 1) / 2)


def _of_contrast(contrast: Contrast) -> Method:
    return Method(partial(statistics.contrast_identity, contrast=contrast), contrast)


METHODS: Mapping[str, Mapping[str, Method]] = {
    "identity": {
        "ecdm": Method(statistics.ecdm_identity, assumes_normality=False),
        "chen": Method(statistics.chen_identity, assumes_normality=False),
        "srivastava": _of_contrast(SRIVASTAVA),
        "ledoit_wolf": Method(statistics.ledoit_wolf_identity),
        "fisher_t1": _of_contrast(FISHER_T1),
        "fisher_t2": _of_contrast(FISHER_T2),
        "qian": _of_contrast(QIAN),
        "srivastava_lrt": _LikelihoodRatio(statistics.likelihood_ratio_identity),
    },
    "sphericity": {
        "ecdm": Method(statistics.ecdm_sphericity, assumes_normality=False),
        "chen": Method(statistics.chen_sphericity, assumes_normality=False),
        "srivastava": Method(statistics.srivastava_sphericity),
    },
}
