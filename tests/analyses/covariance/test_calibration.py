"""That the p-values mean what they say: size, kurtosis and the Monte Carlo null."""

import math
import warnings

import dask
import numpy as np
import pytest
from scipy import stats

import hdcov_dask as hd
from benchmarks.covariance_calibration import HIGH_POWERS, POPULATIONS, design_of, feature_pvalues
from benchmarks.paper_tables.__main__ import TABLES
from hdcov_dask.analyses.covariance import DIAGONAL_METHODS
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths.nulls import chi_square_tail, draw_grams
from hdcov_dask.maths.scatter import Scatter
from tests import naive

EVERY_METHOD = [(hypothesis, name) for hypothesis in METHODS for name in METHODS[hypothesis]]


def run(hypothesis, data, **options):
    return getattr(hd, f"{hypothesis}_test")(data, **options)


def from_data(x):
    return hd.Summary.from_gram(x @ x.T, x.shape[1])


def assert_rate(pvalues, low, high):
    """Demand a rate of rejection at 5% within the bounds, give or take 3.5 standard errors."""
    rate, error = np.mean(np.asarray(pvalues) <= 0.05), math.sqrt(0.05 * 0.95 / len(pvalues))
    assert low - 3.5 * error < rate < high + 3.5 * error


@pytest.fixture(scope="module", params=[(1000, [51]), (10**9, [51]), (10**9, [22, 38])], ids=str)
def null(request):
    p, sizes = request.param
    grams = draw_grams(np.random.default_rng(0), 2000, sum(sizes), p)
    return Scatter(grams, Design.of(np.repeat(range(len(sizes)), sizes)), p)


@pytest.mark.parametrize(("hypothesis", "name"), EVERY_METHOD)
def test_asymptotic_size_on_gaussian_data(null, hypothesis, name):
    method = METHODS[hypothesis][name]
    pvalues = [method.tail(null, value).value for value in method.statistic(null).value]
    # Not assuming normality costs a variance several percent above 1 at this size.
    assert_rate(pvalues, 0.05, 0.05 if method.assumes_normality else 0.06)


def test_asymptotic_size_of_the_diagonal_tests():
    """So many draws accept only rates from 3.6 to 7.4%."""
    rng = np.random.default_rng(0)
    pvalues = {method: [] for method in DIAGONAL_METHODS}
    for _ in range(3000):
        x = rng.normal(size=(30, 200)) * np.linspace(1, 3, 200)
        with dask.config.set(scheduler="sync"):
            summary = hd.summarize(x, structures=[hd.Diagonal()])
        for method, values in pvalues.items():
            values.append(hd.diagonal_test(summary, method=method, calibration="asymptotic").pvalue)
    for values in pvalues.values():
        assert_rate(values, 0.05, 0.06)
        assert abs(stats.norm.isf(values).mean()) < 0.2  # as printed, Srivastava's is -0.5


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
@pytest.mark.parametrize("sizes", [[8], [4, 6]], ids=str)
def test_the_simulations_give_the_pvalues_of_the_public_functions(sizes):
    x = POPULATIONS["multivariate t(5)"](np.random.default_rng(0), (2, sum(sizes), 200))
    design = design_of(sizes)
    summary = hd.summarize(x[1], groups=design.codes, structures=[hd.Diagonal()])
    for (hypothesis, method), pvalues in feature_pvalues(x, design).items():
        result = run(hypothesis, summary, method=method, groups=design.codes)
        assert result.pvalue == pytest.approx(pvalues[1]), (hypothesis, method)


@pytest.mark.parametrize(
    "name", ["normal", "t(5)", "exponential", "genotypes", "multivariate t(5)"]
)
def test_size_of_the_defaults_with_few_samples(name):
    """The published forms reject 11 to 16% at these sizes, and Srivastava's up to 32%."""
    x = POPULATIONS[name](np.random.default_rng(0), (1500, 10, 600))
    for sizes in ([6], [4, 6]):
        for (_, method), pvalues in feature_pvalues(x[:, : sum(sizes)], design_of(sizes)).items():
            allows_for_it = method in ("ecdm", "chen", "u_statistic") or "multi" not in name
            if allows_for_it and method not in HIGH_POWERS:
                assert_rate(pvalues, 0.05, 0.05)


