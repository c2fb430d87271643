"""The terms of a linear model: their tests, their shares, and bad designs."""

import ast
import itertools
import json
import re
import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import hdcov_dask as hd
from benchmarks.designs import CONDITIONS, DESIGNS, rejects
from hdcov_dask.core.design import Design
from hdcov_dask.maths.shuffles import shuffles
from tests import naive_linear as naive
from tests.naive_linear import dummies, hat, leaving

X, SHEET = naive.study()
SUMMARY = hd.Summary.from_gram(X @ X.T, X.shape[1])
DIET, BATCH, AGE = dummies(SHEET["diet"]), dummies(SHEET["batch"]), SHEET[["age"]].to_numpy()


def anova(formula, data=SUMMARY, design=SHEET, **options):
    return hd.anova(data, formula, design=design, **{"n_resamples": 199, "rng": 0} | options)


def first_view(test):
    return test.estimates["statistic_with_spikes"]


@pytest.mark.parametrize(
    ("formula", "term", "columns", "others", "df"),
    [
        ("diet + batch + age", "diet", DIET, [BATCH, AGE], 1),
        ("diet + batch + age", "batch", BATCH, [DIET, AGE], 2),
        ("diet + batch + age", "age", AGE, [DIET, BATCH], 1),
        ("batch * age", "batch:age", BATCH * AGE, [BATCH, AGE], 2),
        ("0 + batch", "batch", BATCH, [0 * AGE], 2),
        ("C(pair) + age", "C(pair)", dummies(SHEET["pair"]), [AGE], 11),
    ],
    ids=range(6),
)
def test_statistics_equal_the_formula(formula, term, columns, others, df):
    r, noise = leaving(*others), np.random.default_rng(1).standard_t(5, (24, 300))
    test = anova(formula, noise)[term]
    assert (test.df, test.n_spikes) == (df, 0)  # or the noise levels would be without them
    assert_allclose(test.statistic, naive.term_statistic(noise, columns, r))


def test_a_main_effect_is_not_given_its_interaction_but_loses_its_noise():
    """Type II, as the sums of squares of statsmodels, less each sample's own noise."""
    result, whole = anova("diet * batch + age"), leaving(AGE, dummies(SHEET.diet + SHEET.batch))
    squares = np.sum((whole @ X) ** 2, axis=1)
    usual = squares.sum() / whole.trace()  # which stands in for that of a cell of one
    levels = np.linalg.pinv(whole**2, rtol=1e-9) @ (squares - usual * whole.diagonal()) + usual
    fits = [ols("y ~ diet * batch + age", SHEET.assign(y=y)).fit() for y in X.T]
    classical = sum(anova_lm(fit, typ=2)["sum_sq"] for fit in fits)
    chance = {
        "diet": hat(DIET, BATCH, AGE) - hat(BATCH, AGE),
        "diet:batch": np.eye(24) - whole - hat(DIET, BATCH, AGE),
    }
    for term, projector in chance.items():
        expected = classical[term] - projector.diagonal() @ levels
        assert_allclose(result.table.loc[term, "share"], expected / (24 * X.var(axis=0).sum()))


def test_the_sum_of_squares_is_unbiased_under_unequal_spreads():
    rng, spreads = np.random.default_rng(0), np.where(SHEET["diet"] == "lean", 3, 1)[:, None]
    effect = DIET[:, :1] * rng.normal(size=20_000)
    x = effect + AGE * rng.normal(size=20_000) + spreads * rng.normal(size=effect.shape)
    truth = np.sum((leaving(AGE) @ effect) ** 2)
    # Taking off the mean square of the residuals would leave 1.5 times the truth.
    assert_allclose(anova("diet + age", x)["diet"].estimates["sum_of_squares"], truth, rtol=0.04)


def test_pairs_are_all_the_flips_of_their_differences():
    x, sheet = X[:12], SHEET[:12]
    result = anova("side", x, sheet, strata="pair")["side"]
    r, differences = leaving(dummies(sheet["pair"])), x[::2] - x[1::2]
    signs = [np.kron(s, [1, -1])[:, None] for s in itertools.product([1, -1], repeat=6)]
    expected = np.array([naive.term_statistic(x, own, r) for own in signs])
    assert_allclose(np.sort(result.null_distribution[:, 0]), np.sort(expected))
    assert result.pvalue == np.mean(expected >= expected[0] - 1e-9)
    paired = hd.mean_test(x, sheet["side"], strata=sheet["pair"])
    assert paired.pvalue == result.pvalue
    products = [a @ b for a, b in itertools.combinations(differences, 2)]
    assert_allclose(paired.estimates["squared_distance"], np.mean(products))


