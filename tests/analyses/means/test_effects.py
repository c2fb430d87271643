"""Which features a term changes."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client
from matplotlib.figure import Figure
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import hdcov_dask as hd
from hdcov_dask.cli import main
from tests import naive_linear as naive
from tests.inputs import noise, saved

X, SHEET = naive.study()
GENES = pd.DataFrame(X, columns=[f"gene{n}" for n in range(40)])
GRID = xr.DataArray(
    X.reshape(24, 5, 8), {"lat": np.arange(5) * 10, "lon": range(8)}, ["sample", "lat", "lon"]
)


def anova(data, formula="diet + batch + age", **options):
    return hd.anova(data, formula, **{"design": SHEET, "n_resamples": 199, "rng": 0} | options)


@pytest.mark.parametrize(
    ("formula", "strata", "theirs"),
    [
        ("diet + batch + age", None, "diet + batch + age"),
        ("diet * batch + age", None, "diet * batch + age"),
        ("side + age", "pair", "side + age + C(pair)"),
    ],
)
def test_statistics_and_estimates_equal_statsmodels(formula, strata, theirs):
    result, fits = (
        anova(X, formula, strata=strata),
        [ols(f"y ~ {theirs}", SHEET.assign(y=y)).fit() for y in X.T],
    )
    tables = [anova_lm(fit, typ=2) for fit in fits]
    for term in result:
        found = result.effects(term)
        assert_allclose(
            found["statistic"] ** (2 if found.df == 1 else 1), [t["F"][term] for t in tables]
        )
        if term == "diet:batch" or "*" not in formula:
            names = np.atleast_1d(
                found["coefficient"] if found.df > 1 else found["estimate"].long_name
            )
            assert_allclose(np.atleast_2d(found["estimate"]).T, [fit.params[names] for fit in fits])
            if found.df == 1:
                assert_allclose(found["statistic"], [fit.tvalues[names[0]] for fit in fits])


def test_pvalues_equal_those_of_every_relabelling():
    x, first = X[:9], np.arange(9) < 4
    x = x + 3 * first[:, None] * np.linspace(0, 1, 40)
    splits = [np.isin(range(9), one) for one in itertools.combinations(range(9), 4)]
    f = np.square([stats.ttest_ind(x[one], x[~one]).statistic for one in splits])
    residual = np.eye(9) - np.equal.outer(first, first) / np.where(first, 4, 5)
    levels = np.linalg.solve(residual**2, np.sum((residual @ x) ** 2, axis=1))
    # What each sample's own noise gives a contrast of length 1, and the 7 that are left.
    own = np.array([np.where(one, 1 / 4, -1 / 5) ** 2 @ levels / (1 / 4 + 1 / 5) for one in splits])
    swelling = own / (levels.sum() * 8 / 9 - own)
    maxima = f.max(axis=1) * np.maximum(1, swelling[0] / swelling)
    expected = np.mean(maxima[:, None] >= f[0] - 1e-9, axis=0)
    assert_allclose(anova(x, "a", design={"a": first}).effects("a")["pvalue"], expected)
    assert len({*expected}) > 10


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_pvalues_agree_with_nilearn():
    _, sheet = naive.study(60)
    rich = 1.0 * (sheet[["diet"]] == "rich").to_numpy()
    x = noise(60, 200) + rich * np.linspace(0, 1.2, 200) + sheet[["age"]].to_numpy()
    ours = anova(x, "diet + age", design=sheet, n_resamples=9999).effects("diet")["pvalue"]
    options = {"n_perm": 4000, "random_state": 0, "output_type": "dict"}
    theirs = 10 ** -permuted_ols(rich, x, sheet[["age"]].to_numpy(), **options)["logp_max_t"][0]
    assert_allclose(ours, theirs, atol=0.03)  # three standard errors at p = 0.5
    assert_allclose(ours[theirs < 0.05], theirs[theirs < 0.05], atol=0.012)


def test_a_small_noisy_group_does_not_make_features_significant():
    small = np.arange(40) < 6
    x = noise(40, 3000) * np.where(small, 2, 1)[:, None]
    assert np.abs(stats.ttest_ind(x[small], x[~small]).statistic).max() > 5.1  # Bonferroni's bar
    with pytest.warns(hd.AssumptionWarning, match="noisier than the rest.*2.[5-7]. times"):
        assert anova(x, "a", design={"a": small}).effects("a")["pvalue"].min() > 0.05


def test_maps_are_lazy_labelled_and_the_same_for_any_chunks(tmp_path):
    data = GRID.where(GRID["lon"] > 0)
    data[:, 0, 1] = 7
    with pytest.warns(hd.AssumptionWarning, match="constant"):
        results = [
            anova(own)
            for own in (data, data.chunk(sample=5, lat=2), saved(data.rename("v"), tmp_path / "a"))
        ]
    first, *others = (result.effects("batch") for result in results)
    assert first["estimate"].dims == ("coefficient", "lat", "lon")
    assert first["coefficient"].values.tolist() == ["batch[T.b]", "batch[T.c]"]
    assert first["pvalue"].chunks is not None
    assert first.sel(lon=0).to_dataarray().isnull().all()
    assert first.sel(lat=0, lon=1).to_dataarray()[:, 0].values.tolist() == [0, 0, 1]
    for other in others:
        xr.testing.assert_allclose(first, other)


def test_the_first_category_is_the_reference():
    sheet = SHEET.assign(diet=pd.Categorical(SHEET["diet"], ["rich", "lean", "unused"]))
    turned = anova(X, design=sheet).effects("diet")["estimate"]
    assert turned.long_name == "diet[T.lean]"
    assert_allclose(turned, -anova(X).effects("diet")["estimate"])


def test_top_features_by_name():
    result = anova(GENES)
    whole = result.effects("diet").to_dataframe()
    expected = whole.loc[whole["statistic"].abs().nlargest(7).index]
    pd.testing.assert_frame_equal(result.top("diet", 7), expected, check_index_type=False)
    on_grid = anova(GRID.chunk(lat=2, lon=3)).top("diet", 7)
    assert [f"gene{lat // 10 * 8 + lon}" for lat, lon in on_grid.index] == expected.index.tolist()
    named = result.plot_effects("diet", Figure().add_subplot()).texts
    assert [text.get_text().strip() for text in named] == expected.index[:5].tolist()
    assert result.top("batch", 99).shape == (40, 4)


def test_several_variables_are_one_family():
    both = xr.Dataset({"u": GRID[:, :2].rename(lat="y"), "v": GRID[:, 2:]})
    result, whole = anova(hd.summarize(both, variable=["u", "v"])), anova(GRID)
    assert_allclose(result.effects("age")["v_pvalue"], whole.effects("age")["pvalue"][2:])
    assert_allclose(result.top("age"), whole.top("age"))


def test_effects_of_a_selected_averaged_or_saved_summary(tmp_path):
    twice = np.repeat(X, 2, axis=0) + np.kron(noise(24, 40), [[0.1], [-0.1]])
    data = np.vstack([noise(3, 40, seed=1), twice])
    with pytest.warns(hd.AssumptionWarning, match="summary.average"):
        summary = hd.summarize(data, sample_dim=0).select(range(3, 51)).average(2)
    summary.save(tmp_path / "summary")
    expected, loaded = anova(X).effects("diet"), anova(tmp_path / "summary")
    xr.testing.assert_allclose(anova(summary).effects("diet"), expected)
    xr.testing.assert_allclose(loaded.effects("diet", data), expected)
    with pytest.raises(hd.InputError, match=r"effects\(term, data\)"):
        loaded.effects("diet")
    with pytest.raises(hd.InputError, match="not the data"):
        loaded.effects("diet", data[::-1])


def test_on_a_dask_cluster(tmp_path):
    path = saved(GRID.chunk(lat=1).rename("v"), tmp_path / "a.zarr")
    expected = anova(GRID).effects("batch").compute()
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        result = anova(path)
        xr.testing.assert_allclose(result.effects("batch").compute(), expected)
        assert result.top("batch", 1)["statistic"].item() == pytest.approx(
            expected["statistic"].max()
        )


@pytest.mark.parametrize("shape", [(40,), (5, 8), (5, 4, 2)], ids=str)
def test_plots_mark_what_is_significant(shape):
    result = anova(X.reshape(24, *shape))
    ax = result.plot_effects("diet", Figure().add_subplot())
    significant = (result.effects("diet")["pvalue"] <= 0.05).to_numpy()
    count = significant.reshape(*shape[:2], -1).any(axis=-1).sum()
    assert len(ax.collections[-1].get_offsets()) == count > 0
    bars = result.plot(Figure().add_subplot()).patches
    assert_allclose([bar.get_width() for bar in bars], 100 * result.table["share"])


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GENES.rename("S{}".format).T.to_csv("data.csv")
    SHEET.rename("S{}".format)[::-1].to_csv("sheet.csv")
    expected = anova(GENES, "side + age", strata="pair")
    shared = [
        "--design",
        "sheet.csv",
        "--formula",
        "side + age",
        "--strata",
        "pair",
        "--n-resamples",
        "199",
    ]

    def run(*words):
        done = CliRunner().invoke(main, words)
        assert done.exit_code == 0, done.output
        assert "Neighbouring" not in done.output
        return done.stdout

    tests = json.loads(run("anova", "data.csv", *shared, "--json", "--effects", "side.zarr"))[
        "tests"
    ]
    assert_allclose([test["pvalue"] for test in tests], expected.table["pvalue"])
    assert_allclose(xr.open_zarr("side.zarr")["pvalue"], expected.effects("side")["pvalue"])
    run("summarize", "data.csv", "summary", "--design", "sheet.csv", "--covariates", "batch")
    again = ["--effects", "age.csv", "--term", "age", "--data", "data.csv"]
    assert "12 strata" in run("anova", "summary", *shared[2:], *again)
    assert_allclose(pd.read_csv("age.csv", index_col=0), expected.top("age", 40))
    for command in (
        ["report"],
        ["pca"],
        ["cluster"],
        ["compare", "--groups", "side", "--strata", "pair"],
    ):
        assert '"covariates": "batch"' in run(
            *command, "summary", "--covariates", "batch", "--json"
        )


def test_bases_that_are_drawn_anew_for_each_panel_are_the_same(monkeypatch):
    expected = anova(X).effects("batch")
    monkeypatch.setattr("hdcov_dask.analyses.means.effects._MOST_HELD", 0)
    xr.testing.assert_allclose(anova(GENES.to_numpy()).effects("batch"), expected)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(unit):
    assert_allclose(anova(unit * X).top("age") / [unit, 1, 1], anova(X).top("age"))


def test_unknown_options_and_formats_are_refused(tmp_path):
    with pytest.raises(hd.InputError, match="Unknown option 'n_resample'"):
        anova(X).effects("age", n_resample=5)
    with pytest.raises(hd.InputError, match="must end in"):
        anova(X).save_effects(tmp_path / "effects.nc", "age")
