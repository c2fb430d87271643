"""Tables too large to keep in memory."""

import gc
import pickle
import tempfile
import tracemalloc

import numpy as np
import pytest
from distributed import Client

from hdcov_dask.core.errors import InputError, WorkerError
from hdcov_dask.readers import tables
from tests.tables import VALUES, frame, matrix, read, write


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder of temporary files, with every table counted as large."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(tables, "CHUNK_CELLS", 40)
    return folder


def test_the_temporary_file_lives_as_long_as_the_array(tmp_path, scratch):
    data = read(write(tmp_path, frame().to_csv())).data
    assert data.chunksizes == {"sample": (8,), "feature": (5, 5, 2)}
    doubled, copy = 2 * data.copy(deep=True), pickle.loads(pickle.dumps(data))
    del data
    gc.collect()
    np.testing.assert_array_equal(doubled, 2 * VALUES)
    del doubled
    gc.collect()
    assert not list(scratch.iterdir())
    with pytest.raises(WorkerError, match="hdcov convert"):
        copy.compute()


@pytest.mark.parametrize("last", ["S-9,1", "Total" + ",1" * 12])
def test_a_refusal_leaves_no_temporary_file(tmp_path, scratch, last):
    with pytest.raises(InputError):
        read(write(tmp_path, frame().to_csv() + last))
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_spooled_table_computes_on_a_worker_process(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_CELLS", 40)
    table = read(write(tmp_path, frame().T.to_csv()))
    with Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        np.testing.assert_array_equal(client.compute(table.data.data.T).result(), VALUES)


@pytest.mark.parametrize("transposed", [False, True])
def test_memory_is_far_below_the_size_of_the_numbers(tmp_path, monkeypatch, transposed):
    monkeypatch.setattr(tables, "MOST_INDEXED", 1000)
    values = np.random.default_rng(0).integers(0, 10, (50, 40_000))
    lines = [["id", *(f"g{j}" for j in range(40_000))]]
    lines += [[f"s{i}", *row] for i, row in enumerate(values.astype("U1").tolist())]
    path = write(
        tmp_path, "\n".join(map(",".join, zip(*lines, strict=True) if transposed else lines))
    )
    tracemalloc.start()
    try:
        found = read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.size * 8 / 2
    np.testing.assert_array_equal(matrix(found), values)
    assert found.data["feature"].values[-1] == "g39999"
