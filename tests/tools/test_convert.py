"""Converting tables and other data to zarr."""

import tempfile

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hdcov_dask as hd
from hdcov_dask.readers import tables
from hdcov_dask.tools import convert as module
from hdcov_dask.tools.convert import convert
from tests.tables import GENES, GROUPS, SAMPLES, VALUES, frame, tall, write


@pytest.fixture
def out(tmp_path, monkeypatch):
    """The path of a store in a folder of its own, with chunks of five features."""
    monkeypatch.setattr(module, "CHUNK_BYTES", 8 * 8 * 5)
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "store.zarr"


def stored(path):
    (array,) = xr.open_zarr(path).data_vars.values()
    return array


@pytest.mark.parametrize("table", [frame(), tall()], ids=["wide", "tall"])
@pytest.mark.parametrize("large", [False, True])
def test_a_table_becomes_a_labelled_store(tmp_path, monkeypatch, out, table, large):
    if large:
        monkeypatch.setattr(tables, "CHUNK_CELLS", 32)
        monkeypatch.setattr(tables, "MOST_INDEXED", 5)
    labels = pd.Series(GROUPS, SAMPLES).iloc[::-1].to_csv(header=False)
    path = write(tmp_path, table.to_csv())
    assert "labels match" in convert(path, out, groups=write(tmp_path, labels, "labels.csv"))
    array = stored(out)
    np.testing.assert_array_equal(array, VALUES)
    assert array.chunksizes["sample"] == (8,)
    assert max(array.chunksizes["feature"]) <= 5
    assert [array[name].values.tolist() for name in ("sample", "feature", "group")] == [
        SAMPLES,
        GENES,
        GROUPS,
    ]
    summary = hd.summarize(out, groups="group", strict=True)
    np.testing.assert_allclose(summary.gram, hd.summarize(VALUES).gram, atol=1e-12)


def test_a_cut_chunk_of_a_converted_store_is_refused(out):
    convert(frame(), out)
    chunk = out / "data" / "0.1"
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(hd.InputError, match=r"damaged|cut short"):
        hd.summarize(out)


def test_labels_of_any_name_and_type_survive(out):
    labels = {
        "../a b": ["é", None, *"cdefgh"],
        "group": list("xy") * 4,
        "day": pd.date_range("2024-01-01", periods=8),
        "dose": [1, 2] * 4,
    }
    convert(frame().assign(**labels), out, groups="dose")
    array = stored(out)
    assert array["___a_b"].values.tolist() == ["é", "", *"cdefgh"]
    assert array["group"].values.tolist() == array["dose"].values.tolist() == labels["dose"]
    assert array["group_2"].values.tolist() == labels["group"]
    np.testing.assert_array_equal(array["day"], labels["day"])
    assert list(out.parent.iterdir()) == [out]


COUNTS = (VALUES > 6.5).astype(np.int8) * (np.arange(12) > 5).astype(np.int8)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, lambda x: da.from_array(x, (1, 7))])
def test_integers_keep_their_type_and_their_zeros(out, wrap):
    convert(wrap(COUNTS), out)
    assert stored(out).dtype == np.int8
    np.testing.assert_array_equal(stored(out), COUNTS)
    assert (
        zarr.open_array(out / "data").nchunks_initialized == zarr.open_array(out / "data").nchunks
    )


def test_a_missing_value_code_becomes_nan(tmp_path, out):
    np.save(tmp_path / "counts.npy", COUNTS.T)
    convert(tmp_path / "counts.npy", out, sample_dim=1, missing_value=1)
    np.testing.assert_array_equal(stored(out), np.where(COUNTS == 1, np.nan, COUNTS))


def test_a_packed_field_keeps_its_grid(tmp_path, out):
    values = np.where(np.arange(12) == 3, np.nan, VALUES).reshape(8, 3, 4)
    coords = {"time": xr.date_range("2000", periods=8, calendar="noleap"), "lat": [0, 30, 60]}
    field = xr.DataArray(values, coords, ("time", "lat", "lon"), "sst").transpose("lat", ...)
    dataset = field.to_dataset().assign(area=(("lat", "lon"), np.ones((3, 4))))
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -1}
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding={"sst": packing})
    convert(tmp_path / "in.zarr", out, variable="sst")
    array, expected = stored(out), xr.open_zarr(tmp_path / "in.zarr")["sst"]
    assert array.dims == ("sample", "lat", "lon")
    np.testing.assert_array_equal(array, expected.transpose("time", ...))
    np.testing.assert_array_equal(array["sample"], coords["time"])
    assert hd.summarize(out, weights="area").audit.n_masked == 1


