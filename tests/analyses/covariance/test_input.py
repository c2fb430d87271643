"""What the covariance tests refuse, and what they warn of."""

from contextlib import nullcontext

import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.analyses.covariance import IDENTITY_METHODS

X = np.random.default_rng(0).normal(size=(12, 200))
HALVES = np.arange(12) % 2
TESTS = [hd.identity_test, hd.sphericity_test, hd.diagonal_test]
ANALYSES = [*TESTS, hd.trace_of_square, hd.trace_powers, hd.effective_dimension]

doubtful_data = pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (hd.identity_test, {"method": "fisher"}, "'ecdm', 'chen', .* 'srivastava_lrt'"),
        (hd.identity_test, {"method": ["ecdm"]}, "Unknown method"),
        (
            hd.sphericity_test,
            {"method": "qian"},
            r"choose 'ecdm', 'chen', 'u_statistic', 'srivastava'\.",
        ),
        (hd.diagonal_test, {"method": "chen"}, r"choose 'ecdm', 'u_statistic', 'srivastava'\."),
        (hd.trace_of_square, {"method": 1}, r"choose 'ecdm', 'chen'\."),
        (hd.identity_test, {"calibration": "exact"}, "'asymptotic', 'monte_carlo'"),
        (hd.diagonal_test, {"calibration": "monte_carlo"}, r"'chi_square', 'asymptotic'\."),
        (hd.structure_test, {"structure": hd.Intraclass(), "calibration": 1}, "'chi_square'"),
        (hd.plan_sphericity, {"min_effect": 1, "calibration": "exact"}, "'chi_square'"),
        (hd.effective_dimension, {"confidence": 95}, "confidence"),
        (hd.identity_test, {"n_resamples": 0}, "at least 1"),
        (hd.identity_test, {"n_resamples": 99.5}, "whole number"),
        (hd.identity_test, {"kurtosis": "auto"}, "'estimate'"),
        (hd.identity_test, {"kurtosis": -2.1}, "below -2"),
        (hd.identity_test, {"kurtosis": np.nan}, "kurtosis"),
        (hd.identity_test, {"kurtosis": True}, "must be a number"),
        (hd.sphericity_test, {"rng": -1}, "rng must be"),
        (hd.trace_powers, {"order": 0}, "at least 1"),
        (hd.trace_powers, {"order": 7}, "at most 6"),
    ],
)
def test_a_bad_option_is_refused_before_the_data_is_opened(analysis, options, message, tmp_path):
    with pytest.raises(hd.InputError, match=message):
        analysis(tmp_path / "absent.zarr", **options)


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    ("data", "groups", "message"),
    [
        (X[:3], None, "4 samples"),
        (X[:, :1], None, "2 features"),
        (np.ones((12, 200)), None, "no variance"),
        (X, HALVES[:-1], "one label for each"),
        (X, np.arange(12) < 3, "at least 4 samples"),
        (X[HALVES], HALVES, "no variance within groups"),
    ],
)
@doubtful_data
def test_unusable_data(analysis, data, groups, message):
    with pytest.raises(hd.InputError, match=message):
        analysis(data, groups=groups)


@pytest.mark.parametrize(("method", "fewest"), [("fisher_t1", 5), ("fisher_t2", 5), ("qian", 7)])
def test_a_high_power_needs_enough_samples(method, fewest):
    with pytest.warns(match="so few samples") if method == "qian" else nullcontext():
        assert hd.identity_test(X[:fewest], method=method).n_samples == fewest
    with pytest.raises(hd.InputError, match=f"at least {fewest} samples, got {fewest - 1}"):
        hd.identity_test(X[: fewest - 1], method=method)


def test_trace_powers_need_enough_samples():
    assert len(hd.trace_powers(X[:6], order=5)) == 5
    with pytest.raises(hd.InputError, match="at least 7 samples, got 6"):
        hd.trace_powers(X[:6])


