"""What a report says of a study with a design, and of one that allows only some analyses."""

import inspect
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hdcov_dask as hd
from hdcov_dask.analyses.references import SOURCES
from tests.commands import refusal, run, run_json

N, FAST = 36, {"n_resamples": 199, "rng": 0}
NAMES = [f"S {n}" for n in range(N)]
_rng = np.random.default_rng(0)
SHEET = pd.DataFrame(
    {
        "diet": ["lean", "rich"] * 18,
        "batch": _rng.permutation(np.repeat([*"abc"], 12)),
        "age": _rng.uniform(20, 80, N),
        "tube": [f"tube{n}" for n in range(N)],
        "lab": "here",
    },
    index=NAMES,
)
NOISE = pd.DataFrame(_rng.normal(size=(N, 400)), NAMES).add_prefix("gene")
DATA = NOISE + pd.get_dummies(SHEET["batch"]).to_numpy(float) @ _rng.normal(size=(3, 400))
DATA.iloc[1::2, :4] += 4


def prose(report):
    return " ".join(str(report).split())


def key_paths(value, path=""):
    if isinstance(value, dict):
        inner = (key_paths(own, f"{path}/{key}") | {f"{path}/{key}"} for key, own in value.items())
        return set().union(*inner)
    return (
        set().union(*(key_paths(own, path) for own in value)) if isinstance(value, list) else set()
    )


@pytest.fixture(scope="module")
def study():
    formula = "diet + batch + age"
    return hd.report(DATA, design=SHEET, groups="diet", formula=formula, top_features=True, **FAST)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv")
    SHEET.to_csv("sheet.csv")
    return "data.csv", "--design=sheet.csv", "--n-resamples=199"


def test_what_the_first_release_gave_is_still_there(files):
    """released.json was recorded from that release, with these two commands."""
    released = json.loads(Path(__file__).with_name("released.json").read_text())
    planted = ["--spike=200", "--groups=3", "--shift=600"]
    run("simulate", "x.zarr", "--samples=36", "--features=600", *planted)
    found = run_json("report", "x.zarr", "--groups=group", "--method=all", "--n-resamples=199")
    assert {*released["keys"]} - key_paths(found) == set()
    tests = [f"{test['hypothesis']} {test['method']}" for test in found["tests"]]
    assert [name for name in tests if name in released["tests"]][-3:] == released["tests"][-3:]
    assert {*released["tests"]} <= {*tests}
    assert {*released["arguments"]} <= {*inspect.signature(hd.report).parameters}
    assert {*released["attributes"]} <= {*dir(hd.report("x.zarr", **FAST))}


def test_terms_and_groups_are_tested_as_they_are_alone(study):
    alone = hd.anova(DATA, "diet + batch + age", design=SHEET, **FAST)
    pd.testing.assert_frame_equal(study.anova.table, alone.table)
    given = {"design": SHEET, "covariates": "batch + age", **FAST}
    for found, test in [
        (study.mean_tests[0].result, hd.mean_test),
        (study.covariance_comparison, hd.covariance_test),
    ]:
        expected = test(DATA, "diet", **given)
        assert (found.pvalue, found.covariates) == (expected.pvalue, "batch + age")
        assert found.statistic == pytest.approx(expected.statistic)
    terms = [test["term"] for test in study.to_dict()["tests"] if "term" in test]
    assert terms == ["diet", "batch", "age"]
    assert re.search(
        r"'batch' explains \d\d% of the variance \(p = 0.005\) and 'diet'", prose(study)
    )
    assert "No effect was found of 'age'" in prose(study)


