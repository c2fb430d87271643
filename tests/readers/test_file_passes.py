"""Images, genotypes and files of samples, on a cluster and with a checkpoint."""

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

import hdcov_dask as hd
from hdcov_dask.readers import nifti
from tests.inputs import check, field, noise, refused, rows
from tests.readers import test_nifti, test_plink
from tests.readers.test_netcdf_layouts import versions
from tests.readers.test_sample_files import COUNTS, count_tables, maps, written


def genotypes(folder, seed):
    x = test_plink.dosages(seed)
    return test_plink.chromosomes(folder, x), x


def subjects(folder, seed):
    series = noise(5, 6, 7, 8, seed=seed)
    return test_nifti.subjects(folder, series=series), test_nifti.as_rows(series)


def series(folder, seed):
    values = noise(5, 6, 7, 16, seed=seed)
    return test_nifti.saved(folder / "all.nii.gz", values), test_nifti.as_rows(values)


def netcdf_maps(folder, seed):
    return written(folder, maps(field(seed))), rows(field(seed))


def netcdf_versions(folder, seed):
    versions(field(seed), [0] * 6 + [1] * 2).to_netcdf(folder / "era5.nc")
    return folder / "era5.nc", rows(field(seed))


def counts(folder, seed):
    table = pd.DataFrame(np.roll(COUNTS, seed, axis=0), COUNTS.index, COUNTS.columns)
    return count_tables(folder, table), table.to_numpy()


@pytest.fixture(params=[genotypes, subjects, series, netcdf_maps, netcdf_versions, counts])
def write(request, monkeypatch):
    monkeypatch.setattr(nifti, "LARGEST_STREAM", 1000)
    return request.param


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


def test_on_a_cluster(tmp_path, client, write):
    data, x = write(tmp_path, 0)
    with dask.config.set(scheduler=client), get_task_stream(client) as stream:
        found = hd.pca(check(data, x), n_components=2).components.compute()
    assert stream.data
    np.testing.assert_allclose(found.values.reshape(2, -1), hd.pca(x, 2).components, atol=1e-12)


def test_a_checkpoint_survives_a_move_and_no_change(tmp_path, caplog, write):
    (tmp_path / "old").mkdir()
    data, x = write(tmp_path / "old", 0)
    check(data, x, checkpoint=tmp_path / "kept")
    moved = (tmp_path / "old").rename(tmp_path / "moved")
    data = str(data).replace("/old/", "/moved/")
    with caplog.at_level("INFO", "hdcov_dask"):
        check(data, x, checkpoint=tmp_path / "kept")
    assert [message.split()[0] for message in caplog.messages] == ["Continuing"]
    write(moved, 1)
    refused("has changed", data, checkpoint=tmp_path / "kept")
