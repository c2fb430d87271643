"""Omics formats, workbooks, Parquet and DataFrames."""

import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd
from hdcov_dask.core.errors import InputError
from hdcov_dask.readers.tables import frames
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

NAMES = "\t".join(SAMPLES)


def rows(*annotations, n=12):
    return "".join(
        "\t".join(map(str, [100 + j, *annotations, *VALUES[:, j]])) + "\n" for j in range(n)
    )


def gct(n=12):
    return f"#1.2\n{n}\t8\nName\tDescription\t{NAMES}\n" + rows(7, n=n)


def geo(n=12):
    tissues = ['"tissue: liver"'] * 7 + ['"age: 3"']
    ages = ['"age: 5"'] * 7 + ['"tissue: lung"']
    return (
        '!Series_title\t"A, b; c"\n\n'
        + "".join(
            "\t".join(["!Sample_characteristics_ch1", *row]) + "\n" for row in (tissues, ages)
        )
        + f"!series_matrix_table_begin\nID_REF\t{NAMES}\n{rows(n=n)}!series_matrix_table_end\n"
    )


def feature_counts(n=12):
    header = f"Geneid\tChr\tStart\tEnd\tStrand\tLength\t{NAMES}\n"
    return '# Command:"featureCounts" "-a"\n' + header + rows("1;1", 5, "9;20", "+", 90, n=n)


@pytest.mark.parametrize("n", [12, 8, 3])
@pytest.mark.parametrize("form", [gct, geo, feature_counts])
def test_the_format_decides_whichever_side_is_shorter(tmp_path, form, n):
    table = read(write(tmp_path, form(n)))
    np.testing.assert_array_equal(matrix(table), VALUES[:, :n])
    assert list(table.data["sample"].values) == SAMPLES
    assert not table.guessed


def test_gct_metadata_are_coordinates(tmp_path):
    dose = "\t".join(["dose", "na", "na", *"11112222"])
    content = f"#1.3\n12\t8\t2\t1\nid\tsymbol\tlength\t{NAMES}\n{dose}\n" + rows("TP53", 9)
    table = read(write(tmp_path, content))
    assert_is_the_matrix(table)
    assert "".join(table.data["dose"].values) == "11112222"
    assert table.data["symbol"].dims == ("feature",)


