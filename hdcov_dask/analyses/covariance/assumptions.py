"""What the features' own moments say about the assumptions of the covariance tests."""

import math

import numpy as np
from scipy import special

from hdcov_dask.analyses.covariance.methods import Method
from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.summary import Summary, find_term, require_term
from hdcov_dask.summary.terms import MOMENTS

_NEARLY_NORMAL = 0.5
"""The excess kurtosis up to which T1, T2 and T stay near their level."""


def estimate_kurtosis(summary: Summary, design: Design, *, need: str) -> float:
    """Return the features' mean fourth cumulant over the square of their mean variance."""
    _, _, cumulants = require_term(summary, MOMENTS, design, need=need).sums
    variance = pooled_scatter(summary, design).trace / summary.n_features
    return float(cumulants / summary.n_features / variance**2)


def default_kurtosis(summary: Summary, design: Design, *, name: str) -> float | None:
    """Return the same, or warn that the summary does not allow it."""
    try:
        return estimate_kurtosis(summary, design, need="Estimating their kurtosis")
    except InputError as lack:
        warn(
            f"The {name} test rejects too often if the features are skewed or heavy-tailed. {lack} "
            'Or use method="u_statistic", or pass kurtosis=0 if the data is Gaussian.'
        )
        return None


def _evident_kurtosis(summary: Summary, design: Design) -> float:
    """Return the estimate if Gaussian features of such variances would not give it, or else 0."""
    if (term := find_term(summary, MOMENTS, design)) is None:
        return 0.0
    n, p = design.dof, summary.n_features
    estimate = estimate_kurtosis(summary, design, need="")
    with np.errstate(all="ignore"):
        fourth_powers = term.sums[1] / p / (pooled_scatter(summary, design).trace / p) ** 4
    spread = np.fmax(fourth_powers * n**3 / ((n + 2) * (n + 4) * (n + 6)), 1)
    normal_error = math.sqrt(24 * spread / (p * max(1, n - 2 * design.n_groups)))
    return estimate if abs(estimate) > 4 * normal_error else 0.0


def doubt_no_kurtosis(
    summary: Summary,
    design: Design,
    method: Method,
    statistic: Statistic,
    *,
    name: str,
    chi_square: bool,
) -> None:
    """Warn if the kurtosis that a test was told to ignore would move its p-value across 0.05."""
    scatter, kurtosis = pooled_scatter(summary, design), _evident_kurtosis(summary, design)
    plain, corrected = (
        method.pvalue(scatter, statistic, assumed, chi_square=chi_square).value
        for assumed in (0, kurtosis)
    )
    if (plain <= 0.05) != (corrected <= 0.05):
        warn(
            f"The {name} test assumes normality, but the features' excess kurtosis is about "
            f"{kurtosis:.2g}. Allowing for it moves the p-value from {plain:.2g} to "
            f'{corrected:.2g}: pass kurtosis="estimate", or use method="ecdm".'
        )


def doubt_high_powers(summary: Summary, design: Design, *, name: str) -> None:
    """Warn of tails that change the width of a null of which only the mean is corrected."""
    if abs(kurtosis := _evident_kurtosis(summary, design)) > _NEARLY_NORMAL:
        warn(
            f"The features' excess kurtosis is about {kurtosis:.2g}, at which the {name} test "
            f"rejects too {'often' if kurtosis > 0 else 'rarely'} even when it is corrected for "
            'that: use method="u_statistic" or "ecdm".'
        )


def doubt_extreme_tails(summary: Summary, design: Design, result: TestResult) -> None:
    """Warn of a rejection that a few extreme values may explain.

    A kurtosis K adds K^2 / (2p) to the null variance of the tests that compare the features'
    variances, in rare large jumps that no law of three cumulants describes.
    """
    kurtosis = _evident_kurtosis(summary, design)
    added = kurtosis**2 / (2 * summary.n_features)
    if added > 0.25 and result.pvalue <= 0.05 and result.statistic < 10 * math.sqrt(1 + added):
        warn(
            f"The features' excess kurtosis is about {kurtosis:,.0f}, too much for "
            f"{summary.n_features:,} features: a few extreme values may have made the "
            f"{result.hypothesis} test reject. Transform the data, as by a logarithm, or use "
            "hd.diagonal_test."
        )


def doubt_equal_noise(summary: Summary, design: Design, statistic: Statistic, *, name: str) -> None:
    """Warn if most of a departure lies in samples' lengths that differ beyond chance.

    The methods that assume normality take those for a departure; the U-statistic leaves them out.
    """
    if (term := find_term(summary, MOMENTS, design)) is None:
        return
    scatter, cumulants = pooled_scatter(summary, design), term.sums[2]
    n, shares = design.dof, design.projector.shares
    expected = scatter.u_statistic + cumulants * (shares @ shares) / (n * (n + 2))
    by_chance = (2 * scatter.u_statistic + cumulants) / scatter.trace**2
    if (
        statistic.trace_of_square - expected > statistic.delta / 2
        and scatter.levels.var(ddof=1) > by_chance * special.chdtri(n, 1e-4) / n
    ):
        warn(
            f"Some samples are noisier than others, which the {name} test takes for a departure "
            'from the hypothesis: use method="u_statistic" or "ecdm", which allow for it.'
        )


def refuse_standardized(summary: Summary, design: Design, *, need: str) -> None:
    """Refuse features that were divided by their sample standard deviation, here or before."""
    if summary.audit.standardized:
        cause = "they were read with standardize=True"
    elif any(
        _variances_agree(summary, own)
        for own in (design, design.without_covariates(), Design.one_group(design.n_samples))
    ):
        cause = "their sample variances agree far more closely than chance allows"
    else:
        return
    raise InputError(
        f"{need} is not valid for standardized features, and {cause}. Use the unscaled data, "
        "or hd.diagonal_test, which asks whether the features are uncorrelated."
    )


def _variances_agree(summary: Summary, design: Design) -> bool:
    """Tell whether the sample variances spread much less than those of one distribution."""
    term = find_term(summary, MOMENTS, design)
    p = summary.n_features - summary.audit.n_constant
    if term is None or p < 10:  # a few features of whole numbers can tie by chance
        return False
    scatter = pooled_scatter(summary, design)
    squares, _, cumulants = term.sums
    equal = scatter.trace**2 / p
    by_chance = 2 * equal / scatter.dof + cumulants / design.n_samples
    spread = max(squares - equal, 0)
    return bool(spread < by_chance / 10 and special.chdtr(p - 1, p * spread / by_chance) < 1e-9)
