"""Delimited text as spreadsheets, R and people write it."""

import bz2
import gzip
import lzma
import warnings

import fsspec
import numpy as np
import pytest

from hdcov_dask.core.errors import AssumptionWarning, InputError
from hdcov_dask.core.options import TableOptions
from hdcov_dask.readers.tables import files, is_table
from tests.tables import (
    GENES,
    GROUPS,
    SAMPLES,
    VALUES,
    assert_is_the_matrix,
    frame,
    matrix,
    read,
    tall,
    write,
)

CLEAN = frame().to_csv(lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
SPARE = "," * 12

SAME = {
    "padded title": f"Results{SPARE}\n{SPARE}\n{CLEAN}",
    "export details": f"Samples,8\nExported,2024-01-31\n{CLEAN}",
    "long preamble": "## note\n" * 300 + CLEAN,
    "commented header": f"## note\n#{CLEAN}",
    "delimiter hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "units": f"{HEADER}\n{',mg' * 12}\n{BODY}",
    "heading over the header": f"{',up' * 6}{',down' * 6}\n{CLEAN}",
    "blank rows": CLEAN.replace("S-3", f"\n  \n{SPARE}\nS-3") + SPARE,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter on the header": f"{HEADER},\n{BODY}",
    "leading delimiter": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "spaces around cells": CLEAN.replace(",", " , "),
    "aligned with spaces": frame().rename_axis(None).to_string(),
    "names last": frame().assign(name=SAMPLES).to_csv(index=False),
    "R's row numbers": frame().reset_index().set_axis(range(1, 9)).to_csv(),
    "numeric feature names": frame().set_axis(range(500, 512), axis=1).to_csv(),
    "Entrez identifiers": tall().set_axis(range(70, 10, -5)).rename_axis("GeneID").to_csv(),
    "second identifier": tall().assign(Entrez_Gene_Id=range(12)).to_csv(sep="\t"),
    "gene lengths": tall().assign(Length=900).to_csv(),
    "line break in a name": tall().rename({"gene2": "two\nlines"}).to_csv(),
    "full-width digits": HEADER + "\n" + BODY.replace("7.", "\uff17\uff0e"),
    "no header": BODY,
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(tmp_path, form):
    assert_is_the_matrix(read(write(tmp_path, SAME[form])))


@pytest.mark.parametrize(
    "content",
    [
        frame().to_csv(index=False),
        frame().to_csv(index=False, header=False),
        frame().set_axis(range(12), axis=1).to_csv(index=False),
        frame().set_axis(range(12), axis=1).reset_index(drop=True).to_csv(),
    ],
)
def test_samples_without_names(tmp_path, content):
    assert_is_the_matrix(read(write(tmp_path, content)), samples=None)


IDS = [907, 15, 33, 4, 58, 61, 72, 80]
SETTLED = {
    "numeric header": (
        tall().set_axis(IDS, axis=1).rename_axis("miRNA").to_csv(),
        r"Line 1 .* \(--header\)",
        {"header": True},
    ),
    "numeric names": (
        frame().set_axis(IDS).rename_axis("mouse").to_csv(),
        r"'mouse', '907'.* \(--row-names\)",
        {"row_names": True},
    ),
    "totals": (
        CLEAN + "Total" + ",48.1" * 12,
        r"\{'exclude': 'Total'\} \(--exclude 'Total'\)",
        {"exclude": "Total"},
    ),
    "loci that could be samples": (
        tall().assign(Start=VALUES[0], End=VALUES[1]).to_csv(),
        "--exclude 'Start' --exclude 'End'",
        {"exclude": ["Start", "End"]},
    ),
    "mixed annotation": (
        tall().assign(band=[1] * 11 + ["X"]).to_csv(),
        r"Line 13, column 10 \('band'\): 'X'.*--exclude 'band'",
        {"exclude": "band"},
    ),
    "numbers in the title": ("Dose,1,2,3\n" + CLEAN, "Line 1 .*--skip-rows 1", {"skip_rows": 1}),
    "title without header": (f"Results{SPARE}\n{BODY}", "--skip-rows 1", {"skip_rows": 1}),
    "odd delimiter": (CLEAN.replace(",", "~"), "--delimiter", {"delimiter": "~"}),
    "EBCDIC": (CLEAN.encode("cp500"), "no columns of numbers", {"encoding": "cp500"}),
}


@pytest.mark.parametrize("form", SETTLED)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, form):
    content, message, options = SETTLED[form]
    path = write(tmp_path, content)
    with pytest.raises(InputError, match=message):
        read(path)
    assert_is_the_matrix(read(path, **options), samples=None)


REFUSED = {
    "empty": ("", "no table"),
    "header alone": (HEADER, "no columns of numbers"),
    "footer": (CLEAN + "Source: our lab", "Line 10 .* 1 cells, not 13"),
    "two tables": (CLEAN + CLEAN, r"Line 10, column 2 .*'gene1' is not a number"),
    "failed sample": (f"{HEADER}\nS-0{',failed' * 12}\n{BODY}", "Line 2, column 2 .*'failed'"),
    "percentages": (frame().assign(gene3="5%").to_csv(), "Line 2, column 4 .*'5%'"),
    "two decimal marks": (frame().assign(gene3="5,1").to_csv(sep=";"), "column 4 .*'5,1'"),
    "stray quotes": (CLEAN.replace("S-2", '"S-2').replace("S-4", 'S-4"'), "Line 3 opens a quot"),
    "cut first row": ("S-0,1.5\n" + BODY, "Line 1 has 2 filled cells"),
    "bare decimal commas": (CLEAN.replace(".", ","), "Line 1 has 13 .*decimal commas"),
    "unnamed totals": (CLEAN + ",48.1" * 12, "last row alone has no name"),
    "zeroed block": (CLEAN.replace("S-5", "\0\0\0"), "Line 6 holds a NUL"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .xlsx"),
    "square": (frame().iloc[:, :8].to_csv(), "--sample-dim"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_damage_is_refused_with_its_place(tmp_path, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(write(tmp_path, content))


@pytest.mark.parametrize("mark", ",.")
def test_grouped_thousands_are_not_taken_for_fractions(tmp_path, mark):
    counts = (frame() * 200).astype(int)
    path = write(tmp_path, counts.map(lambda n: f"{n:,}".replace(",", mark)).to_csv(sep="\t"))
    with pytest.raises(InputError, match=r"--decimal.*--thousands"):
        read(path)
    np.testing.assert_array_equal(matrix(read(path, thousands=mark)), counts)
    as_fractions = counts.where(counts < 1000, counts / 1000)
    np.testing.assert_array_equal(matrix(read(path, decimal=mark)), as_fractions)


def test_three_decimals_throughout_are_fractions(tmp_path):
    path = write(tmp_path, frame().round(3).to_csv(sep="\t", float_format="%.3f"))
    np.testing.assert_array_equal(matrix(read(path)), VALUES.round(3))


def test_a_declared_spelling_is_missing(tmp_path):
    path = write(tmp_path, CLEAN.replace(f",{VALUES[2, 3]},", ", n.d.,"))
    with pytest.raises(InputError, match=r"--na-values 'n\.d\.'"):
        read(path)
    assert np.argwhere(np.isnan(matrix(read(path, na_values="n.d.")))).tolist() == [[2, 3]]


def test_a_guessed_code_page_is_reported(tmp_path):
    names = [f"Проба{i}" for i in range(8)]
    path = write(tmp_path, frame().set_axis(names).to_csv().encode("cp1251"))
    assert "--encoding" in read(path).orientation
    assert_is_the_matrix(read(path, encoding="cp1251"), names)
    with pytest.raises(InputError, match="is not utf-8"):
        read(path, encoding="utf-8")


@pytest.mark.parametrize("labels", [GROUPS, [0.0] * 4 + [1.0] * 4, ["None"] * 4 + ["drug"] * 4])
@pytest.mark.parametrize("position", [0, 5, 12])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_groups_are_never_a_feature(tmp_path, labels, position, transposed):
    table = frame()
    table.insert(position, "dose", labels)
    path = write(tmp_path, (table.T if transposed else table).to_csv())
    found = read(path, groups="dose")
    assert_is_the_matrix(found)
    assert list(found.data["feature"].values) == GENES
    assert list(found.data["dose"].values) == list(map(str, labels))
    assert not found.guessed


def test_a_numeric_column_called_group_warns_when_it_is_a_feature(tmp_path):
    path = write(tmp_path, frame().assign(group=[0, 1] * 4).to_csv())
    with pytest.warns(AssumptionWarning, match="'group' was read as a feature"):
        assert read(path).data.sizes["feature"] == 13


def test_text_columns_are_labels_and_the_audit_says_so(tmp_path):
    found = read(write(tmp_path, frame().assign(site=["NA", *GROUPS[1:]]).to_csv()))
    assert list(found.data["site"].values) == ["", *GROUPS[1:]]
    assert found.orientation == "samples are rows (the shorter side); taken as labels: 'site'"


def test_labels_decide_the_orientation_before_the_shape(tmp_path):
    path = write(tmp_path, frame().rename_axis(None).iloc[:, :5].to_csv())
    labels = write(tmp_path, "".join(f"{name},a\n" for name in SAMPLES), "labels.csv")
    assert (read(path).data.sizes["sample"], read(path).guessed) == (5, True)
    for groups in (labels, str(labels), dict.fromkeys(SAMPLES, "a"), GROUPS, np.arange(8)):
        found = read(path, groups=groups)
        assert (found.data.sizes["sample"], found.guessed) == (8, False)
    assert read(path, groups=GROUPS, sample_dim="columns").data.sizes["sample"] == 5
    with pytest.raises(InputError, match="'rows' or 'columns'"):
        read(path, sample_dim="time")


def test_the_shorter_side_warns_against_a_title(tmp_path):
    with pytest.warns(AssumptionWarning, match="rows are titled 'sample'"):
        read(write(tmp_path, frame().iloc[:, :5].to_csv()))


def test_paths_and_urls(tmp_path):
    with fsspec.open("memory://table.csv.gz", "wb") as file:
        file.write(gzip.compress(CLEAN.encode()))
    assert_is_the_matrix(read("memory://table.csv.gz"))
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.csv")
    assert all(map(is_table, ["a.CSV", "a.txt.gz", "a.gct", "a.xlsx", "https://x/a.tsv?raw=1"]))
    assert not any(map(is_table, ["a.zarr", "a.nc", "csv", "a.csv.zarr", "a.npy"]))


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"header": "yes"},
        {"skip_rows": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        TableOptions(**options)


def test_a_misspelt_exclusion_is_refused(tmp_path):
    with pytest.raises(InputError, match="exclude names 'Gene1'"):
        read(write(tmp_path, CLEAN), exclude="Gene1")


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_are_rounded_as_float_rounds_them(tmp_path, decimal):
    rng = np.random.default_rng(0)
    digits = ["".join(map(str, rng.integers(10, size=n))) for n in rng.integers(1, 30, 592)]
    cells = [f"-0.{d}e{e}" for d, e in zip(digits, rng.integers(-330, 308, 592), strict=True)]
    cells += [
        "9007199254740993",
        "9007199254740993.00000000000000000001",
        "2.4703282292062328e-324",
    ]
    cells += ["1.7976931348623158e308", "-0", "+1.", ".5", "1E+3"]
    rows = [";".join([f"r{i}", *cells[10 * i : 10 * i + 10]]) for i in range(60)]
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # of unlike rows
        found = read(write(tmp_path, "\n".join(rows).replace(".", decimal)), sample_dim="rows")
    assert matrix(found).tobytes() == np.array([*map(float, cells)]).tobytes()


@pytest.mark.parametrize("piece", [50, 300, 2**17])
def test_what_first_comes_far_down_is_read_as_at_the_top(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(files, "PIECE", piece)
    values = np.arange(1200.0).reshape(400, 3)
    rows = [f"g{i};{a:.0f};{b:.0f};{c:.0f};" for i, (a, b, c) in enumerate(values)]
    rows[250], values[250] = "g250;NA;\N{MINUS SIGN}1,5; 2 ;", [np.nan, -1.5, 2]
    rows[300] = '"a;""b""\nc";900;901;902;odd'
    rows[320] += "\n# a remark\n;;;;\ndose;1;2;3;"
    content = "\n".join(["gene;a;b;c;note", *rows])
    data = read(write(tmp_path, content), groups="dose").data
    np.testing.assert_array_equal(data, values)
    assert data["feature"].values[300] == 'a;"b"\nc'
    assert data["note"].values.tolist() == [""] * 300 + ["odd"] + [""] * 99
    assert data["dose"].values.tolist() == ["1", "2", "3"]
    with pytest.raises(InputError, match=r"Line 396, column 2 \('a'\): 'nan\(1\)'"):
        read(write(tmp_path, content.replace("g390;1170", "g390;nan(1)")), groups="dose")
    # One row's extra cell must not make up for the next row's lost one.
    with pytest.raises(InputError, match=r"Line 396 \('g390'\) has 6 cells"):
        read(write(tmp_path, content.replace("\ng391;", ";\n")), groups="dose")


@pytest.mark.parametrize(("position", "n_empty"), [(0, 20), (20, 0)])
def test_none_is_a_label_however_late_the_next_comes(tmp_path, monkeypatch, position, n_empty):
    monkeypatch.setattr(files, "PIECE", 100)
    table = frame().iloc[:, np.arange(48) % 12].set_axis([f"g{j}" for j in range(48)], axis=1)
    table.iloc[:, 48 - n_empty :] = np.nan
    table.insert(position, "arm", arms := ["None"] * 6 + ["drug"] * 2)
    assert read(write(tmp_path, table.to_csv())).data["arm"].values.tolist() == arms


def test_the_decimal_mark_is_found_among_grouped_digits(tmp_path):
    large = (frame() * 1000).round(1)
    path = write(
        tmp_path, large.map(lambda x: f"{x:_}".replace("_", " ").replace(".", ",")).to_csv()
    )
    np.testing.assert_array_equal(matrix(read(path, thousands=" ")), large)
