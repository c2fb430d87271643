"""Equal and proportional covariances, and the association of two data sets."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hdcov_dask as hd
from benchmarks.designs import CONDITIONS, DIFFERING, Condition, associated, covariances_differ
from tests import naive_linear as naive
from tests.inputs import noise

X, SHEET = naive.study(18, 30)
Y = noise(18, 25) + X[:, :25] / 2
NAMES = [f"S{n}" for n in range(18)]


def rate(outcome, setting, condition, runs):
    rng = np.random.default_rng(0)
    return np.mean([outcome(setting, condition, p, rng) for p in (10**3, 10**7) * (runs // 2)])


@pytest.mark.parametrize("labels", ["ab" * 6, "aabbc" * 3 + "cab"])
@pytest.mark.parametrize("hypothesis", ["equal", "proportional"])
def test_the_statistic_is_that_of_li_and_chen(labels, hypothesis):
    x, codes = (
        X[: len(labels)] * np.where(np.array([*labels]) == "a", 2, 1)[:, None],
        np.array([*labels]),
    )
    groups = [x[codes == name] for name in sorted({*labels})]
    variances = np.array([own.var(axis=0, ddof=1).sum() for own in groups])
    if hypothesis == "proportional":
        pooled = np.average(variances, weights=[len(own) - 1 for own in groups])
        groups = [own * np.sqrt(pooled / v) for own, v in zip(groups, variances, strict=True)]
    deltas, statistics = [], []
    for one, two in itertools.combinations(groups, 2):
        a, b = naive.cross_trace(one, one), naive.cross_trace(two, two)
        deltas.append(a + b - 2 * naive.cross_trace(one, two))
        statistics.append(deltas[-1] / (2 * a / len(one) + 2 * b / len(two)))
    result = hd.covariance_test(
        x + 9 * (codes == "b")[:, None], codes, hypothesis=hypothesis, rng=0
    )
    assert_allclose(result.statistic, sum(statistics) / np.sqrt(len(statistics)))
    assert_allclose([*result.estimates.values()], [sum(deltas), variances.max() / variances.min()])


# With 400 runs a rate of 5% has a standard error of 1.1%.
@pytest.mark.parametrize("setting", [((10, 26), "equal"), ((5, 8, 12), "proportional")], ids=str)
def test_size_with_shifted_means_spikes_and_heavy_tails(setting):
    assert 0.02 <= rate(covariances_differ, setting, Condition((400, 100), is_t=True), 400) <= 0.08


@pytest.mark.parametrize("name", DIFFERING)
def test_power(name):
    assert rate(covariances_differ, ((10, 26), "equal"), DIFFERING[name], 60) >= 0.85


def test_what_covariates_explain_is_no_difference_of_covariance():
    first = np.arange(30) < 12
    dose = np.where(first, 5.5, 0.5) * (-1) ** np.arange(30)
    x = noise(30, 500) + np.outer(dose, noise(500, seed=2))
    options = {"design": {"dose": dose}, "n_resamples": 999, "rng": 0}
    assert hd.covariance_test(x, first, **options).pvalue < 0.01
    assert hd.covariance_test(x, first, covariates="dose", **options).pvalue > 0.05


def test_bad_groups():
    with pytest.raises(hd.InputError, match="needs two"):
        hd.covariance_test(X, ["a"] * 18)
    with pytest.raises(hd.InputError, match="Unknown hypothesis"):
        hd.covariance_test(X, SHEET["side"], hypothesis="same")
    x = np.vstack([X, np.ones((4, 30))])
    with pytest.raises(hd.InputError, match="Group 'True' has no variance"):
        hd.covariance_test(hd.Summary.from_gram(x @ x.T, 30), np.arange(22) > 17)


def test_the_rv_coefficient_is_made_of_u_statistics():
    x, y = X[:8], Y[:8]
    xy, xx, yy = (naive.distance_covariance(*pair) for pair in ((x, y), (x, x), (y, y)))
    result = hd.association_test(x, y, rng=0)
    assert_allclose([*result.estimates.values()], [xy / np.sqrt(xx * yy), xy])
    assert (result.n_samples, result.n_features) == (8, 55)


def test_the_pvalue_is_that_of_every_order():
    r = naive.leaving(SHEET["age"][:6])
    first, second = (naive.u_residuals(own[:6] @ own[:6].T, r) for own in (X, Y))
    orders = itertools.permutations(range(6))
    products = np.array([first * naive.u_residuals(second[np.ix_(o, o)], r) for o in orders])
    null = products.sum(axis=(1, 2)) / np.sqrt(2 * np.square(products).sum(axis=(1, 2)))
    result = hd.association_test(X[:6], Y[:6], design=SHEET[:6], covariates="age")
    assert_allclose([result.statistic, result.pvalue], [null[0], np.mean(null >= null[0] - 1e-9)])


def test_samples_are_matched_by_name():
    first, second = (
        pd.DataFrame(X, NAMES),
        pd.DataFrame(Y, NAMES).assign(age=SHEET["age"].to_numpy()),
    )
    sheet, options = SHEET[2:17].reset_index(drop=True), {"covariates": "age", "rng": 0}
    expected = hd.association_test(X[2:17], Y[2:17], design=sheet, **options)
    for one, two in [(first[2:], second[:17][::-1]), (hd.summarize(first[2:]), second[:17][::-1])]:
        with pytest.warns(hd.AssumptionWarning, match="'S17', 'S1', 'S0' is in only one"):
            found = hd.association_test(one, two, **options)
        assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    with pytest.warns(hd.AssumptionWarning, match="matched by position"):
        hd.association_test(first, Y, n_resamples=99)
    for other, message in [
        (second.rename(str.lower), "0 samples in common.*'S0' is not 's0'"),
        (xr.DataArray(Y, {"sample": ["S2", *NAMES[1:]]}, ["sample", "x"]), "'S2' occurs twice"),
        (Y[1:], "18 and 17 samples"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            hd.association_test(first, other, covariates="age")


def test_size_when_the_same_samples_are_noisy_in_both_and_power():
    assert 0.02 <= rate(associated, (12, True), CONDITIONS["all three"], 400) <= 0.08
    assert 0.02 <= rate(associated, (24, False), Condition(spread=4), 400) <= 0.08
    assert rate(associated, (24, False), Condition(shift=100), 40) >= 0.9


def test_the_statistic_does_not_depend_on_the_means_of_groups_that_go_with_a_covariate():
    rich = (SHEET["diet"] == "rich").to_numpy()
    options = {"design": {"age": SHEET["age"] + 30 * rich}, "covariates": "age", "n_resamples": 99}
    one, other = (hd.covariance_test(X + k * rich[:, None], rich, **options) for k in (0, 50))
    assert_allclose(one.statistic, other.statistic)


def test_pairs_are_strata_and_no_covariate():
    x = noise(18, 400) * np.where(SHEET["side"] == "left", 3, 1)[:, None]
    x += noise(9, 400, seed=1).repeat(2, axis=0)
    with pytest.raises(hd.InputError, match="as strata instead"):
        hd.covariance_test(x, "side", design=SHEET, covariates="C(pair)")
    assert hd.covariance_test(x, "side", design=SHEET, strata="pair").pvalue <= 4 / 2**9
    with pytest.raises(hd.InputError, match="within one group"):
        hd.covariance_test(x, "side", design=SHEET, strata="side")


@pytest.mark.filterwarnings("ignore:Neighbouring")
def test_the_means_of_unbalanced_blocks_are_no_part_of_a_groups_variance():
    groups, blocks = np.array([*"aaaaab", *"aaaaa", *"b" * 9]), np.arange(20) < 6
    x = noise(20, 2000) * np.where(groups == "b", 1.5, 1)[:, None]
    x += 4 * np.outer(blocks, noise(1, 2000, seed=1))
    with pytest.warns(hd.AssumptionWarning, match="give them as covariates instead"):
        found = hd.covariance_test(x, groups, strata=blocks, n_resamples=999, rng=0)
    advised = hd.covariance_test(x, groups, design={"b": blocks}, covariates="b", rng=0)
    assert advised.pvalue <= 0.01
    assert_allclose(found.estimates["variance_ratio"], 1.5**2, rtol=0.05)


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
def test_lopsided_blocks_that_differ_in_noise_keep_the_level():
    groups, blocks = [*"aaaaab" * 2, *"abbbbb" * 2], np.arange(24) // 6
    rng, given = np.random.default_rng(0), {"strata": blocks, "n_resamples": 99}
    draws = (rng.normal(size=(24, 200)) * (1 + (blocks > 1))[:, None] for _ in range(600))
    summaries = (hd.Summary.from_gram(x @ x.T, 200) for x in draws)
    pvalues = [hd.covariance_test(own, groups, rng=rng, **given).pvalue for own in summaries]
    assert 0.025 <= np.mean(np.less_equal(pvalues, 0.05)) <= 0.075


def test_a_group_with_strata_of_its_own_draws_a_warning():
    with pytest.warns(hd.AssumptionWarning, match="share no stratum"):
        hd.covariance_test(noise(24, 200), [*"ab" * 8, *"c" * 8], strata=np.arange(24) // 4, rng=0)