@pytest.mark.parametrize(
    ("kinds", "strata", "count"),
    [("aabbc", "xxxxx", 30), ("ababab", "xyzzyx", 4), ("abcaabb", "xxxyyyy", 36)],
)
def test_each_different_order_comes_once(kinds, strata, count):
    kinds, strata, rng = Design.of(kinds).codes, Design.of(strata), np.random.default_rng(0)
    for n_resamples in (count - 1, count - 2):
        orders = np.vstack([*shuffles(kinds, n_resamples, rng, strata=strata, values_each=2**16)])
        assert len(orders) == n_resamples + 1
        assert (orders[0] == range(len(kinds))).all()
        assert (np.sort(orders) == orders[0]).all()
        assert (strata.codes[orders] == strata.codes).all()
        if n_resamples == count - 1:
            assert len(np.unique(kinds[orders], axis=0)) == count


def test_what_the_other_terms_explain_changes_nothing():
    moved = X + 1e3 * np.hstack([BATCH, AGE]) @ np.random.default_rng(0).normal(size=(4, 40))
    plain, other = (anova("diet + batch + age", x)["diet"] for x in (X, moved))
    assert_allclose([other.statistic, other.pvalue], [plain.statistic, plain.pvalue], rtol=1e-5)
    reordered = anova("age + batch + diet")
    assert_allclose(reordered.table.loc["diet", "pvalue"], plain.pvalue)


def test_mean_test_with_more_groups_or_covariates_is_the_same_test():
    options = {"design": SHEET, "n_resamples": 199, "rng": 0}
    three = hd.mean_test(X, "batch", covariates="diet + age", **options)
    assert_allclose(first_view(three), first_view(anova("diet + batch + age")["batch"]))
    assert (sorted(three.group_sizes), three.covariates) == ([6, 6, 12], "diet + age")
    apart = hd.mean_test({name: X[SHEET["batch"] == name] for name in "abc"}, rng=0)
    assert_allclose(first_view(apart), first_view(anova("batch")["batch"]))
    pairs = hd.pairwise_mean_tests(X, "batch", covariates="age", **options).tests
    kept = SHEET["batch"].isin(pairs[0].result.groups).to_numpy()
    alone = anova("batch + age", X[kept], SHEET[kept].reset_index(drop=True))["batch"]
    assert_allclose(first_view(pairs[0].result), first_view(alone))
    with pytest.raises(hd.InputError, match=r"compares two groups.*Holm"):
        hd.mean_test(X, "batch", method="distance", **options)


# With 400 runs a rate of 5% has a standard error of 1.1%.
@pytest.mark.parametrize(
    "name", ["batch + age, N = 12", "four groups, N = 45", "interaction, N = 12"]
)
def test_size_with_spikes_heavy_tails_and_unequal_spreads(name):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        runs = [
            rejects(DESIGNS[name], CONDITIONS["all three"], p, rng) for p in (10**3, 10**7) * 200
        ]
    assert 0.02 <= np.mean(runs) <= 0.08


def test_power_given_covariates_and_beneath_spikes():
    rng, shifted = np.random.default_rng(0), replace(CONDITIONS["spikes"], shift=26)
    assert (
        np.mean([rejects(DESIGNS["batch + age, N = 48"], shifted, 1000, rng) for _ in range(60)])
        > 0.8
    )