def test_top_features_are_named_and_only_on_request(study):
    expected = hd.anova(DATA, "diet + batch + age", design=SHEET, **FAST).top("diet")
    pd.testing.assert_frame_equal(study.top_features["the groups"], expected)
    (found,) = study.to_dict()["top_features"]["terms"]
    names = [name for feature in found["features"] for name in feature["labels"].values()]
    assert (names, found["n_significant"]) == ([*expected.index], 4)
    assert f"4 of 400 features differ between the groups, led by {names[0]}" in prose(study)
    assert "the mean of 'rich' less that of 'lean'" in prose(study)
    assert "not looked for" not in prose(study)
    unasked = hd.report(DATA, design=SHEET, formula="diet", **FAST)
    assert unasked.top_features == {}
    assert re.search("not looked for.*reads the data again.*--top-features", prose(unasked))


def test_a_grid_gets_coordinates_and_a_map_without_another_read(tmp_path):
    time = xr.date_range("1990", periods=N, freq="YS", calendar="noleap", use_cftime=True)
    coords = {"time": time, "lat": np.linspace(-45, 45, 10), "lon": np.arange(40) * 9.0}
    field = xr.DataArray(NOISE.to_numpy().reshape(N, 10, 40).copy(), coords, name="tas")
    field[:, 2, 5] += np.arange(N)
    field.to_zarr(tmp_path / "tas.zarr", consolidated=False)
    report = hd.report(tmp_path / "tas.zarr", formula="time", top_features="time", **FAST)
    assert report.top_features["time"].index[0] == (-25, 45)
    assert "'time' goes with component 1" in prose(report)
    (tmp_path / "tas.zarr").rename(tmp_path / "gone")
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Where the features differ with" in page
    assert "Component 1 against time" in page
    assert "The features of component 2" in page


def test_a_feature_of_several_variables_is_listed_with_all_its_dimensions():
    cube = NOISE.to_numpy()[:, :360].reshape(N, 3, 4, 30).copy()
    cube[1::2, 2, 1, 17] += 9
    variables = {
        "u": (("sample", "lev", "lat", "lon"), cube),
        "v": (("sample", "x"), NOISE.values[:, 360:]),
    }
    text = prose(
        hd.report(
            xr.Dataset(variables),
            variable=["u", "v"],
            groups=[0, 1] * 18,
            top_features=True,
            **FAST,
        )
    )
    assert re.search(r"variable lev lat lon (x )?effect t p-value u 2 1 17 [89]\.", text)


def test_the_features_of_a_component_are_named():
    data = NOISE * np.r_[1, 1, 30, np.ones(397)]
    data["gene7"] -= data["gene2"] / 2
    assert "Component 1 weighs most on gene2, gene7," in prose(
        hd.report(data, top_features=True, **FAST)
    )
    assert hd.report(data, **FAST).to_dict()["component_features"] is None


def test_a_batch_shows_in_the_components_and_the_clusters(study):
    found = study.to_dict()
    links = pd.DataFrame(found["component_links"]["links"]).set_index(["coordinate", "component"])
    assert [*links.index[links["pvalue"] <= 0.05]] == [("batch", 1), ("batch", 2), ("diet", 3)]
    assert found["component_links"]["skipped"].keys() == {"tube", "lab"}
    scores = hd.pca(DATA, 5).scores.to_numpy()
    r = stats.pearsonr(SHEET["age"], scores[:, 3]).statistic
    assert links.loc[("age", 4), "share"] == pytest.approx(1 - (1 - r**2) * (N - 1) / (N - 2))
    assert "The clusters just repeat 'batch'." in prose(study)


def test_clusters_that_no_label_explains_are_said_to_be_new():
    report = hd.report(DATA, design=SHEET.drop(columns="batch"), **FAST)
    assert report.to_dict()["cluster_links"] == {"links": []}
    assert "The clusters repeat none of 'diet', 'age'." in prose(report)
    assert "--design" in prose(hd.report(DATA, **FAST))


