"""One sample for each label."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hdcov_dask as hd
from hdcov_dask.summary import uncentred_gram
from tests.inputs import field, gram_of, noise, rows

X, SUBJECTS = noise(14, 50) + 3, [*"abcabddeeecfff"]
MEANS = pd.DataFrame(X).groupby(SUBJECTS, sort=False).mean().to_numpy()
SHEET = {
    "subject": SUBJECTS,
    "sex": ["f" if s in "abe" else "m" for s in SUBJECTS],
    "run": range(14),
}


def test_it_equals_the_summary_of_the_means(tmp_path):
    structures = [hd.Intraclass(), hd.Known(np.linspace(1, 2, 50))]
    hd.summarize(X, design=SHEET, structures=structures).average("subject").save(tmp_path / "a")
    summary = hd.load_summary(tmp_path / "a")
    assert_allclose(uncentred_gram(summary), MEANS @ MEANS.T)
    assert summary.samples.values.tolist() == [*"abcdef"]
    assert {*summary.samples.coords} == {"subject", "sex"}
    assert "".join(summary.samples["sex"].values) == "ffmmfm"
    for structure in structures:
        assert_allclose(*(hd.structure_test(own, structure).statistic for own in (summary, MEANS)))
    with pytest.raises(hd.InputError, match=r"lost in `average`.*averaged_data"):
        hd.diagonal_test(summary, method="u_statistic")
    ours, expected = hd.pca(summary.select(range(5)), 2), hd.pca(MEANS[:5], 2)
    assert_allclose(ours.components_from(X), expected.components)
    assert_allclose(ours.transform(X[:2], data=X), expected.transform(X[:2]))


def test_averages_of_averages():
    twice = hd.summarize(x := noise(16, 50)).average(2).average([*"aabbccdd"])
    means = x.reshape(4, 4, 50).mean(axis=1)
    assert_allclose(twice.gram, gram_of(means), atol=1e-12)
    assert_allclose(hd.pca(twice, 1).components, hd.pca(means, 1).components)


def test_yearly_means_end_the_warning_and_keep_a_date():
    data = field(n=96)
    data += noise(8, 1, 6, 6, seed=1).repeat(12, axis=1).reshape(96, 6, 6)
    with pytest.warns(hd.AssumptionWarning, match="summary.average"):
        yearly = hd.summarize(data).average("time.year")
    assert yearly.audit.warnings == ()
    assert_allclose(
        yearly.gram, gram_of(rows(data.groupby("time.year").mean(), "year")), atol=1e-12
    )
    assert yearly.samples["year"].values.tolist() == [*range(2001, 2009)]
    assert (yearly.samples["time"].dt.month == 6).all()
    assert hd.anova(yearly, "time", rng=0)["time"].df == 1


def test_each_member_keeps_its_own_years():
    data = xr.concat([field(seed, n=36) for seed in (0, 1)], pd.Index(["a", "b"], name="member"))
    summary = hd.summarize(data, sample_dim=["member", "time"]).average(["member", "time.year"])
    expected = rows(data.groupby("time.year").mean(), "member", "year")
    assert_allclose(summary.gram, gram_of(expected), atol=1e-12)
    assert summary.samples.values[-1] == "b/2003"
    assert summary.samples["member"].values.tolist() == [*"aaabbb"]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("sex", "2 different labels"),
        ("subjcet", "by='subjcet' is neither"),
        ([*SUBJECTS[:-1], None], "label in by is missing for sample '13'"),
        (SUBJECTS[1:], "one label for each of the 14"),
        (0, "at least 1"),
    ],
    ids=range(5),
)
def test_bad_labels(by, message):
    with pytest.raises(hd.InputError, match=message):
        hd.summarize(X, design=SHEET).average(by)


@pytest.mark.parametrize("form", [np.array, pd.Series, pd.Index, pd.Categorical, xr.DataArray])
def test_labels_in_any_form(form):
    assert_allclose(hd.summarize(X).average(form(SUBJECTS)).gram, gram_of(MEANS), atol=1e-12)


def test_a_gap_in_one_replicate_does_not_lose_the_column():
    sheet = {
        "age": [np.nan, 3, 4, 4, 5, np.nan, np.nan, np.nan],
        "sex": [None, *"mffmm", "f", None],
    }
    x = np.random.default_rng(0).normal(size=(8, 50))
    samples = hd.summarize(x, design=sheet).average(2).samples
    np.testing.assert_array_equal(samples["age"], [3, 4, 5, np.nan])
    assert samples["sex"].values.tolist() == [*"mfmf"]
