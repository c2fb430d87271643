"""The examples of the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd
from hdcov_dask.tools.simulate import simulated, write_simulation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("deploy/**/*.md"))]
NEEDS_A_CLUSTER = "workers.md"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def reader_has(tmp_path, monkeypatch):
    """Lay out the files and names that the examples take to be the reader's own."""
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), [f"S{number}" for number in range(8)]
    write_simulation(simulated(40, 2000, spikes=[200], n_groups=2), "data.zarr")
    counts = pd.DataFrame(rng.poisson(50, (100, 8)), [f"gene{n}" for n in range(100)], names)
    counts.to_csv("counts.tsv.gz", sep="\t")
    pd.Series(list("ab") * 4, names, name="group").to_csv("labels.csv", index_label="sample")

    def measure(n):
        return rng.normal(size=(n, 2000))

    return {"hd": hd, "np": np, "measure": measure, "pilot": measure(20)}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.name != NEEDS_A_CLUSTER], ids=lambda p: p.name
)
def test_examples_run(page, reader_has):
    for example in examples(page):
        exec(compile(example, page.name, "exec"), reader_has)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
