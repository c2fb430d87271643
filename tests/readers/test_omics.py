"""AnnData and VCF-Zarr."""

import shutil
import tracemalloc

import anndata
import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

import hdcov_dask as hd
from hdcov_dask.readers import annotated as elements
from hdcov_dask.tools.inspect import inspect
from tests.inputs import N, check, refused, saved, stored

pytestmark = pytest.mark.filterwarnings(
    "ignore:Writing zarr v2 data", "ignore:Consolidated metadata is currently not"
)

COUNTS = np.random.default_rng(0).poisson(2.0, (N, 50)).astype(np.float32)
LAYOUTS = {"dense": np.asarray, "csr": sparse.csr_matrix, "csc": sparse.csc_array}


def cells(x, **others):
    n, p = x.shape
    obs = {"kind": pd.Categorical(["T", "B"] * (n // 2)), "total": np.arange(n)}
    return anndata.AnnData(
        x,
        obs=pd.DataFrame(obs, index=[f"cell{i}" for i in range(n)]),
        var=pd.DataFrame({"total": np.arange(p) / p}, index=[f"gene{i}" for i in range(p)]),
        **others,
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_anndata_in_every_form(layout, tmp_path):
    adata = cells(LAYOUTS[layout](COUNTS), layers={"log": LAYOUTS[layout](np.log1p(COUNTS))})
    file, store = tmp_path / "a.h5ad", tmp_path / "a.zarr"
    adata.write_h5ad(file, compression="gzip")
    adata.write_zarr(store)
    backed = anndata.read_h5ad(file, backed="r")
    both = np.hstack([COUNTS, np.log1p(COUNTS)])
    for form in (adata, backed, file, store, zarr.open(store, mode="r")):
        summary = check(form, COUNTS, groups="kind")
        assert summary.samples.to_numpy().tolist() == [*adata.obs_names]
        check(form, both, variable=["X", "log"])
    for whole in (adata, backed):
        check(whole[2:, 5:], COUNTS[2:, 5:])
    backed.file.close()
    check(shutil.make_archive(store, "zip", store), COUNTS)
    check(anndata.experimental.read_lazy(store), COUNTS)
    check(file, COUNTS.T, sample_dim="var")
    check(file, COUNTS * (np.arange(50) / 50), weights="var_total")
    refused("candidates are: 'log', 'X'", file, variable="counts")
    maps = hd.pca(file, n_components=2).components
    assert maps.indexes["var"].tolist() == [*adata.var_names]


def test_anndata_without_x_and_with_a_gap():
    check(anndata.AnnData(layers={"counts": COUNTS}), COUNTS)
    x = COUNTS.copy()
    x[2, 7] = np.nan
    refused("Sample 'cell2' is missing.*var='gene7'", cells(sparse.csr_matrix(x)))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A stored CSR matrix that is 16 MB when dense, and its Gram matrix."""
    n, p, rng = 200, 20_000, np.random.default_rng(0)
    columns = np.tile(np.arange(p), 2)
    entries = rng.normal(size=2 * p).astype(np.float32), (rng.integers(0, n, 2 * p), columns)
    x, path = sparse.csr_matrix(entries), tmp_path_factory.mktemp("wide") / "a.h5ad"
    cells(x).write_h5ad(path)
    centring, x = np.eye(n) - 1 / n, x.astype(float)
    return path, centring @ (x @ x.T).toarray() @ centring


@pytest.mark.parametrize(("limit", "is_staged"), [("1 GB", False), ("12 MB", True)])
def test_stored_rows_are_never_dense_whole(wide, limit, is_staged, monkeypatch):
    path, gram = wide
    monkeypatch.setattr(elements, "_ENTRIES", 5000)
    assert (0 < inspect(path, memory_limit=limit).staged_bytes < 4e6) == is_staged
    hd.summarize(COUNTS)  # loading the kernels is not what is measured
    tracemalloc.start()
    summary = hd.summarize(path, memory_limit=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 14e6
    np.testing.assert_allclose(summary.gram, gram, atol=1e-9)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("entries", [1, 70])
def test_stored_matrices_of_many_runs(layout, entries, tmp_path, monkeypatch):
    monkeypatch.setattr(elements, "_ENTRIES", entries)
    x = COUNTS * (np.arange(N) < N - 1)[:, None]  # the last cell has no counts
    cells(LAYOUTS[layout](x)).write_h5ad(tmp_path / "a.h5ad")
    check(tmp_path / "a.h5ad", x)


def test_a_corrupt_h5ad_file_is_named(tmp_path):
    path = tmp_path / "a.h5ad"
    cells(COUNTS).write_h5ad(path, compression="gzip")
    with h5py.File(path, "r+") as file:
        file["X"].id.write_direct_chunk((0, 0), b"no gzip")
    refused("a.h5ad is corrupt", path)


def test_absent_chunks_of_a_sparse_store(tmp_path):
    cells(sparse.csr_matrix(COUNTS)).write_zarr(tmp_path)
    check(tmp_path, COUNTS, strict=True)
    next(file for file in (tmp_path / "X/data").rglob("0") if file.is_file()).unlink()
    refused("absent from the store: 1", tmp_path, strict=True)


NAMES = np.array([f"NA{i}" for i in range(N)], dtype=object)


def genotypes():
    """Calls with three alleles and a haploid sample, and their dosages, counted one by one."""
    calls = np.random.default_rng(1).choice(3, (40, N, 2), p=[0.5, 0.3, 0.2]).astype(np.int8)
    calls[:, 3, 1] = -2
    dosages = [[sum(allele in (1, 2) for allele in call) for call in site] for site in calls]
    return calls, np.array(dosages, dtype=float).T


def sgkit_dataset(calls):
    dims = ("variants", "samples", "ploidy")
    return xr.Dataset(
        {
            "call_genotype": (dims, calls),
            "call_genotype_mask": (dims, calls < 0),
            "call_DP": (dims[:2], np.where(calls[..., 0] < 0, -1, 9 + calls[..., 0])),
            "variant_contig": ("variants", np.zeros(40, dtype=np.int8)),
            "variant_position": ("variants", 100 * np.arange(1, 41)),
            "variant_allele": (("variants", "alleles"), np.full((40, 3), "A", dtype=object)),
            "sample_id": ("samples", NAMES),
        }
    )


def vcf_zarr(path, calls, fill_value):
    """Write the arrays one by one with zarr, as bio2zarr does."""
    zarr.create_group(path, zarr_format=2, attributes={"vcf_zarr_version": "0.4"})
    for name, variable in sgkit_dataset(calls).variables.items():
        is_text = variable.dtype == object
        stored(
            path,
            variable.to_numpy(),
            name=name,
            dtype=str if is_text else variable.dtype,
            chunks=(15, 5, 3)[: variable.ndim],
            compressors=numcodecs.Blosc("zstd", shuffle=2),
            fill_value=fill_value if variable.dtype.kind == "i" else None,
            zarr_format=2,
            attributes={"_ARRAY_DIMENSIONS": variable.dims},
        )
    return path


@pytest.mark.parametrize("fill_value", [None, 0, -1, -2])
def test_genotypes_are_dosages(fill_value, tmp_path):
    calls, dosages = genotypes()
    path = vcf_zarr(tmp_path / "a.vcz", calls, fill_value)
    opened = xr.open_zarr(path, consolidated=False)  # where xarray masks the fill value
    for form in (path, path / "call_genotype", opened):
        assert check(form, dosages).samples.to_numpy().tolist() == [*NAMES]
    check(opened["call_genotype"].transpose("ploidy", ...), dosages)
    maps = hd.pca(path, n_components=1).components
    assert maps.dims == ("component", "variants")
    assert (maps["variant_contig"] == 0).all()


@pytest.mark.parametrize("call", [(-1, -1), (1, -1), (-1, -2), (-2, -2)])
def test_missing_calls(call, tmp_path):
    calls, dosages = genotypes()
    calls[17, 2] = call
    for form in (sgkit_dataset(calls), saved(sgkit_dataset(calls), tmp_path / "a.zarr")):
        error = refused("Sample 'NA2' is missing.*variant_position=1800", form)
        assert "variant_contig=0" in str(error)
        check(form, np.delete(dosages, 17, axis=1), nan_policy="omit")


def test_other_integer_calls_are_missing_at_minus_one(tmp_path):
    calls, _ = genotypes()
    calls[17, 2] = -1
    path = vcf_zarr(tmp_path / "a.vcz", calls, 0)
    refused("Sample 'NA2' is missing", path, variable="call_DP")
    check(path, np.delete(calls[..., 0].T, 17, axis=1), variable="call_DP", nan_policy="omit")


def test_categories_of_obs_keep_their_kind_and_order():
    adata, doses = cells(COUNTS), np.resize([10, 2], N)
    adata.obs["dose"] = pd.Categorical(doses, [10, 2])
    estimate = hd.anova(adata, "dose", n_resamples=99).effects("dose")["estimate"]
    expected = COUNTS[doses == 2].mean(axis=0) - COUNTS[doses == 10].mean(axis=0)
    np.testing.assert_allclose(estimate.squeeze(), expected, atol=1e-6)