def test_on_real_data_a_label_that_only_goes_with_a_covariate_is_seldom_significant(reference):
    paths = reference / "data" / "all.tsv.gz", reference / "data" / "all_samples.csv"
    summary, rng = (
        hd.summarize(paths[0], design=paths[1], covariates="lineage"),
        np.random.default_rng(0),
    )
    with pytest.raises(hd.InputError, match=r"'sex' is missing .* 'age' is missing") as refusal:
        hd.anova(summary, "lineage + sex + age")
    advised = ast.literal_eval(re.search(r"drop_samples=(\[.*\])", str(refusal.value))[1])
    complete = hd.summarize(paths[0], design=paths[1], covariates="lineage", drop_samples=advised)
    sex = hd.anova(complete, "lineage + sex + age", n_resamples=99, rng=0)
    assert sex["sex"].n_samples == 123
    assert (sex.top("sex", 3)["pvalue"] == 0.01).all()
    some, found = summary.select(range(75, 115)), []
    for _ in range(150):
        label = rng.random(40) < np.where(some.samples["lineage"] == "T", 0.8, 0.2)
        tests = (
            hd.mean_test(some, label, covariates=c, n_resamples=99, rng=rng)
            for c in (None, "lineage")
        )
        found.append([test.pvalue <= 0.05 for test in tests])
    without, given = np.mean(found, axis=0)
    assert without > 0.6
    assert 0.01 <= given <= 0.1


BAD = SHEET.assign(
    site=SHEET["batch"].map({"a": "north", "b": "south", "c": "south"}),
    sex=np.where(SHEET["pair"] % 2, "f", "m"),
    gap=SHEET["age"].mask(SHEET.index == 5),
    blank=SHEET["diet"].mask(SHEET.index == 7, ""),
    tube=np.resize([*"abcdefghijklmnopqrstuvw"], 24),
    one="same",
    **{"age (years)": SHEET["age"]},
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("diet + site + age + batch", {}, "'site' is wholly explained by 'batch', so"),
        ("diet + one", {}, "'one' is the same for all samples"),
        ("diet + gap", {}, "'gap' is missing for sample '5'.*drop_samples"),
        ("blank", {}, "'blank' is missing for sample '7'"),
        ("deit + age", {}, "names 'deit'.*Did you mean diet"),
        ("diet + age (years)", {}, "backticks: `age \\(years\\)`"),
        ("tube + age", {}, "no residual degrees of freedom.*Leave out a term"),
        ("side + sex", {"strata": "pair"}, "'sex' is constant within every stratum.*average"),
        ("side", {"strata": "piar"}, "strata='piar' is neither"),
        ("side", {"strata": "gap"}, "label in strata is missing for sample '5'"),
        ("log(age - 50)", {}, "is not finite for sample"),
        ("diet +", {}, "Cannot use the formula"),
        ("side + (1 | pair)", {}, "given as strata"),
        ("age ~ diet", {}, "only its right side"),
        ("1", {}, "has no term"),
        ("unknown(age)", {}, "Cannot use the formula.*unknown"),
        (["diet", "age"], {}, "A formula is text"),
    ],
    ids=range(17),
)
def test_bad_designs_are_refused_before_the_data_is_read(formula, options, message):
    unreadable = da.zeros(X.shape).map_blocks(lambda block: 1 / 0, dtype=float, meta=X[:0, :0])
    with pytest.raises(hd.InputError, match=message):
        anova(formula, unreadable, BAD, **options)


def test_a_term_that_is_partly_explained_keeps_the_rest_of_its_freedom():
    sheet = BAD.assign(lot=np.where(BAD["batch"] == "a", "x", np.resize(["y", "z"], 24)))
    with pytest.warns(hd.AssumptionWarning, match="partly confounded"):
        assert anova("batch + lot", design=sheet).table["df"].tolist() == [1, 1]


def test_whole_numbers_that_may_be_labels_warn_and_both_remedies_work():
    sheet = {"batch": SHEET["batch"].map({"a": 1, "b": 2, "c": 3}), "age": SHEET["age"].round()}
    with pytest.warns(hd.AssumptionWarning, match=r"'batch' has 3 .* C\(batch\).* I\(batch\)"):
        assert anova("batch + age", design=sheet)["batch"].df == 1
    assert [anova(f"{how}(batch) + age", design=sheet)["batch"].df for how in "CI"] == [2, 1]
    assert anova("batch", design=pd.DataFrame(sheet).astype("category"))["batch"].df == 2


def test_numbers_with_a_stray_word_warn():
    sheet = {"dose": np.resize(["1", "2", "5", "10", "unknown"], 24)}
    with pytest.warns(hd.AssumptionWarning, match="text such as 'unknown'"):
        anova("dose", design=sheet)


