"""The examples of the README and the manual run, print what is shown, and their links lead on.

Every `python` block is run. A `python` or `sh` block that is followed by an `output` block must
print that, where "..." stands for any text.
"""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd
from tests.commands import run

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("deploy/**/*.md")])
NEEDS_A_CLUSTER = "workers.md"
NEED_THE_STUDY = ("README.md", "tutorial.md")
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```\n(?:\n```output\n(.*?)^```\n)?", re.M | re.S)


def blocks(page):
    """Return each block's language, its code, and the output that is shown or None."""
    return [found.groups() for found in BLOCK.finditer(page.read_text("utf-8"))]


def examples(page):
    return [block for block in blocks(page) if block[0] == "python" or block[2] is not None]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with the tutorial's files, written by the tutorial's own R code."""
    needs = "the tutorial's data needs R with Bioconductor's bladderbatch"
    if not shutil.which("Rscript"):
        pytest.skip(needs)
    if subprocess.run(["Rscript", "-e", "find.package('bladderbatch')"], check=False).returncode:
        pytest.skip(needs)
    (code,) = (code for language, code, _ in blocks(ROOT / "docs/tutorial.md") if language == "r")
    folder = tmp_path_factory.mktemp("study")
    subprocess.run(["Rscript", "-e", code], cwd=folder, check=True)
    return folder


@pytest.fixture
def reader_has(page, request, tmp_path, monkeypatch):
    """Lay out the files and names that the page's examples take to be the reader's own."""
    monkeypatch.chdir(request.getfixturevalue("study") if page.name in NEED_THE_STUDY else tmp_path)
    rng, names = np.random.default_rng(0), [f"S{number}" for number in range(8)]
    hd.simulate("data.zarr", 40, 2000, spikes=[200], n_groups=2, n_batches=2, overwrite=True)
    counts = pd.DataFrame(rng.poisson(50, (100, 8)), [f"gene{n}" for n in range(100)], names)
    counts.to_csv("counts.tsv.gz", sep="\t")
    pd.Series(list("ab") * 4, names, name="group").to_csv("labels.csv", index_label="sample")
    plt.switch_backend("agg")
    yield {"hd": hd, "np": np}
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.name != NEEDS_A_CLUSTER], ids=lambda p: p.name
)
def test_examples_run_and_print_what_is_shown(page, reader_has, capsys):
    for language, code, shown in examples(page):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), reader_has)
            printed = capsys.readouterr().out
        else:
            program, *args = shlex.split(code.replace("\\\n", ""))
            assert program == "hdcov"
            printed = run(*args)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert shown is None or doctest.OutputChecker().check_output(shown, printed, flags), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(hd.__all__)


FUNCTIONS = [name for name in hd.__all__ if inspect.isfunction(getattr(hd, name))]
NOT_STATISTICS = {
    "convert",
    "inspect",
    "is_summary",
    "load_summary",
    "report",
    "simulate",
    "summarize",
}


def sections(function):
    """Return the text of each NumPy-style section of a docstring, by its title."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(function), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_is_fully_documented(name):
    """pytest runs the examples as doctests, so here it is enough that none is skipped."""
    function = getattr(hd, name)
    found, signature = sections(function), inspect.signature(function)
    needed = {"Parameters", "Examples"}
    needed |= set() if signature.return_annotation in (None, "None") else {"Returns"}
    needed |= set() if name in NOT_STATISTICS else {"References"}
    assert needed - found.keys() == set()

    entries = re.findall(r"^[\w*][^:\n]*", found["Parameters"], re.M)
    assert sorted(re.findall(r"\w+", " ".join(entries))) == sorted(signature.parameters)

    steps = doctest.DocTestParser().get_examples(found["Examples"])
    assert any(f"{name}(" in step.source for step in steps)
    assert any(step.want for step in steps)
    assert not any(step.options.get(doctest.SKIP) for step in steps)
