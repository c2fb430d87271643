"""The advice of each error and warning of reading works when followed, in Python and as flags."""

import ast
import io
import re
import shlex
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.commands import invoke
from tests.tables import write

RNG = np.random.default_rng(0)
NAMES = [f"S{i}" for i in range(1, 11)]
X = (RNG.normal(20, 2, 40) + RNG.normal(size=(10, 40))).round(2)
TALL = pd.DataFrame(X.T, pd.Index([f"g{j}" for j in range(40)], name="gene"), NAMES)
WIDE = TALL.T.rename_axis(index="sample", columns=None)
LENGTHS = RNG.integers(300, 9000, 40)
COUNTS = (TALL * 50).astype(int)
DIETS = pd.DataFrame({"mouse": NAMES, "diet": [*"ab"] * 5, "cage": [*"1122334455"]})
ARRAY = xr.DataArray(X, {"sample": NAMES}, ("sample", "gene"))

_VALUE = r"""'[^']*'|"[^"]*"|\[(?:'[^']*'|"[^"]*"|[^]'"])*\]|\{[^}]*\}|-?\d+"""
_FLAGS = r"""(?: \((--(?:'[^']*'|"[^"]*"|\\.|[^)'"\\])*)\))?"""


@dataclass
class Case:
    """Data that draws a complaint, and the matrix that its remedy must give.

    `remedy` is the text with which the advice starts. Where the message can only name the option,
    `value` is what the user would fill in. `given` holds options that were there before.
    """

    data: object
    remedy: str
    expected: np.ndarray = field(default_factory=lambda: X)
    value: object = None
    given: dict = field(default_factory=dict)


def with_cell(table, text, row=3, column=2):
    table = table.astype(object)
    table.iloc[row, column] = text
    return table


def with_nan(*where):
    array = ARRAY.copy()
    array[where] = np.nan
    return array


def with_row(name, values):
    return pd.concat([TALL[:20], values.to_frame(name).T, TALL[20:]]).rename_axis("gene")


def grouped(mark):
    return COUNTS.map(lambda n: f"{n:,}".replace(",", mark)).to_csv(sep="\t")


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name)
    return buffer.getvalue()


def table(name):
    return f"table_options={{'{name}'"


OMIT = {"nan_policy": "omit"}
LESS_G3, LESS_S3 = np.delete(X, 3, axis=1), np.delete(X, 2, axis=0)
FILLED = X.copy()
FILLED[2, 3] = LESS_S3[:, 3].mean()
ODD_TITLE = "C:\\runs\\Ann's [2]"
IDS = RNG.permutation(900)[:10] + 100

