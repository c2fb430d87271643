"""A sample sheet, as people keep it, gives each sample its own row or an error."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.commands import refusal, run_json
from tests.tables import write

NAMES = [f"M-{i}" for i in range(1, 9)]
X = np.random.default_rng(0).normal(size=(8, 30))
DIET = ["high fat", "chow", "chow", "high fat", "chow", "high fat", "high fat", "chow"]
AGE = [10.5, 31, 22, 47.25, 15, 38, 29, 60]
SHEET = pd.DataFrame({"mouse": NAMES, "diet": DIET, "age": AGE})
ORDER = [5, 2, 7, 0, 3, 6, 1, 4]
SHUFFLED = SHEET.iloc[ORDER].reset_index(drop=True)
SPARE = pd.DataFrame({"mouse": ["M-9", None], "diet": ["none", None], "age": ["unknown", None]})
CSV = SHUFFLED.to_csv(index=False, lineterminator="\n")


def named(names=NAMES, dim="sample"):
    return xr.DataArray(X, {dim: names}, (dim, "feature"))


def samples_of(design, data=None, **options):
    return hd.summarize(named() if data is None else data, design=design, **options).samples


def assert_matched(samples, rows=slice(None)):
    assert samples["diet"].values.tolist() == DIET[rows]
    assert samples["age"].values.tolist() == AGE[rows]


def saved(table, method, **options):
    buffer = io.BytesIO()
    getattr(table, method)(buffer, **options)
    return buffer.getvalue()


OBJECTS = {
    "a column": SHUFFLED,
    "the last column": SHUFFLED[["age", "diet", "mouse"]],
    "the index": SHUFFLED.set_index("mouse"),
    "an index without a title": SHUFFLED.set_index("mouse").rename_axis(None),
    "a shuffled index of numbers": SHEET.iloc[ORDER],
    "a level of the index": SHUFFLED.set_index(["diet", "mouse"]),
    "another index": SHUFFLED.set_index("age"),
    "lists": SHUFFLED.to_dict("list"),
    "mappings": SHUFFLED.set_index("mouse").to_dict(),
    "Series in two orders": {
        "diet": SHUFFLED.set_index("mouse")["diet"],
        "age": SHEET.set_index("mouse")["age"],
    },
    "DataArrays": dict(SHUFFLED.set_index("mouse").to_xarray()),
    "pandas' own types": SHUFFLED.convert_dtypes().astype({"mouse": "category"}),
    "spare rows": pd.concat([SPARE, SHUFFLED]),
    "a repeated row": pd.concat([SHUFFLED, SHUFFLED[:2]]),
    "another column of names": SHUFFLED.assign(file=[f"{i}.bam" for i in range(8)]),
    "padded names": SHUFFLED.assign(mouse=SHUFFLED["mouse"] + " "),
    "no names": SHEET[["diet", "age"]],
    "no names, but dates": SHEET[["diet", "age"]].assign(day=[f"2024-01-1{i}" for i in ORDER]),
    "no names, but numbers": SHEET[["diet", "age"]].assign(replicate=range(1, 9)),
}


@pytest.mark.parametrize("form", OBJECTS)
def test_forms_in_memory(form):
    assert_matched(samples_of(OBJECTS[form]))


FILES = {
    "CSV": CSV,
    "TSV": CSV.replace(",", "\t"),
    "decimal commas": SHUFFLED.to_csv(index=False, sep=";", decimal=","),
    "Excel's text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a mark": CSV.encode("utf-8-sig"),
    "gzip": gzip.compress(CSV.encode()),
    "pandas' row numbers": SHUFFLED.to_csv(),
    "R's row numbers": SHUFFLED.set_axis(range(1, 9)).to_csv(quoting=2),
    "R's table": SHUFFLED.set_index("mouse").to_csv(sep=" ", index_label=False),
    "R's table, with a gap at the end": SHUFFLED.set_index("mouse")
    .assign(note=[None, *"aaabbbb"])
    .to_csv(sep="\t", index_label=False),
    "titles": f"Mice of 2024,,\n,,\n# by hand\n{CSV}",
    "details above": f"Study,Obesity\nExported,2024-01-31\n\n{CSV}",
    "a heading over the titles": f"Animal,Design,\n{CSV}",
    "Illumina": f"[Header],,\nDate,2024-01-31,\n,,\n[Data],,\n{CSV}",
    "QIIME": "#" + CSV.replace("\n", "\n#q2:types,categorical,numeric\n", 1).replace(",", "\t"),
    "blank rows": CSV.replace("M-3", "\n,,\nM-3") + ",,\n",
    "a note below": CSV + "\nWeighed by Ann\n",
    "trailing delimiters": CSV.replace("\n", ",,\n"),
    "spare rows": pd.concat([SHUFFLED, SPARE]).to_csv(index=False),
    "an empty column": SHUFFLED.assign(note=None).to_csv(index=False),
    "lists in cells": SHUFFLED.assign(runs="a;b;c;d;e").to_csv(index=False),
    "a workbook": saved(SHUFFLED, "to_excel", startrow=2, startcol=1, index=False),
    "Parquet": saved(SHUFFLED.set_index("mouse"), "to_parquet"),
    "no names": SHEET[["diet", "age"]].to_csv(index=False),
    "no names, but row numbers": SHEET[["diet", "age"]].to_csv(),
}


@pytest.mark.parametrize("form", FILES)
def test_forms_of_a_file(tmp_path, form):
    assert_matched(samples_of(write(tmp_path, FILES[form])))


def test_one_column_is_not_split_at_its_spaces(tmp_path):
    samples = samples_of(write(tmp_path, SHEET[["diet"]].to_csv(index=False)))
    assert samples["diet"].values.tolist() == DIET


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ([f"00{i}" for i in range(8)], None),
        ([*range(101, 109)], None),
        ([*map(str, range(101, 109))], [*np.arange(101.0, 109)]),
        (pd.date_range("2001", periods=8, freq="YS"), None),
        (pd.date_range("2001", periods=8), [f"2001-01-0{i}" for i in range(1, 9)]),
        ([f"Mu\u0308ller {i}" for i in range(8)], [f"Müller {i}" for i in range(8)]),
    ],
    ids=["zeros", "numbers", "floats", "dates", "dates as text", "accents"],
)
def test_names_of_any_type(tmp_path, names, cells):
    sheet = SHEET.assign(mouse=names if cells is None else cells).iloc[ORDER]
    for content in (sheet.to_csv(index=False), saved(sheet, "to_excel", index=False)):
        assert_matched(samples_of(write(tmp_path, content), named(names)))
    assert_matched(samples_of(sheet.reset_index(drop=True), named(names)))


ODD = {
    "code": ["007", "07", "7", "1"] * 2,
    "dose (mg/kg)": ["=1+1", "@SUM(A1)", "None", "TRUE"] * 2,
    "barcode": ["12345678901234567890", "12345678901234567891"] * 4,
    "subject": ["1.1", "1.10"] * 4,
    "__import__('os')": ['a,"b"', "two\nlines"] * 4,
    "2024": ["α", "ü"] * 4,  # noqa: RUF001
    "gram": ["x", "y"] * 4,
    "feature": ["x", "y"] * 4,
    "..": ["x", "y"] * 4,
}


def test_titles_and_cells_stay_text_also_in_a_saved_summary(tmp_path):
    path = write(tmp_path, SHEET.assign(**ODD).iloc[ORDER].to_csv(index=False))
    hd.summarize(named(), design=path).save(tmp_path / "summary.zarr")
    for samples in (samples_of(path), hd.load_summary(tmp_path / "summary.zarr").samples):
        assert_matched(samples)
        assert {title: samples[title].values.tolist() for title in ODD} == ODD


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["\N{MINUS SIGN}3.5", "\uff11\uff0e\uff15"], [-3.5, 1.5]),
        (["1,300.75", "2"], [1300.75, 2]),
        (["1.300,75", "1.300"], [1300.75, 1300]),
        (["1\xa0300,75", "0,5"], [1300.75, 0.5]),
        (["1,300", "0,5"], [1.3, 0.5]),
        (["1.300", "n/a"], [1.3, np.nan]),
        (["1,300", "2"], ["1,300", "2"]),
        (["1,5", "1.5"], ["1,5", "1.5"]),
        (["high\xa0fat", "high fat"], ["high fat"] * 2),
    ],
)
def test_a_column_is_numbers_where_its_marks_leave_no_doubt(tmp_path, cells, expected):
    path = write(tmp_path, SHEET.assign(dose=cells * 4).to_csv(index=False))
    np.testing.assert_array_equal(samples_of(path)["dose"], expected * 4)


def test_parquet_keeps_its_types(tmp_path):
    sheet = SHEET.assign(cage=[*"12121212"], arm=pd.Categorical([*"21212121"], [*"21"]))
    samples = samples_of(write(tmp_path, saved(sheet, "to_parquet")))
    assert samples["cage"].values.tolist() == [*"12121212"]
    assert samples["arm"].attrs["categories"] == [*"21"]


def test_convert_stores_the_columns(tmp_path):
    hd.convert(named(), tmp_path / "a.zarr", design=write(tmp_path, CSV))
    assert_matched(hd.summarize(tmp_path / "a.zarr").samples)


YEARS = pd.date_range("2001", periods=8, freq="YS")
UNMATCHED = {
    "other names": (NAMES, [f"K{i}" for i in range(8)]),
    "one of them twice": (NAMES, [f"K{i}" for i in (0, 0, *range(2, 8))]),
    "one of them missing": (NAMES, [None, *(f"K{i}" for i in range(7))]),
    "numbers of the names": (NAMES, range(1, 9)),
    "lost zeros": ([f"010{i}" for i in range(8)], range(100, 108)),
    "other dates": (YEARS, YEARS + pd.Timedelta(days=14)),
    "years of the dates": (YEARS, range(2001, 2009)),
}


@pytest.mark.parametrize("form", UNMATCHED)
def test_names_that_do_not_match_are_never_taken_by_position(tmp_path, form):
    names, cells = UNMATCHED[form]
    sheet = SHEET.assign(mouse=cells).iloc[ORDER].reset_index(drop=True)
    for design in (sheet, write(tmp_path, sheet.to_csv(index=False))):
        with pytest.raises(hd.InputError, match="no row for sample"):
            samples_of(design, named(names))


def test_data_without_names_takes_the_rows_in_order():
    assert_matched(samples_of(SHEET[["diet", "age"]], X))
    with pytest.warns(hd.AssumptionWarning, match="taken in their order"):
        assert_matched(samples_of(SHEET, X))
    with pytest.raises(hd.InputError, match="7 rows for 8 samples"):
        samples_of(SHEET[["diet", "age"]][:7], X)


@pytest.mark.parametrize("data", [X, named()], ids=["numbered", "named"])
def test_a_sheet_in_order_may_keep_or_lack_the_rows_of_dropped_samples(data):
    sheet = SHEET[["diet", "age"]].assign(order=[0, *ORDER[:3], *ORDER[4:]])
    for own in (sheet, sheet[1:].reset_index(drop=True)):
        samples = samples_of(own, data, drop_samples=[True] + [False] * 7)
        assert_matched(samples, slice(1, None))


def test_a_column_that_may_equal_the_names_by_chance_warns():
    data, numbers = named([*range(1, 9)]), np.array(ORDER) + 1
    with pytest.warns(hd.AssumptionWarning, match="'run'.*title it 'sample'"):
        assert_matched(samples_of(SHUFFLED[["diet", "age"]].assign(run=numbers), data))
    assert_matched(samples_of(SHUFFLED[["diet", "age"]].assign(sample=numbers), data))
    assert_matched(samples_of(SHUFFLED.assign(mouse=range(1, 9), id=numbers), data))


@pytest.mark.parametrize("spare", ["M-9", "m_8"])
def test_samples_without_a_row_can_be_left_out(spare):
    sheet = SHUFFLED.replace({"M-8": spare})
    with pytest.raises(hd.InputError, match=r"sample 'M-8'.*drop_samples=\['M-8'\].*select"):
        samples_of(sheet)
    assert_matched(samples_of(sheet, drop_samples=["M-8"]), slice(7))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (pd.concat([SHEET, SHEET[:1].assign(age=1)]), "rows that differ for sample 'M-1'"),
        (SHEET.assign(mate=NAMES[::-1]), "'mouse', 'mate' each hold all"),
        (SHEET.set_axis(["mouse", "age", "age"], axis=1), "two columns titled 'age'"),
        ({"diet": DIET, "age": AGE[:5]}, "make no table"),
        (dict(zip(NAMES, DIET, strict=True)), "as groups"),
        (DIET, "as groups"),
        (SHEET[:0], "no rows"),
        ("absent.csv", "does not exist"),
    ],
)
def test_a_faulty_sheet_is_refused(design, message):
    with pytest.raises(hd.InputError, match=message):
        samples_of(design)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "row of titles"),
        ("mouse,diet,age\n", "row of titles"),
        (CSV.replace("M-3,", "M-3,x,"), r"Line 3 \('M-3'\) has 4 cells"),
        (CSV[: CSV.rindex(",")], r"Line 9 \('M-5'\) has 2 cells"),
        (CSV.partition("\n")[2], "'M-6'.* title"),
    ],
    ids=["empty", "titles alone", "long row", "cut", "no titles"],
)
def test_a_faulty_file_is_refused(tmp_path, content, message):
    with pytest.raises(hd.InputError, match=message):
        samples_of(write(tmp_path, content))


def test_the_sheet_overrules_the_data_with_a_warning():
    data = named().assign_coords(diet=("sample", DIET[::-1]))
    with pytest.warns(hd.AssumptionWarning, match="disagree on 'diet'"):
        assert_matched(samples_of(SHUFFLED, data))


@pytest.mark.parametrize("n_features", [5, 8, 30])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_sheet_settles_the_side_of_a_table(tmp_path, n_features, transposed):
    table = pd.DataFrame(X[:, :n_features], NAMES).add_prefix("g")
    table = table.T if transposed else table
    path = write(tmp_path, table.to_csv())
    designs = [SHUFFLED, write(tmp_path, CSV, "sheet.csv")]
    for data, design in [(path, designs[0]), (path, designs[1]), (table, designs[0])][
        : 2 + transposed
    ]:
        summary = hd.summarize(data, design=design, groups="diet")
        assert_matched(summary.samples)
        assert "the side that the sheet matches" in summary.audit.orientation
    if n_features != 8:
        assert_matched(samples_of(SHEET[["diet", "age"]], path))


def share_of(values, labels):
    """The share of the variance that two equal groups explain, beyond what chance would."""
    means = pd.DataFrame(values).groupby(np.asarray(labels)).transform("mean").to_numpy()
    between, within = ((means - values.mean(axis=0)) ** 2).sum(), ((values - means) ** 2).sum()
    return (between - within / (len(values) - 2)) / (between + within)


def test_an_analysis_takes_the_sheet_with_a_summary_or_a_command(tmp_path):
    sheet, data = write(tmp_path, CSV, "sheet.csv"), write(tmp_path, named().to_pandas().to_csv())
    summary = hd.summarize(named())
    summary.save(tmp_path / "summary.zarr")
    expected = pytest.approx(share_of(X, DIET))
    assert hd.anova(summary, "diet", design=sheet, rng=0).table.loc["diet", "share"] == expected
    assert "diet" not in summary.samples.coords
    named().to_pandas().add_prefix("g").to_csv(data)
    for source in (data, tmp_path / "summary.zarr"):
        result = run_json("anova", source, "--design", sheet, "--formula", "diet")
        assert result["tests"][0]["estimates"]["share"] == expected
    write(tmp_path, SHEET[1:].to_csv(index=False), "sheet.csv")
    assert "--drop-samples 'M-1'" in refusal("anova", data, "--design", sheet, "--formula", "diet")


def test_a_real_sheet(reference):
    data, path = reference / "data" / "all.tsv.gz", reference / "data" / "all_samples.csv"
    table = pd.read_csv(data, sep="\t", index_col=0)
    sheet = pd.read_csv(path, dtype={"sample": str}).set_index("sample").loc[table.columns]
    summary = hd.summarize(data, design=path, groups="lineage")
    assert summary.samples.values[0] == "01005"
    np.testing.assert_array_equal(summary.samples["age"], sheet["age"])
    for title in ("lineage", "subtype"):
        assert summary.samples[title].values.tolist() == sheet[title].tolist()
    with pytest.raises(hd.InputError, match="'sex' is missing for sample"):
        hd.anova(summary, "lineage + sex")


def test_a_tables_own_columns_are_numbers_to_a_formula(tmp_path):
    table = pd.concat([SHEET, pd.DataFrame(X).add_prefix("g")], axis=1)
    path = write(tmp_path, table.to_csv(index=False, sep=";", decimal=","))
    assert_matched(hd.summarize(path, covariates="diet + age").samples)


@pytest.mark.parametrize("sheet", [SHUFFLED, SHUFFLED.set_index("mouse").rename_axis(None)])
def test_the_row_names_of_r_and_pandas_are_no_coordinate(tmp_path, sheet):
    samples = samples_of(write(tmp_path, sheet.to_csv()))
    assert_matched(samples)
    assert {*samples.coords} == {"sample", *sheet}


@pytest.mark.parametrize("is_file", [True, False])
@pytest.mark.parametrize(
    "given",
    [
        {"design": SHEET},
        {"samples": NAMES},
        {"samples": NAMES[4:]},
        {"groups": dict(zip(NAMES, DIET, strict=True))},
    ],
)
def test_a_second_pass_finds_the_side_that_the_names_chose(tmp_path, given, is_file):
    table = pd.DataFrame(X[:, :5].T, [*"vwxyz"], NAMES)
    table = write(tmp_path, table.to_csv()) if is_file else table
    summary = hd.summarize(table, **given)
    assert summary.n_features == 5
    summary.save(tmp_path / "summary.zarr")
    found = hd.pca(tmp_path / "summary.zarr", 2, method="conventional").components_from(table)
    x = X[-summary.n_samples :, :5]
    expected = np.linalg.svd(x - x.mean(axis=0)).Vh[:2]
    np.testing.assert_allclose(abs(found), abs(expected), atol=1e-9)
    live = hd.pca(summary, 2, method="conventional")
    np.testing.assert_allclose(live.transform(table)[-len(x) :], live.scores, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The . columns were taken")
@pytest.mark.parametrize("columns", [["diet"], ["age"], ["diet", "age"]])
@pytest.mark.parametrize("step", [1, -1])
def test_a_sheet_that_is_given_as_data_is_recognised(tmp_path, monkeypatch, columns, step):
    monkeypatch.chdir(tmp_path)
    named().T.to_pandas().add_prefix("gene", axis=0).to_csv("data.csv")
    SHUFFLED[["mouse", *columns]].to_csv("sheet.csv", index=False)
    assert "(--design sheet.csv)" in refusal("report", *["data.csv", "sheet.csv"][::step])
    assert run_json("pca", "data.csv", "--design", "sheet.csv")["n_samples"] == 8


def test_a_second_assay_with_a_fault_is_not_called_a_sheet(tmp_path):
    table = named().to_pandas().add_prefix("gene")
    table.iloc[:, :20].to_csv(tmp_path / "one.csv")
    pd.concat([table, table[:1].set_axis(["M-9"])]).iloc[:, 20:].to_csv(tmp_path / "two.csv")
    with pytest.raises(hd.InputError, match=r"^One part has 8 samples and another 9"):
        hd.summarize([tmp_path / "one.csv", tmp_path / "two.csv"])
    table.astype(str).mask(table == X[3, 4], "oops").to_csv(tmp_path / "two.csv")
    with pytest.raises(hd.InputError, match="'oops' is not a number") as caught:
        hd.summarize([tmp_path / "one.csv", tmp_path / "two.csv"])
    assert "sheet" not in str(caught.value).replace(str(tmp_path), "")


def test_a_sheet_whose_numbers_become_features_draws_a_warning(tmp_path):
    named().to_pandas().add_prefix("gene").to_csv(tmp_path / "data.csv")
    SHEET.assign(weight=AGE[::-1]).to_csv(tmp_path / "sheet.csv", index=False)
    with pytest.warns(hd.AssumptionWarning, match="seems to be the sample sheet"):
        hd.summarize([tmp_path / "data.csv", tmp_path / "sheet.csv"], sample_dim="rows")