def test_each_kind_of_coordinate_is_read_or_skipped_with_its_reason():
    codes = SHEET["batch"].map({"a": 1, "b": 3, "c": 2})
    sheet = SHEET[["batch"]].assign(
        code=codes,
        gappy=SHEET["diet"].where(np.arange(N) > 5),
        empty=np.nan,
        huge=np.arange(N) * 1e300,
        day=pd.date_range("2020", periods=N).astype(str),
        endless=np.r_[np.inf, np.arange(1.5, N)],
    )
    found = hd.report(DATA, design=sheet, **FAST).to_dict()["component_links"]
    assert found["skipped"] == {
        "batch": "the same as 'code'",
        "empty": "too few values",
        "endless": "nearly every sample has a label of its own",
    }
    assert {link["coordinate"] for link in found["links"]} == {"code", "gappy", "huge", "day"}
    assert found["links"][0]["share"] > 0.95  # as labels: a slope in 1, 3, 2 would explain less
    adjusted = hd.report(DATA, design=SHEET, covariates="batch", **FAST).to_dict()
    assert adjusted["component_links"]["skipped"]["batch"] == "already allowed for"


def test_the_advice_on_outliers_removes_them(files):
    spoilt = NOISE.copy()
    spoilt.iloc[[3, 8]] *= 3
    report = hd.report(spoilt, **FAST)
    assert "drop_samples=['S 3', 'S 8']" in prose(report)
    assert hd.report(spoilt, drop_samples=["S 3", "S 8"], **FAST).outliers.n_outliers == 0
    spoilt.to_csv("data.csv")
    flags = shlex.split(re.search(r"\((--drop-samples.*?)\)", prose(report))[1])
    again = run_json("report", *files, *flags)
    assert (again["n_samples"], again["outliers"]["n_outliers"]) == (N - 2, 0)
    bare = hd.report(hd.Summary.from_gram(spoilt @ spoilt.T, 400), **FAST)
    assert "report.summary.select(~report.outliers.is_outlier)" in prose(bare)


