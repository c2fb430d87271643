import json
import os
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread_a_worker():
    """pytest-xdist uses every core already, and BLAS's threads would wait for each other."""
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data, which is not part of the repository."""
    if "HDCOV_REFERENCE" not in os.environ:
        pytest.skip("HDCOV_REFERENCE does not name the folder of reference data")
    return Path(os.environ["HDCOV_REFERENCE"]).resolve()


@pytest.fixture(scope="session")
def expression(reference):
    """The colon and leukemia data as DataArrays, with a sample coordinate "group"."""

    def load(name):
        table = pd.read_csv(reference / "data" / f"{name}.csv.gz", index_col="sample")
        groups = table.pop("group").to_numpy()
        coords = {"sample": table.index.to_numpy(), "group": ("sample", groups)}
        return xr.DataArray(table.to_numpy(), dims=("sample", "gene"), coords=coords, name=name)

    return {name: load(name) for name in ("colon", "leukemia")}


@pytest.fixture(scope="session")
def expected(reference):
    return json.loads((reference / "data" / "expected.json").read_text())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where everything is meant to be installed, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("HDCOV_NO_SKIP"):
        report.outcome, report.longrepr = "failed", f"Skipped: {report.longrepr}"
    return report
