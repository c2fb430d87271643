"""The methods of the covariance tests: each one's statistic, null laws and range."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdcov_dask.analyses.components.spikes import refuse_halves
from hdcov_dask.analyses.covariance.pooling import require_order
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import calibration, statistics
from hdcov_dask.maths.nulls import (
    ChiSquare,
    PValue,
    batch_sizes,
    chi_square_tail,
    draw_grams,
    normal_tail,
    resampled_tail,
)
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.maths.trace_powers import (
    FISHER_T1,
    FISHER_T2,
    MAX_ORDER,
    QIAN,
    SRIVASTAVA,
    Contrast,
)

CALIBRATIONS = ("chi_square", "asymptotic")
"""Those that need no draws."""


def default_method(method: str | None, covariates: str | None) -> str:
    """Return the method that was asked for, or the default for this design."""
    if method == "ecdm":
        refuse_halves(method, covariates)
    return ("ecdm" if covariates is None else "u_statistic") if method is None else method


@dataclass(frozen=True)
class Method:
    """A statistic of identity or sphericity, which in the limit is standard normal."""

    statistic: Callable[[Scatter], Statistic]
    law: Callable[[Design], ChiSquare] | None = None
    """The chi-square law of a statistic that does not assume normality."""
    known_scale: bool = False
    contrast: Contrast = SRIVASTAVA
    """What it estimates."""

    @property
    def assumes_normality(self) -> bool:
        return self.law is None

    def calibration(self, asked: str) -> str:
        """Return the calibration that is used. The higher powers have no chi-square law."""
        return "asymptotic" if asked == "chi_square" and self.contrast.order > 2 else asked

    def gaussian_law(self, design: Design) -> ChiSquare:
        """Return the chi-square law for Gaussian data and a large p."""
        return self.law(design) if self.law else calibration.wishart_law(design, 0)

    def null(self, scatter: Scatter, kurtosis: Floats | float) -> ChiSquare:
        """Return the chi-square law for this data."""
        if self.law:
            return calibration.pair_null(self.law, scatter, known_scale=self.known_scale)
        law = calibration.wishart_law(scatter.design, kurtosis)
        return calibration.with_features(law, scatter.n_features)

    def check(self, scatter: Scatter, *, name: str, simulated: bool) -> None:
        """Refuse, or warn of, sizes outside the method's range."""
        require_order(scatter, self.contrast.order, need=f"The {name} test")
        if scatter.dof == self.contrast.order == MAX_ORDER and not simulated:
            warn(
                f"The {name} test rejects too often with so few samples, even on Gaussian data: "
                'use method="u_statistic" or calibration="monte_carlo".'
            )

    def null_mean(self, scatter: Scatter, kurtosis: float) -> float:
        """Return how far an excess kurtosis moves the statistic under the null."""
        return kurtosis * self.contrast.kurtosis_shift(scatter.dof, scatter.n_features)

    def tail(self, scatter: Scatter, value: float) -> PValue:
        """Return the asymptotic p-value."""
        return normal_tail(value)

    def pvalue(
        self, scatter: Scatter, statistic: Statistic, kurtosis: float, *, chi_square: bool
    ) -> PValue:
        """Return the p-value by the chi-square law, or else the asymptotic one."""
        if chi_square:
            return self.null(scatter, kurtosis).tail(float(statistic.excess))
        return self.tail(scatter, float(statistic.value) - self.null_mean(scatter, kurtosis))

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

    def check(self, scatter: Scatter, *, name: str, simulated: bool) -> None:
        n, p = scatter.dof, scatter.n_features
        if p <= n:
            raise InputError(
                f"The {name} test needs more features than its {n} degrees of freedom, got {p}: "
                'use method="srivastava".'
            )
        # The statistic's null mean is too high by about n^3 / (36 p^2) standard deviations.
        n_samples = scatter.design.n_samples
        enough = math.ceil(n * max(5, math.sqrt(n / 3)))
        if not simulated and p < enough:
            warn(
                f"The {name} test rejects too readily with fewer than {enough:,} features for "
                f'{n_samples:,} samples, and there are {p:,}: use method="srivastava" '
                'or calibration="monte_carlo".'
            )

    def null(self, scatter: Scatter, kurtosis: Floats | float) -> ChiSquare:
        return calibration.wishart_law(scatter.design, kurtosis, with_trace=True)

    def null_mean(self, scatter: Scatter, kurtosis: float) -> float:
        # For large p, Q2 less its degrees of freedom is n times T_S.
        return scatter.dof * super().null_mean(scatter, kurtosis)

    def tail(self, scatter: Scatter, value: float) -> PValue:
        return chi_square_tail(max(value, 0), scatter.dof * (scatter.dof + 1) / 2)


def _of_contrast(contrast: Contrast) -> Method:
    return Method(partial(statistics.contrast_identity, contrast=contrast), contrast=contrast)


METHODS: Mapping[str, Mapping[str, Method]] = {
    "identity": {
        "ecdm": Method(statistics.ecdm_identity, calibration.ecdm_law, known_scale=True),
        "chen": Method(statistics.chen_identity, calibration.u_law, known_scale=True),
        "u_statistic": Method(statistics.u_identity, calibration.u_law, known_scale=True),
        "srivastava": _of_contrast(SRIVASTAVA),
        "ledoit_wolf": Method(statistics.ledoit_wolf_identity),
        "fisher_t1": _of_contrast(FISHER_T1),
        "fisher_t2": _of_contrast(FISHER_T2),
        "qian": _of_contrast(QIAN),
        "srivastava_lrt": _LikelihoodRatio(statistics.likelihood_ratio_identity),
    },
    "sphericity": {
        "ecdm": Method(statistics.ecdm_sphericity, calibration.ecdm_law),
        "chen": Method(statistics.chen_sphericity, calibration.u_law),
        "u_statistic": Method(statistics.u_sphericity, calibration.u_law),
        "srivastava": Method(statistics.srivastava_sphericity),
    },
}


def _ecdm_diagonal(scatter: Scatter, sums: Floats) -> tuple[Statistic, ChiSquare]:
    return statistics.ecdm_scales(scatter, *sums), calibration.pair_null(
        calibration.ecdm_law, scatter
    )


def _u_diagonal(scatter: Scatter, sums: Floats) -> tuple[Statistic, ChiSquare]:
    return statistics.u_scales(scatter, *sums), calibration.pair_null(calibration.u_law, scatter)


def _srivastava_diagonal(scatter: Scatter, sums: Floats) -> tuple[Statistic, ChiSquare]:
    """Its kurtosis weighs each feature by its squared variance, as the statistic does."""
    squares, fourth_powers, cumulants = sums
    statistic = statistics.srivastava_diagonal(scatter, squares, fourth_powers)
    n, shares = scatter.dof, scatter.projector.shares
    unbiased = (n * squares - cumulants * (shares @ shares) / n) / (n + 2)
    law = calibration.wishart_law(scatter.design, cumulants / np.maximum(unbiased, 1e-12 * squares))
    return statistic, calibration.with_features(calibration.centred(law), scatter.n_features)


DIAGONAL: Mapping[str, Callable[[Scatter, Floats], tuple[Statistic, ChiSquare]]] = {
    "ecdm": _ecdm_diagonal,
    "u_statistic": _u_diagonal,
    "srivastava": _srivastava_diagonal,
}
"""Each method's statistic and null law, given the sums of its term of the pass."""