@doubtful_data
def test_the_likelihood_ratio_refuses_a_singular_covariance():
    with pytest.raises(hd.InputError, match="more features than its 11 degrees"):
        hd.identity_test(X[:, :11], method="srivastava_lrt")
    with pytest.raises(hd.InputError, match="linearly dependent"):
        hd.identity_test(X[[0, *range(12)]], method="srivastava_lrt")


def test_the_likelihood_ratio_warns_with_p_near_n_unless_simulated():
    with pytest.warns(hd.AssumptionWarning, match="fewer than 55 features") as caught:
        hd.identity_test(X[:, :54], method="srivastava_lrt")
    assert caught[0].filename == __file__
    hd.identity_test(X[:, :55], method="srivastava_lrt")
    hd.identity_test(X[:, :54], method="srivastava_lrt", calibration="monte_carlo", n_resamples=9)


@pytest.mark.parametrize(
    "analysis",
    [hd.identity_test, hd.sphericity_test, lambda data: hd.plan_sphericity(data, min_effect=50)],
)
def test_standardized_features_are_refused(analysis):
    with pytest.raises(hd.InputError, match=r"standardize=True.*diagonal_test"):
        analysis(hd.summarize(X, standardize=True))
    for ddof in (0, 1):
        with pytest.raises(hd.InputError, match=r"variances agree.*diagonal_test"):
            analysis((X / X.std(axis=0, ddof=ddof)).astype("f4"))


def test_standardized_features_are_refused_with_groups_too():
    with pytest.raises(hd.InputError, match="standardized"):
        hd.sphericity_test(X / X.std(axis=0), groups=HALVES)


def test_the_diagonal_test_takes_standardized_features():
    summary = hd.summarize(X * np.arange(1, 201), standardize=True, structures=[hd.Diagonal()])
    expected = hd.diagonal_test(X / X.std(axis=0)).statistic
    assert hd.diagonal_test(summary).statistic == pytest.approx(expected)


@pytest.mark.parametrize("n_samples", [8, 40, 200])
def test_random_signs_are_not_taken_for_standardized(n_samples):
    """Their sample variances barely differ, but no less than their kurtosis of -2 implies."""
    x = np.random.default_rng(0).choice([-1, 1], size=(n_samples, 3000))
    x = x[:, x.std(axis=0) > 0]
    assert abs(hd.identity_test(x).statistic) < 4


def test_a_summary_without_the_term_shows_the_call_to_make():
    with pytest.raises(hd.InputError, match=r"summarize\(data, structures=\[hd.Diagonal\(\)\]\)"):
        hd.diagonal_test(hd.summarize(X))
    with pytest.raises(hd.InputError, match="groups=groups"):
        hd.diagonal_test(hd.summarize(X, structures=[hd.Diagonal()]), groups=HALVES)
    with pytest.raises(hd.InputError, match=r'kurtosis="estimate" needs.*hd.summarize'):
        hd.identity_test(hd.Summary.from_gram(X @ X.T, 200), method="qian", kurtosis="estimate")


@doubtful_data
@pytest.mark.parametrize("method", ["ecdm", "u_statistic"])
@pytest.mark.parametrize("test", [hd.sphericity_test, hd.diagonal_test])
def test_one_odd_sample_leaves_no_scale(test, method):
    with pytest.raises(hd.InputError, match="all samples but one"):
        test(X[[0] * 11 + [1]], method=method)


@doubtful_data
@pytest.mark.parametrize("method", ["ecdm", "u_statistic", "srivastava"])
def test_one_varying_feature_leaves_the_diagonal_test_no_variance(method):
    with pytest.raises(hd.InputError, match="nearly all the variance"):
        hd.diagonal_test(X * (np.arange(200) == 0), method=method)


@doubtful_data
@pytest.mark.parametrize("method", [name for name in IDENTITY_METHODS if name != "srivastava_lrt"])
def test_data_of_rank_one_is_rejected_as_the_identity(method):
    assert hd.identity_test(np.outer(X[:, 0], X[0]), method=method).pvalue < 1e-6