def test_geo_characteristics_are_gathered_by_key(tmp_path):
    data = read(write(tmp_path, geo()), groups="tissue").data
    assert list(data["tissue"].values) == ["liver"] * 7 + ["lung"]
    assert "".join(data["age"].values) == "55555553"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gct().replace("12\t8", "13\t8"), "declares 13 rows of data but has 12"),
        (gct().replace("12\t8", "12\t7"), "declares 7 samples"),
        (gct().replace("12\t8", "twelve"), "must give its size"),
        (gct().replace("S-8", "Description"), "columns come first"),
        (geo().removesuffix("!series_matrix_table_end\n"), "cut short"),
        (geo(0), "supplementary files"),
        (geo().replace('\t"age: 3"', ""), "Line 3 .* has 8 cells"),
        (geo() + geo(), "follows the end"),
        ('!Series_title\t"A"\n', "no table"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
        (b"PAR1\x15 and no more", "not a readable Parquet"),
    ],
)
def test_a_file_that_breaks_its_format_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, content))


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        tall().to_excel(book, sheet_name="values", startrow=2, startcol=1)
        book.sheets["values"]["A1"] = "Expression"
        book.book.create_sheet("notes", 0).append(["Measured in", 2024])
    assert_is_the_matrix(read(path))
    assert_is_the_matrix(read(path, decimal=","))
    with pd.ExcelWriter(path, mode="a") as book:
        dated = frame().astype(object)
        dated.iloc[3, 1] = pd.Timestamp("2024-07-01")
        dated.to_excel(book, sheet_name="dated")
    with pytest.raises(InputError, match=r"'values', 'dated'.*--sheet"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'x'"):
        read(path, sheet="x")
    with pytest.raises(InputError, match=r"Line 5, column 3 \('gene2'\): '2024-07-01"):
        read(path, sheet="dated")
    assert_is_the_matrix(read(path, sheet="values"))


@pytest.mark.parametrize("table", [frame(), tall(), frame().reset_index(), tall().reset_index()])
def test_parquet(tmp_path, monkeypatch, table):
    monkeypatch.setattr(frames, "_BATCH_COLUMNS", 5)
    table.to_parquet(tmp_path / "table.parquet")
    found = read(tmp_path / "table.parquet")
    assert_is_the_matrix(found)
    assert list(found.data["feature"].values) == GENES


def test_parquet_labels_and_nulls(tmp_path):
    table = frame().assign(dose=[1, 2] * 4, site=GROUPS, count=pd.array([None, *range(7)], "Int64"))
    table.to_parquet(tmp_path / "table.parquet")
    found = read(tmp_path / "table.parquet", groups="dose")
    np.testing.assert_array_equal(matrix(found), np.c_[VALUES, [np.nan, *range(7)]])
    assert list(found.data["dose"].values) == [1, 2] * 4
    assert list(found.data["site"].values) == GROUPS


def test_a_frame_has_samples_as_rows_and_keeps_its_labels():
    labels = {
        "dose": [1, 2] * 4,
        "batch": pd.Categorical([1] * 8),
        "treated": [True, False] * 4,
        "day": pd.date_range("2024-01-01", periods=8),
        "age": range(8),
    }
    table = frame().iloc[:, :3].assign(**labels)
    found = read(table, groups="dose", exclude="age")
    np.testing.assert_array_equal(matrix(found), VALUES[:, :3])
    assert set(found.data.coords) == {"sample", "feature", *labels}


def test_frames_of_other_types():
    transposed = frame().assign(group=GROUPS).T
    found = read(transposed, sample_dim="columns", groups="group")
    assert_is_the_matrix(found)
    assert list(found.data["group"].values) == GROUPS
    flags = read(frame() > 6)
    np.testing.assert_array_equal(matrix(flags), VALUES > 6)
    indexed = frame().set_index(pd.Index(GROUPS, name="group"), append=True)
    assert list(read(indexed, sample_dim=0, groups="group").data["group"].values) == GROUPS


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0] * 7 + ["7.1O2"], "Row 'S-8', column 'gene2': '7.1O2'"),
        (["1.5"] * 8, "to_numeric"),
        ([1j] * 8, "complex"),
    ],
)
def test_a_frame_with_a_column_of_doubtful_numbers_is_refused(column, message):
    with pytest.raises(InputError, match=message):
        read(frame().assign(gene2=column))


def test_every_reference_table_holds_one_matrix(reference):
    folder = reference / "tables"
    clean = pd.read_csv(folder / "clean.csv", index_col=0)
    paths = [path for path in folder.glob("*.*") if path.name != "labels.csv"]
    assert len(paths) >= 8
    for path in paths:
        table = read(path)
        np.testing.assert_array_equal(matrix(table), clean, err_msg=path.name)
        assert list(table.data["sample"].values) == list(clean.index)
    with pytest.raises(InputError, match=r"Line 9 .* before column 7"):
        read(folder / "refuse" / "cut_short.csv")
    with pytest.raises(InputError, match=r"Line 4, column 6 \('gene5'\): '7.1O2'"):
        read(folder / "refuse" / "letter_in_number.csv")


def test_reference_expression_data(reference, expression):
    for name, data in expression.items():
        table = read(reference / "data" / f"{name}.csv.gz", groups="group")
        np.testing.assert_allclose(matrix(table), data, rtol=1e-14)
        assert list(table.data["group"].values) == list(data["group"].values)


def test_labels_keyed_by_position_do_not_turn_a_frame_with_numbered_columns():
    table = pd.DataFrame(VALUES, columns=[*map(str, range(12))])
    np.testing.assert_array_equal(matrix(read(table, groups=dict(enumerate(GROUPS)))), VALUES)


def test_a_store_may_have_the_suffix_of_plinks_export(tmp_path):
    hd.convert(frame(), tmp_path / "counts.raw")
    assert hd.summarize(tmp_path / "counts.raw").samples.values.tolist() == SAMPLES
