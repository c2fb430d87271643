"""Tests that the covariance is the identity, a multiple of it, diagonal or of another structure."""

import math
import sys
from collections.abc import Collection
from typing import Any, Literal, TypeAlias

import numpy as np

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.covariance import assumptions
from hdcov_dask.analyses.covariance.methods import CALIBRATIONS, DIAGONAL, METHODS, default_method
from hdcov_dask.analyses.covariance.pooling import make_result, pooled_scatter
from hdcov_dask.analyses.covariance.structured import structure_statistic
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.engine.compute.blocks import Blocks
from hdcov_dask.engine.compute.structures import Diagonal, Structure, checked_structures
from hdcov_dask.maths.nulls import ChiSquare, normal_tail
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.summary import Summary, require_term
from hdcov_dask.summary.terms import MOMENTS, U_SCALES

IDENTITY_METHODS = tuple(METHODS["identity"])
SPHERICITY_METHODS = tuple(METHODS["sphericity"])
DIAGONAL_METHODS = tuple(DIAGONAL)

Kurtosis: TypeAlias = float | Literal["estimate"] | None


def identity_test(
    data: Data,
    *,
    method: str | None = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    kurtosis: Kurtosis = None,
    calibration: str = "chi_square",
    n_resamples: int = 999,
    rng: Seed = None,
) -> TestResult:
    """Test that the features are uncorrelated and have variance 1: Sigma = I.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`. Standardized features are refused.
    method
        ``"ecdm"``, ``"chen"`` and ``"u_statistic"`` do not assume normality, and the last two do
        not depend on the order of the samples. The others assume it: ``"srivastava"`` and
        ``"ledoit_wolf"`` see many small departures, ``"fisher_t1"``, ``"fisher_t2"`` and
        ``"qian"`` a few large ones, and ``"srivastava_lrt"`` needs p far above N. The
        default is ``"ecdm"``, and with covariates, for which that has no form, ``"u_statistic"``.
    groups
        One label a sample, or the name of a sample coordinate. Groups have their own means and
        a common covariance.
    design, covariates
        A sample sheet, and a formula of what to remove first, as in `summarize`.
    sample_dim
        The dimension of the samples, as in `summarize`.
    kurtosis
        The features' excess kurtosis, which corrects the p-value of the methods that assume
        normality. By default it is estimated, with a warning if a summary does not allow that;
        ``"estimate"`` makes that an error. 0 gives the published tests.
    calibration
        How the p-value is found; the statistic is always the published one. ``"chi_square"`` is
        right from 6 samples, and ``"asymptotic"`` is the papers' limit. Fisher's and Qian's tests
        have no chi-square law and take that limit instead, as their result says.
        ``"monte_carlo"`` simulates the null, which with ``kurtosis=0`` is exact for Gaussian data.
    n_resamples, rng
        The number of simulated data sets, and a seed or generator for them.

    Returns
    -------
    TestResult
        Its estimate ``"delta"`` is of the squared Frobenius norm of Sigma - I.

    References
    ----------
    Ishii, Yata and Aoshima, "Tests for high-dimensional covariance structures under the non-
    strongly spiked eigenvalue model".

    Fisher (2012), "On testing for an identity covariance matrix when the dimensionality equals or
    exceeds the sample size".

    Qian, Tao, Li and Tian (2020), "Hypothesis testing for the identity of high-dimensional
    covariance matrices".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(size=(40, 2000))
    >>> hd.identity_test(x).pvalue < 0.05
    False
    >>> x[:, 0] *= 8
    >>> hd.identity_test(x, method="fisher_t2").pvalue < 0.05
    True
    """
    method = default_method(method, covariates)
    options = _checked("identity", method, kurtosis, calibration, n_resamples, rng)
    summary, model = collect(
        data,
        groups=groups,
        sample_dim=sample_dim,
        design=design,
        covariates=covariates,
        structures=(),
    )
    return run_test(summary, model, "identity", method, **options)


def sphericity_test(
    data: Data,
    *,
    method: str | None = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    kurtosis: Kurtosis = None,
    calibration: str = "chi_square",
    n_resamples: int = 999,
    rng: Seed = None,
) -> TestResult:
    """Test that the features are uncorrelated and have one unknown variance: Sigma = sigma I.

    Parameters
    ----------
    method
        ``"ecdm"``, ``"chen"``, ``"u_statistic"``, or ``"srivastava"``, which assumes normality. The
        default is as in `identity_test`.
    data, groups, design, covariates, sample_dim, kurtosis, calibration, n_resamples, rng
        As in `identity_test`.

    Returns
    -------
    TestResult
        Its estimate ``"delta"`` is of the squared Frobenius norm of Sigma - sigma I, where sigma
        is the mean variance.

    References
    ----------
    Yata, Aoshima and Nakayama (2018), "A test of sphericity for high-dimensional data and its
    application for detection of divergently spiked noise".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = 3 * np.random.default_rng(0).normal(size=(40, 2000))
    >>> hd.sphericity_test(x).pvalue < 0.05
    False
    >>> x[:, :1000] *= 2
    >>> hd.sphericity_test(x, calibration="monte_carlo", rng=0).pvalue
    0.001
    """
    method = default_method(method, covariates)
    options = _checked("sphericity", method, kurtosis, calibration, n_resamples, rng)
    summary, model = collect(
        data,
        groups=groups,
        sample_dim=sample_dim,
        design=design,
        covariates=covariates,
        structures=(),
    )
    return run_test(summary, model, "sphericity", method, **options)