# fmt: off
CASES = {
    "a total": Case(TALL.assign(Total=X.sum(axis=0)).to_csv(), table("exclude")),
    "totals on both sides": Case(
        with_row("Total counts", TALL.sum()).assign(Mean=1.5).to_csv(), table("exclude")),
    "a total beside an exclusion": Case(
        TALL.assign(Sum=1.5, Wert=LENGTHS).to_csv(), table("exclude"),
        given={"table_options": {"exclude": ["Wert"]}}),
    "tallies of no known counter": Case(
        with_row("_skipped", TALL.sum() * 9).to_csv(), table("exclude")),
    "a column of mixed cells": Case(
        TALL.assign(band=[1] * 39 + ["p2"]).to_csv(), table("exclude")),
    "a numeric column of labels": Case(WIDE.assign(batch=[1, 2] * 5).to_csv(), table("exclude")),
    "a spelling of missing": Case(
        with_cell(TALL, "n.d.").to_csv(), table("na_values"), LESS_G3, given=OMIT),
    "a second spelling": Case(
        with_cell(with_cell(TALL, "n.d."), "-Inf", column=5).to_csv(), table("na_values"), LESS_G3,
        given={"table_options": {"na_values": ["n.d."]}, **OMIT}),
    "a long spelling": Case(
        with_cell(TALL, "below the limit of detection of this instrument").to_csv(),
        table("na_values"), LESS_G3, given=OMIT),
    "commas in thousands": Case(grouped(","), table("thousands"), COUNTS.T.to_numpy()),
    "points in thousands": Case(grouped("."), table("thousands"), COUNTS.T.to_numpy()),
    "hard spaces in thousands": Case(grouped("\xa0"), table("thousands"), COUNTS.T.to_numpy()),
    "apostrophes in thousands": Case(grouped("'"), table("thousands"), COUNTS.T.to_numpy()),
    "three decimals": Case(
        TALL.to_csv(sep="\t", decimal=",", float_format="%.3f"), table("decimal")),
    "numbers as titles": Case(
        TALL.set_axis(IDS, axis=1).rename_axis("miRNA").to_csv(), table("header")),
    "numbers as names": Case(WIDE.set_axis(IDS).rename_axis("mouse").to_csv(), table("row_names")),
    "numbers above the table": Case("Dose,1,2,3\n" + TALL.to_csv(), table("skip_rows")),
    "two worksheets": Case(workbook(first=TALL, second=2 * TALL), table("sheet")),
    "an annotation": Case(TALL.assign(Wert=LENGTHS).to_csv(), "drop_samples="),
    "an odd title": Case(TALL.assign(**{ODD_TITLE: LENGTHS}).to_csv(), "drop_samples="),
    "an annotation beside a dropped sample": Case(
        TALL.assign(Wert=LENGTHS).to_csv(), "drop_samples=", LESS_S3,
        given={"drop_samples": ["S3"]}),
    "many annotations": Case(
        TALL.assign(**{f"err{i}": RNG.random(40) / 99 for i in range(6)}).to_csv(),
        "drop_samples="),
    "an annotation without a title": Case(
        TALL.assign(Wert=LENGTHS + 0.5).to_csv(header=False), "drop_samples="),
    "a repeated name": Case(
        TALL.rename(columns={"S2": "S1"}).to_csv(), "drop_samples=", X[2:]),
    "two measures": Case(
        pd.concat([(2**TALL).add_suffix(" area"), TALL.add_suffix(" height")], axis=1).to_csv(),
        "samples="),
    "a square table": Case(WIDE.iloc[:, :10].to_csv(), "sample_dim=", X[:, :10]),
    "a title against the shorter side": Case(WIDE.iloc[:, :6].to_csv(), "sample_dim=", X[:, :6]),
    "samples along the second axis": Case(
        xr.DataArray(X.T, dims=("a", "b")), "sample_dim", value="b"),
    "three dimensions": Case(
        xr.DataArray(X.reshape(10, 5, 8), dims=("run", "y", "x")), "sample_dim", value="run"),
    "two variables": Case(xr.Dataset({"a": 2 * ARRAY, "b": ARRAY}), "variable", value="b"),
    "a gap, dropped": Case(with_nan(2, 3), 'nan_policy="omit"', LESS_G3),
    "a gap in a table": Case(with_cell(TALL, "NA").to_csv(), 'nan_policy="omit"', LESS_G3),
    "a missing sample": Case(with_nan(2), "drop_samples=", LESS_S3),
    "a missing sample, when gaps are dropped": Case(
        with_nan(2), "drop_samples=", LESS_S3, given=OMIT),
    "a missing sample without a name": Case(
        with_nan(2).drop_vars("sample"), "drop_samples=", LESS_S3),
    "an empty column": Case(TALL.assign(S3=np.nan).to_csv(), "drop_samples=", LESS_S3),
    "an undeclared code": Case(
        with_nan(2, 3).fillna(-9999), "missing_value", LESS_G3, value=-9999, given=OMIT),
    "a bad sample": Case(with_nan(2, 3).fillna(-9999), "drop_samples", LESS_S3, value="S3"),
    "a sample without a label": Case(
        WIDE.assign(diet=[*"ab", None, *"abababa"]).to_csv(), "drop_samples", LESS_S3, value="S3",
        given={"groups": "diet"}),
    "a sample without a row": Case(
        TALL.to_csv(), "drop_samples=", LESS_S3, given={"design": DIETS.drop(2)}),
    "a sample without a covariate": Case(
        ARRAY, "drop_samples", LESS_S3, value="S3",
        given={"design": DIETS.assign(age=[*X[:2, 0], None, *X[3:, 0]]), "covariates": "age"}),
}
# fmt: on