@pytest.mark.parametrize(("n", "strata", "least"), [(6, None, 0.1), (10, "pair", 0.0625)])
def test_too_few_permutations_warn(n, strata, least):
    x = X[:n] + 50 * dummies(SHEET["side"][:n])[:, :1]
    with pytest.warns(hd.AssumptionWarning, match=f"too few distinct .* below {least:.2g}"):
        assert anova("side", x, SHEET[:n], strata=strata, n_resamples=999)["side"].pvalue == least


def test_titles_and_cells_are_never_evaluated(tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    sheet = {
        code: SHEET["diet"],
        "C": SHEET["batch"] + code,
        "scale": AGE[:, 0],
        "a.b c": SHEET["side"],
    }
    result = anova("C + scale + `a.b c`", design=sheet)
    assert_allclose(result.table, anova("batch + age + side").table)
    hd.mean_test(SUMMARY, code, design=sheet, covariates="C", n_resamples=99)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_trend_and_a_season(calendar):
    time = xr.date_range("2001", periods=48, freq="MS", calendar=calendar)
    rng, months = np.random.default_rng(0), np.arange(48)
    signals = np.column_stack([months / 12, np.sin(months * np.pi / 6)])
    slopes = rng.normal(size=(2, 300))
    data = xr.DataArray(
        signals @ slopes + rng.normal(size=(48, 300)), {"time": time}, ["time", "x"]
    )
    for season, df in [("time.month", 11), ("C(time.month)", 11), ("harmonics(time, 2)", 4)]:
        result = data.hdcov.anova(f"time + {season}", n_resamples=99, rng=0)  # with no warning
        assert result.table["df"].tolist() == [1, df]
        assert (result.table["pvalue"] == 0.01).all()
        error = result.effects("time")["estimate"] - slopes[0]  # in a year
        assert error.std() < 0.15


def test_a_tables_own_columns_serve_and_are_no_features(tmp_path):
    table = pd.concat([SHEET, pd.DataFrame(X).add_prefix("gene")], axis=1)
    table.rename("S{}".format).to_csv(tmp_path / "study.csv")
    result = anova("side + age", tmp_path / "study.csv", None, strata="pair")
    assert result["side"].n_features == 40
    assert_allclose(result.table, anova("side + age", strata="pair").table)


def test_printing_plain_values_and_files(tmp_path):
    result = anova("diet * C(batch)", design=SHEET.assign(diet="=" + SHEET["diet"]))
    assert [*result] == result.table.index.tolist() == ["diet", "C(batch)", "diet:C(batch)"]
    assert result["batch:diet"] is result.tests["diet:C(batch)"]
    assert isinstance(result["diet"], hd.TestResult)
    assert [test["term"] for test in json.loads(json.dumps(result.to_dict()))["tests"]] == [*result]
    assert "24 samples x 40 features" in repr(result)
    assert "diet:C(batch)" in result._repr_html_()
    result.save(tmp_path / "table.csv")
    assert_allclose(pd.read_csv(tmp_path / "table.csv", index_col="term"), result.table)
    with pytest.raises(hd.InputError, match="no term 'age': choose 'diet'"):
        result["age"]


def test_small_integers_do_not_overflow_and_a_caret_is_no_power():
    weight = np.arange(24) * 10 + 80
    small, wide = (anova("I(w**2)", design={"w": weight.astype(t)}) for t in ("i2", "f8"))
    assert_allclose(small["I(w**2)"].statistic, wide["w**2"].statistic)
    with pytest.raises(hd.InputError, match=r"write \*\*"):
        anova("I(w^2)", design={"w": weight})


def test_dates_in_every_form_are_a_trend():
    days = pd.date_range("2001-03-01", periods=12, freq="40D").repeat(2)
    expected = anova("day", design={"day": days}).table.to_numpy()
    for form in (days.date, days.to_period("D")):
        assert_allclose(anova("day", design={"day": form}).table, expected)
    text = {"day": days.strftime("%Y-%m-%d")}
    with pytest.warns(hd.AssumptionWarning, match=r"write years\(day\)"):
        assert anova("day", design=text)["day"].df == 11
    assert_allclose(anova("years(day)", design=text).table, expected)


def test_stray_spellings_and_terms_of_one_sample_warn():
    with pytest.warns(hd.AssumptionWarning, match="differ only in case or spaces"):
        anova("diet", design={"diet": np.resize(["lean", "Lean ", "rich"], 24)})
    with pytest.warns(hd.AssumptionWarning, match="rests on single samples"):
        assert anova("odd", design={"odd": np.arange(24) == 3})["odd"].pvalue == 1


def test_strata_of_several_coordinates():
    both = SHEET["batch"] + SHEET["side"]
    assert_allclose(*(anova("age", strata=own).table for own in (["batch", "side"], both)))


def test_a_summarys_neighbours_are_judged_on_the_residuals():
    rng, sheet = np.random.default_rng(0), SHEET.sort_values("batch", ignore_index=True)
    x = rng.normal(size=(24, 2000)) + dummies(sheet["batch"]) @ rng.normal(size=(3, 2000))
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        summary = hd.summarize(x)
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        anova("age", summary, sheet)
    assert anova("age + batch", summary, sheet)["batch"].pvalue == 0.005


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_single_precision_for_many_samples_changes_no_pvalue(monkeypatch, unit):
    rng, n = np.random.default_rng(0), 300
    sheet = {"batch": rng.choice([*"abc"], n), "age": rng.uniform(20, 80, n)}
    x = rng.normal(size=(n, 1000))
    x[:, :2] *= [1e5, 30]
    given = {"design": sheet, "n_resamples": 199, "rng": 0}
    single = hd.anova(unit * x, "batch + age", **given)
    monkeypatch.setattr("hdcov_dask.maths.linear._MANY", n)
    for term, double in hd.anova(x, "batch + age", **given).tests.items():
        assert (single[term].pvalue, double.n_spikes) == (double.pvalue, 2)
        np.testing.assert_allclose(
            single[term].null_distribution, double.null_distribution, atol=1e-4
        )


def test_a_nearly_confounded_term_is_named_with_what_hides_it():
    age = 30 * DIET[:, -1] + np.random.default_rng(0).normal(0, 3, 24)
    left = ols("age ~ diet + batch", SHEET.assign(age=age)).fit()
    with pytest.warns(hd.AssumptionWarning) as caught:
        anova("batch + diet + age", design=SHEET.assign(age=age))
    first, second = (str(own.message) for own in caught)
    assert "'diet' is nearly confounded with 'age':" in first
    assert (
        f"'age' is nearly confounded with 'diet': only {100 - 100 * left.rsquared:.2g}%" in second
    )


@pytest.mark.parametrize("formula", ["year + I(year**2)", "diet * year", "`the year` * diet"])
def test_terms_of_one_variable_are_not_called_confounded(formula):
    years = {"year": 2000 + SHEET["age"] / 10, "the year": 2000 + SHEET["age"] / 10}
    with warnings.catch_warnings(action="error"):
        assert len(anova(formula, design=SHEET.assign(**years)).tests) > 1


def test_a_term_that_one_sample_parts_from_a_batch_has_a_pvalue_of_1():
    sheet = {"diet": np.arange(24) < 12, "batch": np.arange(24) < 11}
    with pytest.warns(
        hd.AssumptionWarning, match="given '(batch|diet)', rests on single"
    ) as caught:
        assert anova("diet + batch", design=sheet).table["pvalue"].tolist() == [1, 1]
    assert len(caught) == 2


def test_a_confounded_pair_does_not_cost_the_others_their_tests():
    x, groups = np.random.default_rng(0).normal(size=(24, 300)), np.repeat([*"abc"], 8)
    given = {"design": {"lab": [*"u" * 8, *"v" * 8, *"uv" * 4]}, "covariates": "lab"}
    given |= {"n_resamples": 199, "rng": 0}
    message = "not compared: 'a' and 'b'. Each pair is tested on its own samples"
    with pytest.warns(hd.AssumptionWarning, match=message):
        tests = hd.pairwise_mean_tests(x, groups, **given).tests
    assert [test.result.groups for test in tests] == [("a", "c"), ("b", "c")]
    assert min(t.adjusted_pvalue for t in tests) == min(1, *(2 * t.result.pvalue for t in tests))
    with pytest.warns(hd.AssumptionWarning, match=message):
        assert len(hd.report(x, groups=groups, **given).mean_tests) == 2
    with pytest.raises(hd.InputError, match="wholly explained"):
        hd.pairwise_mean_tests(x, groups, **given | {"design": {"lab": groups}})
    with pytest.raises(hd.InputError, match="lower n_spikes"):
        hd.pairwise_mean_tests(
            x,
            [*"a" * 10, *"b" * 10, *"cccc"],
            n_spikes=6,
            **given | {"design": {"lab": [*"uv"] * 12}},
        )


def test_one_contrast_of_a_factor_can_be_nearly_confounded():
    groups = np.repeat([*"abc"], 8)
    age = np.random.default_rng(0).normal(np.where(groups == "c", 70, 30), 2)
    with pytest.warns(hd.AssumptionWarning, match="with 'age'.* one of its contrasts") as caught:
        hd.mean_test(X, groups, design={"age": age}, covariates="age", n_resamples=99, rng=0)
    assert len(caught) == 1


def test_what_is_left_of_a_partly_confounded_term_is_named_for_what_it_estimates():
    sheet = {"diet": np.repeat([*"abc"], 8), "batch": [*"z" * 8, *"xy" * 8]}
    with pytest.warns(hd.AssumptionWarning, match="partly confounded.* only 1 of its 2 contrasts"):
        estimate = anova("diet + batch", X, sheet).effects("diet")["estimate"]
    assert estimate.attrs["long_name"] == "diet[T.b] - diet[T.c]"
    assert_allclose(estimate, X[8:16].mean(axis=0) - X[16:].mean(axis=0))
    with pytest.warns(hd.AssumptionWarning, match="partly confounded with the strata"):
        anova("diet", X, sheet, strata="batch")


@pytest.mark.filterwarnings("ignore:The term 'diet.sex'")
def test_a_cell_of_one_sample_costs_only_the_interaction_its_test():
    sheet = {"diet": [*"ab" * 6, *"b" * 6, "a"], "sex": [*"m" * 12, *"f" * 7]}
    rng, pvalues = np.random.default_rng(0), []
    shift = np.outer(np.equal(sheet["diet"], "b"), rng.normal(size=300))
    for _ in range(200):
        x = rng.normal(size=(19, 300))
        x[-1] += 3 * rng.normal(size=300)  # an interaction, which is no effect of sex
        pvalues.append(anova("diet * sex", x + shift, sheet).table["pvalue"])
    rejected = (pd.DataFrame(pvalues) <= 0.05).mean()
    assert (rejected["diet"], rejected["diet:sex"]) == (1, 0)
    assert 0.015 <= rejected["sex"] <= 0.09


def test_an_empty_cell_is_given_as_the_cause():
    sheet = {"diet": [*"ab" * 8, *"b" * 8], "sex": [*"m" * 16, *"f" * 8]}
    with pytest.raises(hd.InputError, match=r"have no sample: leave it out, as by writing \+"):
        anova("diet * sex", design=sheet)
    assert len(anova("diet + sex", design=sheet).tests) == 2


def test_subjects_that_are_nested_in_a_term_draw_a_warning():
    sheet = SHEET.assign(arm=[*"aabb"] * 6, subject=SHEET["pair"].map("p{}".format))
    with pytest.warns(hd.AssumptionWarning, match="'arm' is tested against.*summary.average"):
        anova("arm / subject", design=sheet)
    with pytest.warns(hd.AssumptionWarning, match="'arm' is tested against"):
        anova("arm / C(subject, contr.sum)", design=sheet)
    for formula in ("arm / age", "arm / side", "side / batch"):
        assert len(anova(formula, design=sheet).tests) == 2


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
def test_a_share_stays_near_the_truth_when_one_sample_has_all_the_leverage():
    dose, rng = np.array([0, 0, 0, 0.1, 0.1, 0.1, 1, 1, 1, 10, 10, 100]), np.random.default_rng(0)
    signal = np.outer(dose - dose.mean(), rng.normal(size=200)) / 50
    truth = np.sum(signal**2) / (np.sum(signal**2) + 11 * 200)
    shares = [
        anova("dose", signal + rng.normal(size=(12, 200)), {"dose": dose}).table["share"].item()
        for _ in range(100)
    ]
    assert abs(np.mean(shares) - truth) < 0.02
    assert np.std(shares) < 1 / 11  # the variance of one sample


def test_a_change_within_subjects_that_differs_between_arms_draws_no_warning():
    sheet = SHEET.assign(arm=[*"aabb"] * 6)
    with warnings.catch_warnings(action="error"):
        assert anova("side + arm:side", design=sheet, strata="pair").table["df"].tolist() == [1, 1]
