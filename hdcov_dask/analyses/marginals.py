"""What the features' own variances and fourth cumulants say about the tests' assumptions."""

import math

from scipy import special

from hdcov_dask.analyses.pooling import pooled_scatter
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.summary import Summary, find_term, require_term
from hdcov_dask.summary.terms import MOMENTS


def estimate_kurtosis(summary: Summary, design: Design) -> float:
    """Return the features' mean fourth cumulant over the square of their mean variance."""
    _, _, cumulants = require_term(summary, MOMENTS, design, need='kurtosis="estimate"').sums
    variance = pooled_scatter(summary, design).trace / summary.n_features
    return float(cumulants / summary.n_features / variance**2)


def evident_kurtosis(summary: Summary, design: Design) -> float:
    """Return the same if the summary holds it and it is beyond chance, and otherwise zero."""
    if find_term(summary, MOMENTS, design) is None:
        return 0.0
    estimate = estimate_kurtosis(summary, design)
    normal_error = math.sqrt(24 / (summary.n_features * (design.sizes - 3).sum()))
    return estimate if abs(estimate) > 4 * normal_error else 0.0


def refuse_standardized(summary: Summary, design: Design, *, need: str) -> None:
    """Refuse features that were divided by their sample standard deviation, here or before."""
    if summary.audit.standardized:
        cause = "they were read with standardize=True"
    elif _variances_agree(summary, design) or _variances_agree(
        summary, Design.one_group(design.n_samples)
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