def complaint(data, options):
    """Return the first error or warning of a call that must have one."""
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((hd.InputError, hd.AssumptionWarning)) as caught,
    ):
        hd.summarize(data, **options)
    return str(caught.value)


def as_flags(options):
    flat = {**options, **options.get("table_options", {})}
    return [
        word
        for name, value in flat.items()
        if name != "table_options"
        for item in (value if isinstance(value, list) else [value])
        for word in (f"--{name.replace('_', '-')}", str(item))
    ]


def advice(message, case):
    """Return the keyword and the flags that a message gives."""
    name = re.match(r"\w+", case.remedy)[0]
    if case.value is not None:
        assert re.search(rf"\b{name}\b.*\(--{name.replace('_', '-')}[=)]", message)
        return {name: case.value}, as_flags({name: case.value})
    spelled = re.search(rf"\b(?={re.escape(case.remedy)}){name}=({_VALUE}){_FLAGS}", message)
    keyword = {name: ast.literal_eval(spelled[1])}
    flags = shlex.split(spelled[2] or "")
    if name != "table_options" and len(flags) < 2:  # the flag alone, which takes the same value
        assert f"(--{name.replace('_', '-')})" in message
        flags = as_flags(keyword)
    return keyword, flags


def assert_holds(summary, expected):
    centred = expected - expected.mean(axis=0)
    np.testing.assert_allclose(summary.gram, centred @ centred.T, rtol=1e-9, atol=1e-9)
    assert summary.n_features == expected.shape[1]


def on_disk(folder, data, name):
    if isinstance(data, pd.DataFrame):
        return write(folder, data.to_csv(index=False), f"{name}.csv")
    if isinstance(data, xr.DataArray | xr.Dataset):
        dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name="values")
        dataset.to_netcdf(folder / "data.nc")
        return folder / "data.nc"
    return write(folder, data) if name == "data" else data


def summarize_by_command(folder, path, flags):
    result = invoke("summarize", path, folder / "summary.zarr", *flags)
    assert result.exit_code == 0, result.stderr
    assert "Warning" not in result.stderr
    return hd.load_summary(folder / "summary.zarr")


@pytest.mark.parametrize("name", CASES)
def test_advice_gives_the_clean_result(tmp_path, name):
    case = CASES[name]
    path = on_disk(tmp_path, case.data, "data")
    given = {option: on_disk(tmp_path, value, option) for option, value in case.given.items()}
    keyword, flags = advice(complaint(path, given), case)
    kept = {option: value for option, value in given.items() if option not in keyword}
    assert_holds(hd.summarize(path, **kept, **keyword), case.expected)
    assert_holds(summarize_by_command(tmp_path, path, [*as_flags(kept), *flags]), case.expected)


def test_a_gap_can_be_filled_as_advised():
    keyword, _ = advice(complaint(with_nan(2, 3), {}), Case(None, 'nan_policy="mean"'))
    with pytest.warns(hd.AssumptionWarning, match="replaced with their feature's mean"):
        assert_holds(hd.summarize(with_nan(2, 3), **keyword), FILLED)


