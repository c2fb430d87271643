"""Choosing samples, stacking groups of them, and labels that cannot be matched to them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows, saved

X = noise(N, 40)
NAMES = np.array(["t1", "t2", "n1", "t3", "n2", "t[4]", "t5", "n3"])
DATA = xr.DataArray(X, {"sample": NAMES}, ("sample", "gene"), "v")
IS_TUMOUR = np.char.startswith(NAMES, "t")


@pytest.mark.parametrize(
    "options",
    [
        {"samples": "t*"},
        {"drop_samples": "n?"},
        {"samples": ["t5", "t[4]", "t[1-3]"]},
        {"drop_samples": {"n1", "n2", "n3"}},
        {"samples": IS_TUMOUR},
        {"samples": pd.Series(IS_TUMOUR, NAMES)[::-1]},
        {"drop_samples": DATA["sample"][~IS_TUMOUR]},
        {"samples": "[tn]*", "drop_samples": DATA["sample"].str.startswith("n")},
    ],
)
def test_samples_by_name_pattern_or_mask(options, tmp_path):
    parts = [DATA[:, :15], DATA[::-1, 15:]]
    for form in (DATA, saved(DATA.chunk(sample=3), tmp_path / "a.zarr"), DATA.to_pandas(), parts):
        summary = check(form, X[IS_TUMOUR], **options)
        assert summary.samples.to_numpy().tolist() == NAMES[IS_TUMOUR].tolist()


@pytest.mark.parametrize("dropped", [[2, 7], ["2", "7"], [-1, 2], np.array([7, 2])], ids=str)
def test_samples_without_names_go_by_position(dropped):
    summary = check(X, np.delete(X, [2, 7], axis=0), drop_samples=dropped)
    assert summary.samples.to_numpy().tolist() == [0, 1, 3, 4, 5, 6]


def test_dates_are_names():
    data = field()
    for dropped in ("2001-03-01", "2001-03*", data["time"][2], pd.Timestamp("2001-03-01")):
        check(data, np.delete(rows(data), 2, axis=0), drop_samples=dropped)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop_samples": "T1"}, "'T1', which matches no sample. The samples are 't1'"),
        ({"drop_samples": 3}, "'3', which matches no sample"),
        ({"samples": "n*"}, "leave 3 of 8"),
        ({"drop_samples": [0, 1] * 4}, "for a mask, use astype"),
        ({"samples": []}, "leave 0 of 8"),
        ({"samples": [True] * 7}, "7 entries, not 8"),
    ],
)
def test_bad_choices(options, message):
    refused(message, DATA, **options)


def test_a_dropped_sample_has_no_part_in_the_features_or_in_later_passes(tmp_path):
    data, kept = DATA.copy(), X[1:]
    data[0, :5] = [np.nan, np.inf, 1e30, 0, 0]
    scores = kept / kept.std(axis=0, ddof=1)
    check(data, scores, drop_samples="t1", standardize=True).save(tmp_path / "summary")
    maps = hd.pca(tmp_path / "summary", 1).components_from(data)
    np.testing.assert_allclose(maps, hd.pca(scores, 1).components, atol=1e-12)
    hd.convert(data, tmp_path / "copy", drop_samples="t1")
    check(tmp_path / "copy", kept)


def test_a_dict_stacks_groups_of_samples():
    other = DATA.copy(data=noise(N, 40, seed=1))
    expected = np.vstack([X, other[1:]])
    summary = check({"a": DATA, "b": other}, expected, groups="arm", drop_samples="b/t1")
    assert summary.samples["arm"].to_numpy().tolist() == [*"a" * 8, *"b" * 7]
    assert summary.samples[8] == "b/t2"


@pytest.mark.parametrize("index", [NAMES, np.arange(N) + 100, np.arange(N)[::-1].tolist()], ids=str)
def test_labels_with_names_warn_where_the_samples_have_none(index):
    labels = pd.Series([*"aabbaabb"], index)
    for groups in (labels, xr.DataArray(labels)):
        with pytest.warns(hd.AssumptionWarning, match="applied by position"):
            hd.summarize(X, groups=groups)


def test_the_numbers_of_rows_are_no_names():
    labels = pd.Series([*"xxaabbaabb"])
    expected = hd.trace_of_square(X, groups=[*"aabbaabb"])
    for data in (X, DATA):
        assert hd.trace_of_square(data, groups=labels[2:]) == pytest.approx(expected)


def test_a_range_that_numbers_the_samples_is_matched_by_name():
    labels = pd.Series([*"aaabbabb"], range(100, 108))
    data = DATA.assign_coords(sample=np.roll(labels.index, 1))
    expected = hd.trace_of_square(X, groups=np.roll(labels, 1))
    for groups in (labels, labels[::-1]):
        assert hd.trace_of_square(data, groups=groups) == pytest.approx(expected)


def test_weights_with_labels_warn_where_the_features_have_none():
    weights = pd.Series(np.linspace(1, 2, 40), [f"g{number}" for number in range(40)])
    for data, given in [(X, weights), (DATA, xr.DataArray(weights.rename_axis("gene")))]:
        with pytest.warns(hd.AssumptionWarning, match="weights have labels.*applied by position"):
            check(data, X * weights.to_numpy(), weights=given)


def test_labels_on_a_grid_warn_where_they_cannot_be_matched():
    data = field()
    weights = abs(data[0].drop_vars("time"))
    unnamed = weights.to_pandas().rename_axis(index=None, columns=None)
    for given, own in [(data, unnamed), (data.to_numpy(), weights)]:
        with pytest.warns(hd.AssumptionWarning, match="applied by position"):
            hd.summarize(given, weights=own)


def test_a_range_that_numbers_the_features_is_matched_by_name():
    weights = pd.Series(np.linspace(1, 2, 40), range(1, 41))
    data = DATA.assign_coords(gene=np.arange(40, 0, -1))
    check(data, X * weights.to_numpy()[::-1], weights=weights)


def test_the_numbers_of_rows_warn_where_the_samples_have_them_in_another_order():
    with pytest.warns(hd.AssumptionWarning, match="in another order"):
        hd.summarize(DATA.assign_coords(sample=np.arange(N)[::-1]), groups=pd.Series([*"aabbaabb"]))


def test_a_summary_is_selected_from_by_the_names_of_a_mask():
    summary, mask = hd.summarize(DATA), pd.Series(IS_TUMOUR, NAMES)[::-1]
    for given in (mask, xr.DataArray(mask)):
        assert summary.select(given).samples.to_numpy().tolist() == NAMES[IS_TUMOUR].tolist()
    with pytest.raises(hd.InputError, match="no entry for sample 't1'"):
        summary.select(mask.rename({"t1": "T1"}))


def test_the_advice_for_a_missing_label_works():
    x, labels = noise(10, 40), [*"aabb", None, None, *"aabb"]
    refused("'4', '5'.*drop_samples", x, groups=labels)
    kept = np.delete(x, [4, 5], axis=0)
    expected = hd.diagonal_test(kept, groups=[*"aabbaabb"]).statistic
    for groups in (labels, pd.Series(labels), [*"aabbaabb"]):
        summary = hd.summarize(x, groups=groups, drop_samples=[4, 5], structures=[hd.Diagonal()])
        assert hd.diagonal_test(summary, groups=[*"aabbaabb"]).statistic == pytest.approx(expected)


def test_a_second_pass_finds_the_chosen_samples_by_name():
    result = hd.pca(hd.summarize(DATA, samples="t*"), 1)
    for data in (DATA[::-1], DATA[IS_TUMOUR]):
        np.testing.assert_allclose(result.components_from(data), result.components, atol=1e-12)


def test_groups_of_samples_are_converted(tmp_path):
    other = (10 * noise(N, 40, seed=1)).astype("i2")
    hd.convert({"a": X, "b": other}, tmp_path / "both", groups="group")
    summary = check(tmp_path / "both", np.vstack([X, other]), groups="group")
    assert summary.samples["group"].to_numpy().tolist() == [*"a" * N, *"b" * N]