def diagonal_test(
    data: Data,
    *,
    method: str | None = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    calibration: str = "chi_square",
) -> TestResult:
    """Test that the features are uncorrelated, whatever their variances.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary` made with the same `groups` and
        `covariates`. For ECDM the summary also needs ``structures=[Diagonal()]``.
    method
        ``"ecdm"``, the default; ``"u_statistic"``, that with covariates, which needs only the plain
        pass and does not depend on the order of the samples; or ``"srivastava"``, which assumes
        equally noisy samples.
    groups, design, covariates, sample_dim
        As in `identity_test`.
    calibration
        ``"chi_square"`` or ``"asymptotic"``, as in `identity_test`.

    Returns
    -------
    TestResult
        Its estimate ``"delta"`` is of the sum of squares of Sigma off its diagonal.

    References
    ----------
    Ishii, Yata and Aoshima, "Tests for high-dimensional covariance structures under the non-
    strongly spiked eigenvalue model".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(size=(40, 2000)) * np.linspace(1, 3, 2000)
    >>> hd.diagonal_test(x).pvalue < 0.05
    False
    >>> hd.diagonal_test(x + np.roll(x, 1, axis=1)).pvalue < 0.05
    True
    """
    method = default_method(method, covariates)
    check_choice("method", method, DIAGONAL_METHODS)
    check_choice("calibration", calibration, CALIBRATIONS)
    structures = structures_for([method])
    summary, model = collect(
        data,
        groups=groups,
        sample_dim=sample_dim,
        design=design,
        covariates=covariates,
        structures=structures,
    )
    return run_test(summary, model, "diagonal", method, calibration=calibration)


def structure_test(
    data: Data,
    structure: Structure,
    *,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    calibration: str = "chi_square",
) -> TestResult:
    """Test that the covariance matrix has a structure, by ECDM, without assuming normality.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary` made with this structure.
    structure
        `Diagonal`, `Intraclass`, `Blocks`, `Subspaces` or `Known`.
    groups, design, covariates, sample_dim, calibration
        As in `diagonal_test`. With covariates, U-statistics take the place of ECDM, for every
        structure but `Blocks`.

    Returns
    -------
    TestResult
        Its estimate ``"delta"`` is of the squared Frobenius distance of Sigma from the structure.

    References
    ----------
    Ishii, Yata and Aoshima, "Tests for high-dimensional covariance structures under the non-
    strongly spiked eigenvalue model".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> labels = np.repeat(["quiet", "loud"], 1000)
    >>> x = np.random.default_rng(0).normal(size=(40, 2000)) * np.repeat([1, 2], 1000)
    >>> hd.structure_test(x, hd.Blocks(labels)).pvalue < 0.05
    False
    >>> hd.structure_test(x, hd.Intraclass()).pvalue < 0.05
    True
    """
    options: dict[str, Any] = {"groups": groups, "design": design, "covariates": covariates}
    if isinstance(structure, Diagonal):
        return diagonal_test(data, sample_dim=sample_dim, calibration=calibration, **options)
    check_choice("calibration", calibration, CALIBRATIONS)
    (structure,) = checked_structures([structure])
    if isinstance(structure, Blocks) and covariates is not None:
        raise InputError(
            "The blocks test has no form with covariates: pass a factor as groups, or use "
            "hd.diagonal_test, which lets each feature have a variance of its own."
        )
    summary, model = collect(data, sample_dim=sample_dim, structures=[structure], **options)
    assumptions.refuse_standardized(summary, model, need=f"The {structure.hypothesis} test")
    statistic, null = structure_statistic(summary, model, structure)
    scatter, method = pooled_scatter(summary, model), default_method(None, covariates)
    result = _result(scatter, statistic, null, structure.hypothesis, method, calibration)
    assumptions.doubt_extreme_tails(summary, model, result)
    return result


def structures_for(methods: Collection[str]) -> list[Structure]:
    """Return what the pass must collect to test a diagonal covariance by these methods."""
    return [Diagonal()] if "ecdm" in methods else []