def test_strata_reach_every_comparison():
    sheet = SHEET.assign(pair=np.arange(N) // 2)
    paired = NOISE + 3 * np.random.default_rng(1).normal(size=(18, 400)).repeat(2, axis=0)
    paired.iloc[1::2] += 0.3
    given = {"design": sheet, "strata": "pair", **FAST}
    report = hd.report(paired, groups="diet", formula="diet", **given)
    assert report.mean_tests[0].result.pvalue == report.anova["diet"].pvalue == 0.005
    alone = hd.covariance_test(paired, "diet", **given)
    assert report.covariance_comparison.pvalue == alone.pvalue
    assert "within 18 strata" in report.to_dict()["methods_paragraph"]
    assert hd.report(paired, **given).warnings == ()  # the pairs explain why neighbours are alike
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        assert hd.report(paired, design=sheet, **FAST).warnings


def test_what_a_pair_shares_is_not_taken_for_correlated_features():
    sheet = SHEET.assign(pair=np.arange(N) // 2, site=np.arange(N) // 12)
    paired = NOISE + 3 * np.random.default_rng(1).normal(size=(18, 400)).repeat(2, axis=0)
    report = hd.report(paired, design=sheet, groups="diet", strata="pair", **FAST)
    given = {"design": sheet, "groups": "diet", "covariates": "C(pair)"}
    tests = hd.identity_test, hd.sphericity_test, hd.diagonal_test
    for found, test in zip(report.covariance_tests, tests, strict=True):
        assert found.statistic == pytest.approx(test(NOISE, **given).statistic)
    assert report.effective_dimension.interval[1] == 400
    assert "vary within groups and strata" in prose(report)
    assert "The strata hide any link of a component with 'pair', 'site'." in prose(report)
    with pytest.warns(hd.AssumptionWarning, match="too few samples to allow for the strata"):
        hd.report(NOISE[:4], strata=[0, 0, 1, 2], **FAST)


def test_six_samples_are_not_said_to_show_nothing():
    data = NOISE[:6] + 3 * np.outer([0, 1] * 3, NOISE.iloc[-1])
    given = {"design": SHEET[["diet"]], "groups": "diet", "formula": "diet", "top_features": True}
    with pytest.warns(hd.AssumptionWarning, match="too few distinct permutations"):
        report = hd.report(data, **given, rng=0)
    text = prose(report)
    assert re.search(r"'diet' explains an estimated \d\d% of the variance \(p = 0.1\)", text)
    assert "No effect was found" not in text
    assert "of component 1, but in so few samples that may be chance" in text
    assert "The clusters may repeat 'diet'. 'diet' explains 100% of split 1, but" in text
    assert "may be new" not in text
    assert "see their term" in report.left_out["mean test"]
    assert [*report.top_features] == ["diet"]


@pytest.mark.filterwarnings("ignore:Neighbouring")
def test_the_formula_that_is_advised_has_what_goes_with_the_components():
    time = pd.date_range("1990", periods=N, freq="MS")
    sheet = {"age": SHEET["age"].values, "run no": SHEET["batch"].map(ord).values}
    season = 2 * np.outer(np.sin(time.month * np.pi / 6), NOISE.iloc[0])
    field = xr.DataArray(DATA.to_numpy() + season, {"time": time}, ("time", "x"))
    formula = re.search("as in '(.*?)'", prose(hd.report(field, design=sheet, **FAST)))[1]
    assert formula == "C(time.month) + C(`run no`)"
    assert [*hd.anova(field, formula, design=sheet, **FAST).table["df"]] == [11, 2]


def test_only_the_slope_of_a_date_is_said_to_be_yearly():
    sheet = SHEET.assign(day=pd.date_range("2020", periods=N))
    asked = {"formula": "age + day", "top_features": ["age", "day"]}
    text = prose(hd.report(NOISE, design=sheet, **asked, **FAST))
    assert re.findall(r"The effect is (.*?)\.", text) == [
        "the change for one unit of age",
        "the change in a year",
    ]


def test_the_flags_that_a_gap_advises_can_be_pasted(files):
    SHEET.assign(age=SHEET["age"].where(np.arange(N) > 1)).to_csv("sheet.csv")
    command = "anova", *files, "--formula=age"
    flags = shlex.split(re.search(r"\((--drop-samples.*?)\)", refusal(*command))[1])
    assert run_json(*command, *flags)["n_samples"] == N - 2


def test_gaps_in_the_sheet_cost_only_their_samples():
    sheet = SHEET.assign(age=SHEET["age"].where(np.arange(N) > 1))
    with pytest.warns(hd.AssumptionWarning, match="'age', for 'S 0', 'S 1'.*other 34"):
        report = hd.report(DATA, design=sheet, formula="diet + age", top_features=True, **FAST)
    alone = hd.anova(DATA[2:], "diet + age", design=sheet, **FAST)
    pd.testing.assert_frame_equal(report.anova.table, alone.table)
    pd.testing.assert_frame_equal(report.top_features["diet"], alone.top("diet"))
    assert report.pca.scores.shape[0] == N


def test_a_term_that_is_also_a_covariate_is_tested():
    report = hd.report(DATA, design=SHEET, formula="diet + batch", covariates="batch + age", **FAST)
    alone = hd.anova(DATA, "diet + batch + age", design=SHEET, **FAST)
    pd.testing.assert_frame_equal(report.anova.table, alone.table[:2])


def test_a_group_of_two_is_a_line_and_the_others_are_compared(files):
    labels = np.where(np.arange(N) < 2, "rare", SHEET["diet"])
    SHEET.assign(kind=labels).to_csv("sheet.csv")
    found = run_json("report", *files, "--groups=kind")
    assert found["left_out"].keys() == {"small groups"}
    assert "'rare'" in found["left_out"]["small groups"]
    alone = hd.mean_test(DATA[2:], labels[2:], **FAST)
    assert found["tests"][3]["statistic"] == pytest.approx(alone.statistic)
    expected = hd.diagonal_test(DATA, design="sheet.csv", covariates="kind")
    assert found["tests"][2]["statistic"] == pytest.approx(expected.statistic)


def test_confounded_terms_and_groups_are_lines():
    sheet = SHEET.assign(site=SHEET["batch"] == "a")
    with pytest.warns(hd.AssumptionWarning, match="'batch' is partly confounded with 'site'"):
        report = hd.report(DATA, design=sheet, groups="site", formula="diet + batch + site", **FAST)
    assert [*report.anova] == ["diet", "batch"]
    assert "wholly explained by 'batch'" in report.left_out["test of site"]
    assert "wholly explained" in report.left_out["mean test"]


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
@pytest.mark.parametrize("n", [4, 5, 6, 8, 9])
@pytest.mark.parametrize("groups", ["diet", "tube"])
@pytest.mark.parametrize("strata", [None, "batch"])
def test_a_tiny_study_gets_a_report(n, groups, strata):
    given = {"groups": groups, "formula": "diet * age", "strata": strata, "top_features": True}
    report = hd.report(DATA[:n], design=SHEET, **given, n_resamples=19, rng=0)
    json.dumps(report.to_dict(), allow_nan=False)
    assert not re.search(r"\b(nan|inf)\b", str(report))
    assert report.mean_tests or "mean test" in report.left_out
    assert all(reason in prose(report) for reason in report.left_out.values())


def test_the_command_takes_the_design_and_a_summary_lacks_only_the_features(files, study):
    design = ["--groups=diet", "--formula=diet + batch + age", "--top-features"]
    found = run_json("report", *files, *design)
    for test, expected in zip(found["tests"], study.to_dict()["tests"], strict=True):
        assert test["statistic"] == pytest.approx(expected["statistic"])
    terms = run_json("report", *files, *design[:2], "--term=age", "--term=batch")["top_features"]
    assert [own["term"] for own in terms["terms"]] == ["age", "batch"]
    run("summarize", *files[:2], "s.zarr", "--groups=diet")
    again = run_json("report", "s.zarr", files[2], *design)
    assert again["tests"] == found["tests"]
    assert "does not hold the data" in again["left_out"]["top features for the groups"]
    assert "--formula" in refusal("report", *files, "--term=age")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "deit"}, "Did you mean diet"),
        ({"formula": "expression ~ diet"}, "only what follows the ~"),
        ({"formula": "diet", "top_features": "age"}, "no term 'age'"),
        ({"groups": "diet", "top_features": 5}, "True, or names terms"),
        ({"strata": "pair"}, "strata='pair'"),
        ({"normalise": "log"}, "Unknown option 'normalise'"),
    ],
)
def test_a_bad_design_is_refused_before_the_pass(options, message):
    unreadable = DATA.assign(gene0=np.inf)
    with pytest.raises(hd.InputError, match=message):
        hd.report(unreadable, design=SHEET, **options)