@pytest.mark.parametrize("name", ["ecdm", "chen", "u_statistic"])
def test_unequal_noise_is_allowed_for(name):
    rng, method = np.random.default_rng(0), METHODS["sphericity"][name]
    grams, one_noisy = draw_grams(rng, 3000, 20, 10**7), np.r_[3, np.ones(19)][:, None]
    for scales in (np.sqrt(3 / rng.chisquare(5, (3000, 20, 1))), one_noisy):
        scatter = Scatter(scales * grams * scales.mT, Design.one_group(20), 10**7)
        excess = method.statistic(scatter).excess
        assert np.mean(method.gaussian_law(scatter.design).above(excess) <= 0.05) > 0.1
        assert_rate(method.null(scatter, 0).above(excess), 0.05, 0.05)


@pytest.fixture(scope="module")
def heavy_tailed():
    """Null data with excess kurtosis 1.5."""
    rng = np.random.default_rng(0)
    return [from_data(rng.standard_t(8, (60, 400)) * 0.75**0.5) for _ in range(600)]


@pytest.mark.parametrize(
    ("hypothesis", "method"),
    [("identity", name) for name in ("srivastava", "ledoit_wolf", "srivastava_lrt")]
    + [("sphericity", "srivastava")],
)
def test_kurtosis_restores_the_size(heavy_tailed, hypothesis, method):
    plain = [run(hypothesis, s, method=method, kurtosis=0).pvalue for s in heavy_tailed]
    assert np.mean(np.array(plain) < 0.05) > 0.13
    corrected = [run(hypothesis, s, method=method, kurtosis=1.5).pvalue for s in heavy_tailed]
    assert_rate(corrected, 0.05, 0.05)


@pytest.mark.parametrize("hypothesis", METHODS)
@pytest.mark.parametrize("method", ["ecdm", "chen"])
def test_ecdm_and_chen_need_no_correction(heavy_tailed, hypothesis, method):
    results = [run(hypothesis, summary, method=method) for summary in heavy_tailed]
    assert_rate([result.pvalue for result in results], 0.05, 0.06)
    assert run(hypothesis, heavy_tailed[0], method=method, kurtosis=1.5) == results[0]


def test_kurtosis_moves_the_pvalue_by_the_published_mean_and_not_the_statistic():
    summary, c = from_data(np.random.default_rng(0).normal(size=(21, 60))), 3
    means = {  # Qian et al. (2020), theorems 1 and 2
        "srivastava": 1 / 2,
        "fisher_t1": 0,
        "fisher_t2": 4 / math.sqrt(8 * (c**2 + 12 * c + 8)),
        "qian": 9 / math.sqrt(12 * (c**4 + 30 * c**3 + 150 * c**2 + 162 * c + 27)),
    }
    for method, mean in means.items():
        statistic = hd.identity_test(summary, method=method, kurtosis=0).statistic
        result = hd.identity_test(summary, method=method, kurtosis=-1.2, calibration="asymptotic")
        assert result.statistic == statistic
        assert result.pvalue == pytest.approx(stats.norm.sf(statistic + 1.2 * mean))


@pytest.mark.parametrize("groups", [None, np.arange(30) % 3 == 0], ids=["one", "two"])
def test_estimated_kurtosis_is_the_mean_fourth_cumulant(groups):
    x = np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (30, 5000))
    parts = naive.split(x, groups)
    cumulants = [stats.kstat(part, 4, axis=0).mean() for part in parts]
    expected = np.average(cumulants, weights=[len(part) - 1 for part in parts])
    squares = sum(((part - part.mean(axis=0)) ** 2).sum() for part in parts)
    expected /= (squares / 5000 / (30 - len(parts))) ** 2
    options = {"method": "srivastava", "groups": groups, "calibration": "asymptotic"}
    result = hd.identity_test(x, **options)
    assert result == hd.identity_test(x, kurtosis="estimate", **options)
    assert result.estimates["kurtosis"] == pytest.approx(expected, rel=1e-9)
    assert result.pvalue == pytest.approx(stats.norm.sf(result.statistic - expected / 2))
    scaled = hd.sphericity_test(7 * x, **options)
    assert scaled.estimates["kurtosis"] == pytest.approx(-1.2, abs=0.05)