def run_test(
    summary: Summary,
    design: Design,
    hypothesis: str,
    name: str,
    *,
    kurtosis: Kurtosis = None,
    calibration: str = "chi_square",
    n_resamples: int = 999,
    rng: Seed = None,
) -> TestResult:
    """Test identity, sphericity or a diagonal covariance by the method of this name."""
    default_method(name, design.formula)
    if hypothesis == "diagonal":
        return _diagonal(summary, design, name, calibration)
    method, scatter = METHODS[hypothesis][name], pooled_scatter(summary, design)
    calibration = method.calibration(calibration)
    chi_square, simulated = calibration == "chi_square", calibration == "monte_carlo"
    assumptions.refuse_standardized(summary, design, need=f"The {hypothesis} test")
    method.check(scatter, name=name, simulated=simulated)
    used = _kurtosis(summary, design, kurtosis, name) if method.assumes_normality else None

    with np.errstate(over="ignore", invalid="ignore"):  # TestResult refuses what is not finite
        statistic = method.statistic(scatter)
    if simulated:
        value = float(statistic.value) - method.null_mean(scatter, used or 0)
        pvalue = method.simulated_tail(scatter, value, n_resamples, generator(rng))
    else:
        pvalue = method.pvalue(scatter, statistic, used or 0, chi_square=chi_square)
    result = make_result(
        scatter,
        statistic,
        hypothesis=hypothesis,
        method=name,
        pvalue=pvalue,
        calibration=calibration,
        **({} if used is None else {"kurtosis": used}),
    )
    if not method.assumes_normality:
        assumptions.doubt_extreme_tails(summary, design, result)
        return result
    if kurtosis == 0:
        assumptions.doubt_no_kurtosis(
            summary, design, method, statistic, name=name, chi_square=chi_square
        )
    elif method.contrast.order > 2:
        assumptions.doubt_high_powers(summary, design, name=name)
    if result.pvalue <= 0.05:
        assumptions.doubt_equal_noise(summary, design, statistic, name=name)
    return result


def _kurtosis(summary: Summary, design: Design, kurtosis: Kurtosis, name: str) -> float | None:
    """Return the kurtosis to correct for, if any."""
    if kurtosis is None:
        return assumptions.default_kurtosis(summary, design, name=name)
    if kurtosis == "estimate":
        return assumptions.estimate_kurtosis(summary, design, need='kurtosis="estimate"')
    return float(kurtosis) or None


def _checked(
    hypothesis: str, method: str, kurtosis: Kurtosis, calibration: str, n_resamples: int, rng: Seed
) -> dict[str, Any]:
    """Refuse bad options before any data is read, and return the keywords of `run_test`."""
    check_choice("method", method, METHODS[hypothesis])
    check_choice("calibration", calibration, (*CALIBRATIONS, "monte_carlo"))
    if isinstance(kurtosis, str):
        check_choice("kurtosis", kurtosis, ["estimate"])
    elif kurtosis is not None and check_between("kurtosis", kurtosis, -math.inf, math.inf) < -2:
        raise InputError(f"No distribution has excess kurtosis below -2, got {kurtosis}.")
    draws = {"n_resamples": check_count("n_resamples", n_resamples, 1), "rng": generator(rng)}
    return {"kurtosis": kurtosis, "calibration": calibration, **draws}


def _result(
    scatter: Scatter,
    statistic: Statistic,
    null: ChiSquare,
    hypothesis: str,
    method: str,
    calibration: str,
) -> TestResult:
    """Refer a statistic to its chi-square law, or to the normal one."""
    if calibration == "chi_square":
        pvalue = null.tail(float(statistic.excess))
    else:
        pvalue = normal_tail(float(statistic.value))
    return make_result(
        scatter,
        statistic,
        hypothesis=hypothesis,
        method=method,
        pvalue=pvalue,
        calibration=calibration,
    )


def _diagonal(summary: Summary, design: Design, method: str, calibration: str) -> TestResult:
    key = {"ecdm": Diagonal().key, "u_statistic": U_SCALES, "srivastava": MOMENTS}[method]
    spelled = "hd.Diagonal()" if method == "ecdm" else ""
    sums = require_term(summary, key, design, need="The diagonal test", spelled=spelled).sums
    scatter = pooled_scatter(summary, design)
    if sums[0] > 0 and not sys.float_info.min < sums[1] < math.inf:
        raise InputError(
            "The diagonal test needs the fourth powers of the variances, which are beyond the "
            "range of float64: rescale the data by a constant."
        )
    statistic, null = DIAGONAL[method](scatter, sums)
    result = _result(scatter, statistic, null, "diagonal", method, calibration)
    if method == "srivastava" and result.pvalue <= 0.05:
        assumptions.doubt_equal_noise(summary, design, statistic, name=method)
    return result