@settings(max_examples=15)
@given(st.tuples(*[st.integers(1, 9)] * 3), st.integers(1, 70))
def test_any_chunks_convert_exactly(tmp_path_factory, chunks, features):
    values = np.random.default_rng(0).normal(size=(6, 7, 9))
    path = tmp_path_factory.mktemp("convert") / "store.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "CHUNK_BYTES", 6 * 8 * features)
        convert(da.from_array(values, chunks), path)
    array = zarr.open_array(path / "data")
    np.testing.assert_array_equal(array[:], values)
    assert array.chunks[0] == 6
    assert array.chunks[1] * array.chunks[2] <= features


def test_one_chunk_a_sample_goes_by_disk_under_a_limit(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    values = np.random.default_rng(0).normal(size=(20, 100_000))
    source = zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(1, 100_000))
    convert(source, tmp_path / "out.zarr", memory_limit="30 MB")
    np.testing.assert_array_equal(stored(tmp_path / "out.zarr"), values)
    assert not list((tmp_path / "scratch").iterdir())


def test_on_a_cluster(out):
    with Client(
        processes=False,
        n_workers=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ):
        convert(frame(), out)
    np.testing.assert_array_equal(stored(out), VALUES)


def test_nothing_is_overwritten_unasked_or_left_in_part(tmp_path, out):
    def failing(block, block_id=None):
        if block_id[1] == 2:
            raise RuntimeError("The disk is on fire")
        return block

    broken = da.from_array(VALUES, (8, 4)).map_blocks(failing, meta=VALUES[:0, :0])
    with pytest.raises(RuntimeError, match="on fire"):
        convert(broken, out)
    assert not list(out.parent.iterdir())
    convert(VALUES, out)
    with pytest.raises(hd.InputError, match="--overwrite"):
        convert(2 * VALUES, out)
    with pytest.raises(RuntimeError, match="on fire"):
        convert(2 * broken, out, overwrite=True)
    with pytest.raises(hd.InputError, match="Line 10"):
        convert(write(tmp_path, frame().to_csv() + "S-9,1"), out, overwrite=True)
    convert(out, out, overwrite=True)
    np.testing.assert_array_equal(stored(out), VALUES)
    assert list(out.parent.iterdir()) == [out]


def test_doubts_that_the_copy_would_hide_are_raised(tmp_path, out):
    source = zarr.create_array(tmp_path / "in.zarr", data=COUNTS, chunks=(8, 3))
    with pytest.raises(hd.InputError, match="Chunks absent"):
        convert(source, out, strict=True)
    with pytest.warns(hd.AssumptionWarning, match="Chunks absent"):
        convert(source, out)
    with pytest.warns(hd.AssumptionWarning, match="wrong way round"):
        convert(VALUES.T, out, overwrite=True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VALUES, {"standardize": True}, "leave out 'standardize'"),
        ([VALUES, VALUES], {}, "convert each on its own"),
        (np.ma.masked_equal(COUNTS, 1), {}, "astype"),
        (frame(), {"groups": {"S-1": "a"}}, "no label for sample 'S-2'"),
    ],
)
def test_refusals(out, data, options, message):
    with pytest.raises(hd.InputError, match=message):
        convert(data, out, **options)
    assert not list(out.parent.iterdir())


def test_reference_data(reference, expression, tmp_path):
    convert(reference / "data" / "colon.csv.gz", tmp_path / "colon.zarr", groups="group")
    array = stored(tmp_path / "colon.zarr")
    np.testing.assert_allclose(array, expression["colon"], rtol=1e-14)
    assert array["group"].values.tolist() == expression["colon"]["group"].values.tolist()
    assert set(array.coords) == {"sample", "feature", "group"}