@pytest.mark.parametrize("kurtosis", [0, "estimate"])
def test_kurtosis_does_not_explain_away_a_large_variance(kurtosis):
    x = np.random.default_rng(0).exponential(1000, size=(20, 300))
    assert hd.identity_test(x, method="srivastava_lrt", kurtosis=kurtosis).pvalue == 0


@pytest.mark.filterwarnings("always::hdcov_dask.AssumptionWarning")
def test_exactly_the_rejections_that_are_due_to_kurtosis_warn(recwarn):
    rng, n_warned = np.random.default_rng(0), 0
    for _ in range(12):
        summary = hd.summarize(rng.exponential(size=(40, 3000)))  # kurtosis 6 moves z to about 3
        recwarn.clear()
        plain, corrected = (
            hd.identity_test(summary, method="srivastava", kurtosis=kurtosis).pvalue
            for kurtosis in (0, "estimate")
        )
        assert len(recwarn) == (plain <= 0.05 < corrected)
        n_warned += sum('kurtosis="estimate"' in str(doubt.message) for doubt in recwarn)
    assert n_warned > 6


@pytest.mark.parametrize("method", ["srivastava", "ledoit_wolf", "qian"])
def test_a_summary_that_lacks_the_kurtosis_warns_and_its_remedies_work(method):
    x = np.random.default_rng(0).normal(size=(12, 300))
    whole, halves = hd.summarize(x), np.arange(12) % 2
    for summary, groups in [(from_data(x), None), (whole.select(range(9)), None), (whole, halves)]:
        with pytest.warns(hd.AssumptionWarning, match=r"hd\.summarize.*u_statistic") as caught:
            result = hd.identity_test(summary, method=method, groups=groups)
        assert caught[0].filename == __file__
        assert result == hd.identity_test(summary, method=method, groups=groups, kurtosis=0)
        hd.identity_test(summary, method="u_statistic", groups=groups)


@pytest.mark.parametrize("method", ["fisher_t1", "fisher_t2", "qian"])
def test_the_high_powers_warn_of_tails_but_not_of_a_spike(method):
    rng = np.random.default_rng(0)
    for n_samples in (8, 40):
        with pytest.warns(hd.AssumptionWarning, match="too often.*u_statistic"):
            hd.identity_test(rng.exponential(size=(n_samples, 1000)), method=method)
        with pytest.warns(hd.AssumptionWarning, match="too rarely.*u_statistic"):
            hd.identity_test(rng.uniform(0, 12**0.5, (n_samples, 1000)), method=method)
    for spike in (1, 3, 10, 30, 100):
        x = rng.normal(size=(40, 1000)) * np.r_[spike, np.ones(999)]
        assert hd.identity_test(x, method=method).calibration == "asymptotic"


def test_rejections_that_extreme_values_may_explain_warn():
    rng, outcomes = np.random.default_rng(0), set()
    for x in rng.lognormal(size=(100, 20, 1000)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            rejected = hd.sphericity_test(x).pvalue <= 0.05
        outcomes.add((rejected, any("extreme values" in str(doubt.message) for doubt in caught)))
    assert outcomes == {(True, True), (False, False)}
    assert hd.sphericity_test(x + 3 * rng.normal(size=(20, 1))).pvalue < 1e-20  # and no warning


@pytest.mark.parametrize("hypothesis", [*METHODS, "diagonal"])
def test_srivastavas_tests_warn_of_unequal_noise(hypothesis):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 1000)) * np.sqrt(3 / rng.chisquare(5, (20, 1)))
    with pytest.warns(hd.AssumptionWarning, match="noisier than others.*u_statistic"):
        assert run(hypothesis, x, method="srivastava").pvalue < 1e-6
    correlated = rng.normal(size=(20, 1000)) + np.outer(rng.normal(size=20), rng.normal(size=1000))
    assert run(hypothesis, correlated, method="srivastava").pvalue < 1e-6  # and no warning