def test_a_summary_takes_no_reading_option():
    with pytest.raises(hd.InputError, match="'drop_samples' would have no effect"):
        hd.report(hd.summarize(NOISE), drop_samples="S 1")


def test_effect_sizes_are_those_of_the_true_covariance():
    rng, p = np.random.default_rng(0), 60
    scales = np.linspace(1, 2, p)
    sigma = (0.3 + 0.7 * np.eye(p)) * np.outer(scales, scales)
    x = rng.multivariate_normal(np.zeros(p), sigma, 400)
    sigma = np.cov(x.T)  # 400 samples leave it a little noise, which the estimates lack
    report = hd.report(x, sample_dim=0, n_resamples=199, rng=0)
    nulls = [np.eye(p), np.eye(p) * sigma.trace() / p, np.diag(sigma.diagonal())]
    for test, null in zip(report.to_dict()["tests"], nulls, strict=True):
        expected = np.linalg.norm(sigma - null) / np.linalg.norm(null)
        assert test["effect_size"] == pytest.approx(expected, rel=0.03)
    typical = float(re.search(r"is typically ([\d.]+),", prose(report))[1])
    assert typical == pytest.approx(np.corrcoef(x.T)[~np.eye(p, dtype=bool)].mean(), abs=0.015)


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
def test_the_methods_and_references_are_of_what_was_run(study):
    def authors(report):
        return {source.partition(",")[0] for source in report.to_dict()["references"]}

    plain = hd.report(NOISE, methods="qian", **FAST)
    assert authors(plain) == {"Aoshima", "Chen", "Qian", "Yata"}
    assert "permutation" not in plain.to_dict()["methods_paragraph"]
    assert authors(study) == {"Aoshima", "Chen", "Ishii", "Li", "Westfall", "Yata"}
    assert "199 permutations" in study.to_dict()["methods_paragraph"]
    whole = hd.report(DATA, design=SHEET, groups="batch", methods="all", **FAST).to_dict()
    assert whole["references"] == sorted(SOURCES.values())


