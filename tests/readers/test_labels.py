"""Labels files, and matching labels to samples by name."""

import numpy as np
import pandas as pd
import pytest

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.labels import match_labels
from hdcov_dask.readers.tables import read_labels
from tests.tables import GROUPS, SAMPLES, write

LABELS = pd.DataFrame({"sample": SAMPLES, "group": GROUPS}).iloc[::-1]
FORMS = {
    "plain": LABELS.to_csv(index=False),
    "no header": LABELS.to_csv(index=False, header=False, sep="\t"),
    "labels first": LABELS[["group", "sample"]].to_csv(index=False, sep=";"),
    "labels first, no header": LABELS[["group", "sample"]].to_csv(index=False, header=False),
    "row numbers": LABELS.to_csv(),
    "R": LABELS.set_index("sample").to_csv(sep=" ", index_label=False),
    "more columns": LABELS.assign(sex=list("mf") * 4).to_csv(index=False),
    "one column that repeats": LABELS.rename(columns={"group": "arm"})
    .assign(age=range(8))
    .to_csv(index=False),
    "titles": "My study,\n# from the lab\n\n" + LABELS.to_csv(index=False),
    "UTF-16": LABELS.to_csv(index=False, sep="\t").encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_labels_file(tmp_path, form):
    assert read_labels(write(tmp_path, FORMS[form])) == dict(zip(SAMPLES, GROUPS, strict=True))


def test_a_label_that_could_be_a_title_is_kept(tmp_path):
    path = write(tmp_path, "a,treatment\nb,None\nc,treatment\nd,NA\n")
    assert read_labels(path) == {"a": "treatment", "b": "None", "c": "treatment", "d": ""}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\na\nb\n", "a column of sample names and a column of labels"),
        ("sample,group\nS-1,a\nS-1,b\n", "Line 3 gives 'S-1' the label 'b'"),
        ("sample,group\nS-1,a\nS-2\nS-3,b\n", r"Line 3 \('S-2'\) has 1 cells"),
        ("file,diet,cage\nS-1,a,1\nS-2,a,1\n", "any of the columns 'diet', 'cage'"),
        ("sample,sex,arm\nS-1,m,a\nS-2,m,a\n", "any of the columns 'sex', 'arm'"),
    ],
)
def test_a_doubtful_labels_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_labels(write(tmp_path, content))


def test_names_match_in_any_order_and_of_any_type():
    assert list(match_labels({"2": "b", "spare": "c", 1: "a"}, np.array([1, 2]))) == ["a", "b"]
    days = np.array(["2024-01-01", "2024-01-02"], dtype="datetime64[ns]")
    assert list(match_labels({"2024-01-02": 2, pd.Timestamp("2024-01-01"): 1}, days)) == [1, 2]


@pytest.mark.parametrize(
    ("labelled", "sample", "remedy"),
    [
        ("S-1", "S.1", "R renames 'S-1' to 'S.1'"),
        ("S.1", "S-1", "R renames 'S-1' to 'S.1'"),
        ("12", "X12", "R renames '12' to 'X12'"),
        ("7", "007", "'007' is not '7'"),
        ("liver", "lung", "Label every sample"),
    ],
)
def test_names_that_do_not_match_are_listed_with_the_cause(labelled, sample, remedy):
    with pytest.raises(InputError, match=f"sample '{sample}'. .* for '{labelled}'.*{remedy}"):
        match_labels({labelled: "a", "other": "b"}, np.array([sample, "other"]))