@pytest.mark.parametrize(("n_samples", "p"), [(6, 3), (6, 6), (4, 20)])
def test_bartlett_draws_are_gram_matrices_of_gaussian_samples(n_samples, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, n_samples, p))
    drawn, direct = draw_grams(rng, 3000, n_samples, p), x @ x.mT
    assert (np.linalg.matrix_rank(drawn) == min(n_samples, p)).all()
    for view in (lambda g: g[:, 0, 0], lambda g: g[:, -1, -1], lambda g: g[:, -1, -2]):
        assert stats.ks_2samp(view(drawn), view(direct)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("hypothesis", "method", "p"),
    [(*case, 12) for case in EVERY_METHOD]
    + [(*case, 3) for case in EVERY_METHOD if case[1] in ("ecdm", "qian")],
)
@pytest.mark.parametrize("groups", [None, [0, 1, 1, 0, 1, 1, 0, 1, 0, 1]], ids=["one", "two"])
def test_monte_carlo_finds_the_rank_among_true_null_data(hypothesis, method, p, groups):
    """At N = 10 the asymptotic null is far off, so only a right simulation passes."""
    rng = np.random.default_rng(0)
    codes = np.array(groups or [0] * 10)
    x = rng.normal(size=(4000, 10, p)) + 3 * codes[:, None]
    x *= 5 if hypothesis == "sphericity" else 1
    order = (
        METHODS[hypothesis][method]
        .statistic(Scatter(x @ x.mT, Design.of(codes), p))
        .value.argsort()
    )
    for tail in (0.5, 0.05):
        result = run(
            hypothesis,
            from_data(x[order[-int(4000 * tail)]]),
            method=method,
            groups=groups,
            kurtosis=0,
            calibration="monte_carlo",
            n_resamples=1999,
            rng=rng,
        )
        error = math.sqrt(tail * (1 - tail) * (1 / 4000 + 1 / 2000))
        assert result.pvalue == pytest.approx(tail, abs=4 * error)


def test_monte_carlo_is_seeded_and_counts_the_data_as_one_draw():
    x = np.random.default_rng(0).normal(size=(70, 300))  # 99 draws of this size are two batches

    def simulated(x, rng):
        return hd.identity_test(from_data(x), calibration="monte_carlo", n_resamples=99, rng=rng)

    assert simulated(x, 1) == simulated(x, np.random.default_rng(1))
    assert len({simulated(x, seed).pvalue for seed in range(4)}) > 1
    far = simulated(2 * x, 1)
    assert (far.pvalue, far.log10_pvalue, far.calibration) == (0.01, -2, "monte_carlo")


def test_the_logarithm_outlives_the_pvalue():
    summary = from_data(3 * np.random.default_rng(0).normal(size=(20, 300)))
    assert -math.inf < hd.identity_test(summary).log10_pvalue < -400
    result = hd.identity_test(summary, calibration="asymptotic")
    z = result.statistic
    assert result.pvalue == 0
    mills = -(z**2) / 2 - math.log(z * math.sqrt(2 * math.pi))
    assert result.log10_pvalue == pytest.approx(mills / math.log(10))


@pytest.mark.parametrize(("statistic", "dof"), [(20, 6), (1500, 6), (4500, 1276), (1e6, 1276)])
def test_chi_square_tail_against_the_poisson_sum(statistic, dof):
    terms = stats.poisson.logpmf(np.arange(dof // 2), statistic / 2)
    expected = np.logaddexp.reduce(terms) / math.log(10)
    assert chi_square_tail(statistic, dof).log10 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["yata3", "fisher2", "qian1"])
def test_a_row_of_each_papers_tables_is_reproduced(name):
    table = TABLES[name]
    cells = table.simulate(table.rows(full=False)[0], 500, np.random.default_rng(0))
    assert len(cells) >= 3
    assert [column for column, cell in cells.items() if cell.differs] == []