def test_groups_that_are_a_part_of_the_dates_are_called_so():
    time = pd.date_range("1990", periods=N, freq="MS")
    winter = np.outer(np.isin(time.month, [12, 1, 2]), NOISE.iloc[0])
    field = xr.DataArray(NOISE.to_numpy() + winter, {"time": time}, ("time", "x"))
    assert "'time.season' goes with component 1" in prose(
        hd.report(field, groups="time.season", **FAST)
    )


@pytest.mark.filterwarnings("ignore:Neighbouring")
@pytest.mark.parametrize("last", ["a", "z"])
def test_a_covariate_is_removed_whatever_its_levels_are_called(last):
    sheet = pd.DataFrame({"diet": np.repeat([*"uvw"], 12), "lab": [*"xy" * 12, *last * 12]}, NAMES)
    data = NOISE + np.outer(sheet["lab"] == last, NOISE.iloc[0])
    with pytest.warns(hd.AssumptionWarning, match="partly confounded"):
        expected = hd.anova(data, "diet + lab", design=sheet, **FAST)["diet"]
    with pytest.warns(hd.AssumptionWarning, match="partly confounded with 'lab'"):
        found = hd.report(data, design=sheet, formula="diet", covariates="lab", **FAST).anova
    assert (found["diet"].df, found["diet"].statistic) == (1, pytest.approx(expected.statistic))


def test_a_covariate_that_repeats_a_term_under_another_name_is_not_dropped():
    sheet = SHEET.assign(lab=SHEET["diet"].str.upper())
    report = hd.report(DATA, design=sheet, formula="diet", covariates="lab", **FAST)
    assert "wholly explained by 'lab'" in report.left_out["test of diet"]
    said = "The samples of each group share their 'lab', so this cannot be allowed for."
    assert said in prose(hd.report(DATA, design=sheet, groups="diet", formula="lab", **FAST))
    assert "share their" not in prose(
        hd.report(DATA, design=sheet, groups="diet", formula="diet", **FAST)
    )
    assert not hd.report(DATA, design=sheet, formula="I(age**2)", covariates="age", **FAST).warnings


def test_a_covariate_that_only_resembles_a_term_is_removed():
    sheet = SHEET.assign(dose=np.tile([0, 1, 2.5], 12))
    data = NOISE + np.outer(sheet["dose"], NOISE.iloc[0])
    found = hd.report(data, design=sheet, formula="C(dose)", covariates="dose", **FAST).anova
    expected = hd.anova(NOISE, "dose + I(dose**2)", design=sheet, **FAST)["I(dose ** 2)"]
    assert found["C(dose)"].statistic == pytest.approx(expected.statistic)
    report = hd.report(DATA, design=SHEET, formula="diet", covariates="diet:batch", **FAST)
    assert "wholly explained by 'diet:batch'" in report.left_out["test of diet"]
    given = {"groups": "diet", "formula": "diet + age", "covariates": "age+batch"}
    assert "This allows for age+batch." in prose(hd.report(DATA, design=SHEET, **given, **FAST))
