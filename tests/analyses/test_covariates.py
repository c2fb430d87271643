"""Every analysis on the residuals from covariates."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

import hdcov_dask as hd
from hdcov_dask.analyses.covariance import run_test
from hdcov_dask.core.design import Design
from hdcov_dask.maths.dimension import dimension, left_out_dimensions
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.maths.nulls import draw_grams
from hdcov_dask.maths.scatter import Scatter
from tests import naive_linear as naive
from tests import naive_spiked
from tests.inputs import noise
from tests.naive_linear import dummies, leaving

X, SHEET = naive.study(30, 60)
Z = np.column_stack([dummies(SHEET["batch"]), SHEET["age"]])
R, GIVEN = leaving(Z), {"design": SHEET, "covariates": "batch + age"}
EFFECTS = 20 * (Z - Z.mean(axis=0)) / Z.std(axis=0) @ noise(4, 1000, seed=9)
COLUMNS = {
    "batch + age": Z,
    "a trend": np.arange(30.0)[:, None] + 2001,
    "pairs": dummies(SHEET["pair"]),
    "pairs + age": np.column_stack([dummies(SHEET["pair"]), SHEET["age"]]),
    "a batch of one, twice": np.column_stack([np.eye(30)[:, [0, 0]], Z]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_u_residuals_are_those_of_least_squares(name):
    r, projector = leaving(COLUMNS[name]), Design.one_group(30).adjusted(COLUMNS[name]).projector
    assert_allclose(u_centre(X @ X.T, projector), naive.u_residuals(X @ X.T, r), atol=1e-7)
    assert (projector.dof, projector.u_dof) == (round(r.trace()), naive.u_dof(r))


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
@pytest.mark.parametrize("covariates", ["batch + age", "C(pair)"])
def test_the_default_tests_are_the_u_statistics_of_the_residuals(covariates):
    r = R if "age" in covariates else leaving(COLUMNS["pairs"])
    square, f, m = naive.u_statistic(X, r), naive.u_dof(r), r.trace()
    trace, s = np.sum((r @ X) ** 2) / m, X.T @ r @ X / m
    squared_trace = square + (trace**2 - np.sum(s**2)) * m / (m - 1)
    own = np.array([naive.u_statistic(column[:, None], r) for column in X.T])
    excess = {
        hd.identity_test: (square - 2 * trace + 60) / 60,
        hd.sphericity_test: 60 * square / squared_trace - 1,
        hd.diagonal_test: (square - own.sum()) / np.sqrt(own.sum() ** 2 - own @ own),
    }
    options = {"design": SHEET, "covariates": covariates}
    for test, expected in excess.items():
        result = test(X, **options)
        assert (result.method, result.covariates) == ("u_statistic", covariates)
        assert covariates in repr(result)
        assert_allclose(result.statistic, np.sqrt(f / 2) * expected)
    assert_allclose(hd.trace_of_square(X, **options), square)
    assert_allclose(hd.effective_dimension(X, **options).estimate, min(60, squared_trace / square))
    known = hd.structure_test(X, hd.Known(variances := np.linspace(1, 2, 60)), **options)
    assert_allclose(
        known.estimates["delta"], square - 2 * variances @ s.diagonal() + variances @ variances
    )
    whole = hd.structure_test(X, hd.Subspaces([np.eye(60)[:, :20]]), **options).estimates["delta"]
    parts = [hd.sphericity_test(part, **options).estimates for part in np.hsplit(X, [20])]
    assert_allclose(whole, square - sum(own["trace_of_square"] - own["delta"] for own in parts))


def test_a_factor_as_a_covariate_equals_groups():
    for method in ("u_statistic", "srivastava"):
        for test in (hd.sphericity_test, hd.diagonal_test):
            one, other = (
                test(X, design=SHEET, method=method, **{how: "batch"})
                for how in ("groups", "covariates")
            )
            assert_allclose(one.statistic, other.statistic)


def test_the_kurtosis_is_that_of_the_noise():
    x = np.random.default_rng(0).exponential(size=(30, 40_000)) + np.tile(EFFECTS, 40)
    assert_allclose(
        hd.sphericity_test(x, method="srivastava", **GIVEN).estimates["kurtosis"], 6, rtol=0.06
    )


def test_a_summary_serves_its_own_covariates_and_none(tmp_path):
    halves = [hd.summarize(half, **GIVEN) for half in np.hsplit(X, 2)]
    sum(halves).save(tmp_path / "summary")
    for covariates in ("age + C(batch)", None):
        found = hd.diagonal_test(tmp_path / "summary", method="u_statistic", covariates=covariates)
        expected = hd.diagonal_test(X, method="u_statistic", design=SHEET, covariates=covariates)
        assert_allclose(found.statistic, expected.statistic)
    with pytest.raises(hd.InputError, match=r"other covariates.*\(data, covariates='age'\)"):
        hd.diagonal_test(tmp_path / "summary", covariates="age")


def test_a_checkpoint_is_for_its_covariates(tmp_path):
    first, again = (hd.summarize(X, checkpoint=tmp_path, **GIVEN) for _ in range(2))
    assert hd.diagonal_test(first, **GIVEN) == hd.diagonal_test(again, **GIVEN)
    for covariates in ("age", None):
        with pytest.raises(hd.InputError, match="other data or options"):
            hd.summarize(X, checkpoint=tmp_path, design=SHEET, covariates=covariates)


@pytest.mark.parametrize("name", ["batch + age", "pairs"])
@pytest.mark.parametrize("is_t", [False, True])
def test_size_of_the_sphericity_test(name, is_t):
    rng, found = np.random.default_rng(0), []
    design = Design.one_group(16).adjusted(COLUMNS[name][:16], name)
    for gram in draw_grams(rng, 1000, 16, 10**7):
        scales = rng.chisquare(5, 16) ** (-0.5 * is_t)
        summary = hd.Summary.from_gram(gram * np.outer(scales, scales), 10**7)
        found.append(run_test(summary, design, "sphericity", "u_statistic").pvalue)
    assert 0.03 <= np.mean(np.less_equal(found, 0.05)) <= 0.075


@pytest.mark.parametrize("name", ["batch + age", "pairs", "a batch of one, twice"])
def test_the_jackknife_is_close_to_really_leaving_samples_out(name):
    x, design = X * np.linspace(1, 5, 60) ** 2, Design.one_group(30).adjusted(COLUMNS[name])
    others = (np.delete(range(30), i) for i in range(30))
    exact = np.log([dimension(Scatter(x[k] @ x[k].T, design.select(k), 60)) for k in others])
    ours, counted = (
        np.log(left_out_dimensions(Scatter(x @ x.T, design, 60))),
        design.projector.shares > 0,
    )
    assert np.abs(ours - exact)[counted].max() < 0.2 * exact.std()


def test_pca_equals_that_of_the_residuals():
    new, sheet = naive.study(12, 60, seed=1)
    fit = LinearRegression().fit(Z, X)
    peer = PCA(3).fit(R @ X)
    ours = hd.pca(X, 3, method="conventional", **GIVEN)
    signs = np.sign(np.vecdot(ours.components.to_numpy(), peer.components_))
    assert_allclose(ours.eigenvalues, peer.explained_variance_ * 29 / 26)
    assert_allclose(ours.explained_variance_ratio, peer.explained_variance_ratio_)
    assert_allclose(ours.components * signs[:, None], peer.components_, atol=1e-10)
    assert_allclose(ours.scores * signs, peer.transform(R @ X), atol=1e-9)
    left = new - fit.predict(np.column_stack([dummies(sheet["batch"]), sheet["age"]]))
    assert_allclose(ours.transform(new, design=sheet) * signs, peer.transform(left), atol=1e-9)
    assert_allclose(
        ours.transform(new[:1], design=sheet[:1][["batch", "age"]]) * signs,
        peer.transform(left[:1]),
    )
    with pytest.raises(hd.InputError, match="'batch' of 'd', whose effect is not known"):
        ours.transform(new, design=sheet.assign(batch="d"))
    with pytest.raises(hd.InputError, match=r"names 'batch'.*design"):
        ours.transform(new)


def test_noise_reduction_has_the_residuals_degrees_of_freedom():
    independent = linalg.null_space(np.column_stack([np.ones(30), Z]).T).T @ X
    as_centred = linalg.null_space(np.ones((1, 27))) @ independent
    assert_allclose(
        hd.pca(X, 3, **GIVEN).eigenvalues, naive_spiked.noise_reduction(as_centred, 3)[0]
    )


def test_spikes_clusters_and_outliers_show_beneath_the_covariates():
    x, hidden = noise(30, 1000) + EFFECTS, np.arange(30) % 2
    assert hd.count_spikes(x, **GIVEN) == hd.outliers(x, **GIVEN).n_outliers == 0
    assert hd.cluster(x, rng=0, **GIVEN).n_clusters == 1
    assert hd.cluster(x + 0.8 * hidden[:, None], rng=0, **GIVEN).labels.values.tolist() == [*hidden]
    x[:, :2] += noise(30, 2, seed=1) * [25, 12]
    assert hd.count_spikes(x, **GIVEN) == 2
    for factor in (3, 100):
        bad = x + factor * (np.arange(30) == 4)[:, None] * noise(1000, seed=2)
        found = hd.outliers(hd.Summary.from_gram(bad @ bad.T, 1000), **GIVEN)
        assert np.flatnonzero(found.is_outlier).tolist() == [4]
        assert_allclose(found.size[4], np.hypot(1, factor), rtol=0.1)


def test_both_of_a_pair_are_flagged():
    x = noise(30, 1000) * np.where(np.arange(30) == 4, 5, 1)[:, None]
    found = hd.outliers(x, design=SHEET, covariates="C(pair)")
    assert np.flatnonzero(found.is_outlier).tolist() == [4, 5]


def test_the_report_is_of_the_residuals():
    sheet = SHEET.sort_values("batch", ignore_index=True)
    x = noise(30, 1000) + dummies(sheet["batch"]) @ noise(3, 1000, seed=1)
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring.*average.*covariates"):
        summary = hd.summarize(x, design=sheet)
    for data in (x, summary):
        found = hd.report(
            data, groups="diet", design=sheet, covariates="batch", n_resamples=99, rng=0
        )
        assert (found.warnings, found.spikes.n_spikes, found.clusters.n_clusters) == ((), 0, 1)
        assert {(t["method"], t["covariates"]) for t in found.to_dict()["tests"]} == {
            ("u_statistic", "batch"),
            ("permutation", "batch"),
            ("li_chen", "batch"),
        }
        assert "residuals from batch" in repr(found)


@pytest.mark.parametrize("covariates", ["t", "poly(t, 5)", "C(t // 4)", "C(t // 2)", "C(t % 12)"])
def test_fitting_a_design_does_not_make_neighbours_correlated(covariates):
    options = {"design": {"t": np.arange(48)}, "covariates": covariates}
    assert hd.summarize(noise(48, 20_000), **options).audit.warnings == ()
    if "//" not in covariates:
        with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
            hd.summarize(noise(48, 2000) + np.roll(noise(48, 2000), 1, axis=0), **options)


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (hd.sphericity_test, {"method": "ecdm"}, "no form with covariates.*leave method out"),
        (hd.pca, {"method": "cross_data_matrix"}, "no form with covariates"),
        (hd.count_spikes, {"method": "aoshima_yata"}, "no form with covariates"),
        (
            hd.structure_test,
            {"structure": hd.Blocks(np.arange(60) // 6)},
            "pass a factor as groups",
        ),
        (hd.pca, {"covariates": "C(age)"}, "no residual degrees of freedom"),
        (hd.pca, {"n_components": 26}, "covariates leave 26 degrees"),
    ],
    ids=range(6),
)
def test_refusals(analysis, options, message):
    with pytest.raises(hd.InputError, match=message):
        analysis(X, **GIVEN | options)


def test_data_that_the_covariates_wholly_explain_is_refused():
    for analysis in (hd.pca, hd.cluster, hd.outliers, hd.sphericity_test):
        with pytest.raises(hd.InputError, match="explains all of the data"):
            analysis(EFFECTS, **GIVEN)


@pytest.mark.parametrize("seed", range(12))
def test_tiny_and_ragged_designs_give_a_result_or_a_refusal(seed):
    rng, n = np.random.default_rng(seed), 5 + seed
    sheet = {"batch": rng.choice([*"abcde"][: 2 + seed % 4], n), "age": rng.lognormal(0, 2, n)}
    x = rng.standard_t(2, (n, 50)) * rng.lognormal(0, 1, (n, 1))
    try:
        with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
            found = hd.report(
                x, design=sheet, covariates="batch + age", methods="all", n_resamples=19
            )
    except hd.InputError as refusal:
        assert "degrees of freedom" in str(refusal)  # noqa: PT017
    else:
        json.dumps(found.to_dict(), allow_nan=False)
        assert found.pca is not None


AGES = np.arange(20.0, 50)


def test_transform_refuses_a_covariate_that_depends_on_the_other_samples():
    x = noise(30, 300) + np.outer(AGES, noise(1, 300, seed=1)) / 10

    def fitted(covariates):
        return hd.pca(x, 1, method="conventional", design={"age": AGES}, covariates=covariates)

    with pytest.raises(hd.InputError, match=r"depends on the other samples.*center\(x\)"):
        fitted("I(age - age.mean())").transform(x[:3], design={"age": AGES[:3]})
    found = fitted("center(age)")
    assert_allclose(found.transform(x[:3], design={"age": AGES[:3]}), found.scores[:3])
    with pytest.raises(hd.InputError, match="beyond their range"):
        fitted("bs(age, df=4)").transform(x[:1], design={"age": [200]})


def test_one_map_is_transformed_with_its_own_time():
    time = pd.date_range("2000", periods=30, freq="MS")
    data = xr.DataArray(noise(30, 300), {"time": time}, ("time", "cell"))
    found = hd.pca(data, 2, method="conventional", covariates="time")
    assert_allclose(found.transform(data[3])[0], found.scores[3])


def test_a_sheets_own_components_step_aside_in_a_saved_table(tmp_path):
    found = hd.pca(noise(30, 300), 2, design={"PC1": AGES})
    found.save(tmp_path / "scores.csv")
    table = pd.read_csv(tmp_path / "scores.csv")
    assert_allclose(table[["PC1", "PC1_given"]].T, [found.scores[:, 0], AGES])
