"""A small matrix, and ways to write and read it, for the tests of tables."""

import numpy as np
import pandas as pd

from hdcov_dask.core.options import ReadOptions
from hdcov_dask.readers.tables import read_table

SAMPLES = [f"S-{i}" for i in range(1, 9)]
GENES = [f"gene{j}" for j in range(1, 13)]
VALUES = np.random.default_rng(0).normal(6, 1, (8, 12)).round(4)
GROUPS = list("aaaabbbb")


def frame():
    return pd.DataFrame(VALUES.copy(), pd.Index(SAMPLES, name="sample"), GENES)


def tall():
    return frame().T.rename_axis(index="gene", columns=None)


def write(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, *, sample_dim=None, groups=None, **options):
    return read_table(
        path, ReadOptions(sample_dim=sample_dim, groups=groups, table_options=options)
    )


def matrix(table):
    return table.data.transpose("sample", "feature").to_numpy()


def assert_is_the_matrix(table, samples=SAMPLES):
    np.testing.assert_array_equal(matrix(table), VALUES)
    if samples is not None:
        assert list(table.data["sample"].values) == list(samples)