@pytest.mark.parametrize(
    ("frame", "remedy"),
    [
        (TALL.assign(Total=1.5), table("exclude")),
        (TALL.assign(band=[1] * 39 + ["p2"]), table("exclude")),
        (TALL.assign(Wert=LENGTHS), "drop_samples="),
    ],
    ids=["a total", "mixed cells", "an annotation"],
)
def test_advice_holds_for_a_frame_and_for_convert(tmp_path, frame, remedy):
    keyword, _ = advice(complaint(frame, {"sample_dim": "columns"}), Case(None, remedy))
    hd.convert(frame, tmp_path / "a.zarr", sample_dim="columns", **keyword)
    assert_holds(hd.summarize(tmp_path / "a.zarr"), X)


def test_a_sheet_that_was_given_as_labels_serves_in_both_advised_ways(tmp_path):
    path, sheet = write(tmp_path, TALL.to_csv()), on_disk(tmp_path, DIETS, "sheet")
    message = complaint(path, {"groups": sheet})
    title, new_title = re.search(r"columns '(\w+)'.* title '(\w+)'.*\(--design\)", message).groups()
    by_flags = summarize_by_command(tmp_path, path, ["--design", sheet, "--groups", title])
    assert by_flags.samples[title].values.tolist() == [*DIETS["diet"]]
    on_disk(tmp_path, DIETS.rename(columns={title: new_title}), "sheet")
    assert hd.mean_test(path, sheet, rng=0).pvalue == hd.mean_test(X, [*"ab"] * 5, rng=0).pvalue


def test_a_summary_drops_samples_without_a_row_by_select():
    summary, sheet = hd.summarize(ARRAY), DIETS.drop(2)
    with pytest.raises(hd.InputError, match=r"summary\.select") as caught:
        hd.anova(summary, "diet", design=sheet)
    absent = advice(str(caught.value), Case(None, "drop_samples="))[0]["drop_samples"]
    found = hd.anova(summary.select(~summary.samples.isin(absent)), "diet", design=sheet, rng=0)
    direct = hd.anova(LESS_S3, "diet", design={"diet": [*sheet["diet"]]}, rng=0)
    assert found["diet"].statistic == pytest.approx(direct["diet"].statistic)


def test_a_true_sample_is_confirmed_by_a_sheet():
    frame = TALL.assign(S3=X[2].round() - 9).T
    assert "sample sheet (--design)" in complaint(frame, {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert hd.summarize(frame, design=DIETS).n_samples == 10
    assert not any("may be no sample" in str(own.message) for own in caught)


def test_a_sheet_in_order_serves_without_its_names():
    renamed = DIETS.assign(mouse=[*"abcdefghij"])
    assert "needs no column of names" in complaint(ARRAY, {"design": renamed})
    assert "leave the names out" in complaint(X, {"design": renamed})
    for data in (ARRAY, X):
        samples = hd.summarize(data, design=renamed.drop(columns="mouse")).samples
        assert samples["diet"].values.tolist() == [*DIETS["diet"]]


def test_two_columns_of_names_are_settled_by_a_title():
    sheet = DIETS.assign(mate=NAMES[::-1])
    title = re.search(r"title the right one '(\w+)'", complaint(ARRAY, {"design": sheet}))[1]
    samples = hd.summarize(ARRAY, design=sheet.rename(columns={"mouse": title})).samples
    assert samples["diet"].values.tolist() == [*DIETS["diet"]]


def test_a_dict_is_read_once_its_keys_are_named():
    data = {"a": X[:5], "b": X[5:]}
    keyword = ast.literal_eval(re.search(rf"groups=({_VALUE})", complaint(data, {}))[1])
    assert_holds(hd.summarize(data, groups=keyword), X)


def test_names_that_were_run_together_are_spelled_apart():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 50)), index=[*"abcdefgh"])
    with pytest.raises(hd.InputError, match=r"\['a', 'c'\] \(--drop-samples a --drop-samples c\)"):
        hd.summarize(x, drop_samples="a,c")
    assert hd.summarize(x, drop_samples=["a", "c"]).n_samples == 6
