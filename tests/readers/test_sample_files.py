"""Files that split the samples: one for each sample, year or member."""

import ast
import gc
import re
import resource
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.readers import arrays
from tests.commands import run_json
from tests.inputs import N, check, field, noise, refused, rows, saved

NAMES = [f"S{number}" for number in range(5, 5 + N)]  # S9 comes before S10
GENES = [f"gene{number}" for number in range(40)]
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(500, (N, 40)), NAMES, GENES)


def written(folder, parts, suffix=".nc", names=NAMES):
    """Write a file for each part, and return their glob."""
    folder.mkdir(exist_ok=True)
    for name, part in zip(names, parts, strict=False):
        path = folder / f"{name}{suffix}"
        if suffix == ".npy":
            np.save(path, part)
        elif suffix == ".zarr":
            saved(part, path)
        elif suffix == ".zip":
            shutil.make_archive(folder / str(name), "zip", saved(part, folder / f"{name}.zarr"))
        elif suffix == ".nc":
            part.to_netcdf(path)
        else:
            part.to_csv(path, sep="\t", header=part.ndim > 1)
    return str(folder / f"*{suffix}")


def maps(data):
    return [own.drop_vars("time") for own in data]


def advice(error):
    """Return each sample_dim that a message offers."""
    return [*map(ast.literal_eval, re.findall(r"sample_dim=(.*?) \(--", str(error)))]


def components(data, **options):
    return hd.pca(hd.summarize(data, **options), n_components=2).components.compute()


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_map_in_each_file(tmp_path, suffix):
    data = field()
    parts = [own.T if at % 3 == 1 else own for at, own in enumerate(data)]
    files = written(tmp_path, parts, suffix)
    summary = check(files, rows(data))
    assert summary.samples.values.tolist() == NAMES
    np.testing.assert_array_equal(summary.samples["time"], data["time"])
    xr.testing.assert_allclose(components(files), components(data))
    by_time = check(files, rows(data), sample_dim="time")
    assert by_time.samples.values[1] == "2001-02-01"


def test_the_reference_maps(reference):
    summary = hd.summarize(reference / "cases" / "maps" / "*.nc")
    assert summary.samples.values.tolist() == [f"S{number}" for number in range(1, 9)]
    assert np.trace(summary.gram) == pytest.approx(480.4760125)


def test_maps_are_known_by_their_attributes_and_grids(tmp_path):
    plain = field().rename(lat="y", lon="x")
    error = refused("could split", written(tmp_path / "plain", maps(plain)))
    check(tmp_path / "plain" / "*", rows(plain), sample_dim=advice(error)[0])
    curved = plain.assign_coords(lat=plain.y + plain.x / 9, lon=plain.x - plain.y / 9)
    check(written(tmp_path / "curved", maps(curved)), rows(plain))
    plain["y"].attrs["axis"], plain["x"].attrs["units"] = "Y", "degrees_east"
    check(written(tmp_path / "told", maps(plain)), rows(plain))


def test_one_map_alone_draws_a_warning(tmp_path):
    files = written(tmp_path, maps(field())[:1])
    with pytest.warns(hd.AssumptionWarning, match="looks like one map") as caught:
        check(files, field()[0])
    check(files, field()[0], sample_dim=advice(caught[0].message)[0])


def test_only_what_describes_the_grid_stays_with_it(tmp_path):
    area = 1 + np.square(maps(field(2))[0])
    pairs = zip(maps(field()), maps(field(1)), strict=True)
    files = written(tmp_path, [xr.Dataset({"sst": a, "slp": b, "area": area}) for a, b in pairs])
    check(files, rows(field() * area), variable="sst", weights="area")
    refused("Cannot find 'slp'", files, variable="sst", weights="slp")
    hd.convert(files, tmp_path / "all.zarr", variable="sst")
    stored = xr.open_zarr(tmp_path / "all.zarr")
    assert ({*stored}, {*stored.coords}) == ({"sst"}, {"sample", "lat", "lon", "area"})


def test_one_time_in_each_file(tmp_path):
    data = field()
    files = written(tmp_path / "own", [data[at : at + 1] for at in range(N)])
    np.testing.assert_array_equal(check(files, rows(data)).samples, data["time"])
    assert check(files, rows(data), sample_dim="file").samples.values.tolist() == NAMES
    same = written(tmp_path / "same", [own.expand_dims(time=[0]) for own in maps(data)])
    assert check(same, rows(data)).samples.values.tolist() == NAMES


def test_a_vector_in_each_file(tmp_path):
    vectors = [xr.DataArray(own, {"gene": GENES}, name="level") for own in COUNTS.to_numpy()]
    vectors[3] = vectors[3][::-1]
    files = written(tmp_path, vectors)
    refused("'file' if each file is one sample", files)
    check(files, COUNTS, sample_dim="file")
    check(written(tmp_path, COUNTS.to_numpy(), ".npy"), COUNTS)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_years_of_unequal_length_and_packing(tmp_path, suffix):
    data = (8 * field(n=12)).round() / 4
    years = [data[:5], data[5:7].transpose("lon", "time", "lat"), data[7:]]
    for year, scale in zip(years, [0.25, 0.125, 0.0625], strict=True):
        year.encoding = {"dtype": "i2", "scale_factor": scale, "_FillValue": -999}
    files = written(tmp_path, years, suffix)
    summary = check(files, rows(data))
    np.testing.assert_array_equal(summary.samples, data["time"])
    assert summary.samples["file"].values.tolist() == np.repeat(NAMES[:3], [5, 2, 5]).tolist()
    xr.testing.assert_allclose(components(files), components(data))


def test_overlapping_years_are_refused(tmp_path):
    files = written(tmp_path, [field()[:5], field(1)[4:]])
    error = refused("'2001-05-01' is repeated, in 'S5', 'S6'", files)
    both = np.vstack([rows(field()[:5]), rows(field(1)[4:])])
    check(files, both, sample_dim=advice(error)[0])


def test_years_of_several_variables(tmp_path):
    dataset = xr.Dataset({"sst": field(), "slp": field(1)})
    both = np.hstack([rows(field()), rows(field(1))])
    check(
        written(tmp_path / "a", [dataset.isel(time=slice(a, a + 4)) for a in (0, 4)]),
        both,
        variable=["sst", "slp"],
    )
    apart = [dataset[name][a : a + 4] for a in (0, 4) for name in dataset]
    check(written(tmp_path / "b", apart), both)


def test_maps_of_several_variables(tmp_path):
    refused(
        "variables 'sst', 'slp'", written(tmp_path, [*maps(field(n=7)), field()[0].rename("slp")])
    )
    written(tmp_path / "a", maps(field()))
    written(tmp_path / "b", maps(field(1).rename("slp")))
    check(tmp_path / "?" / "*.nc", np.hstack([rows(field()), rows(field(1))]))
    own = [part.rename(name) for part, name in zip(maps(field()), NAMES, strict=True)]
    check(written(tmp_path / "own", own), rows(field()), sample_dim="file")


@pytest.mark.parametrize("key", [None, "member", "realization"])
def test_members_are_ambiguous_and_each_advice_works(tmp_path, key):
    members = [field(seed).assign_coords({key: seed} if key else {}) for seed in range(4)]
    files, each = written(tmp_path, members), [*map(rows, members)]
    by_file, both, by_time = advice(refused("could split the samples or the features", files))
    check(files, np.reshape(each, (4, -1)), sample_dim=by_file)
    assert check(files, np.vstack(each), sample_dim=both).samples.values[9] == "S6/2001-02-01"
    check(files, np.hstack(each), sample_dim=by_time)
    if key:
        summary = check(files, np.vstack(each), sample_dim=[key, "time"], groups=key)
        assert summary.samples.values[9] == "1/2001-02-01"


def test_members_within_yearly_files(tmp_path):
    data = xr.concat([field(seed) for seed in range(3)], pd.Index([*"abc"], name="member"))
    years = [data[:, :3], data[:, 3:]]
    expected = np.vstack([rows(year, "member", "time") for year in years])
    check(written(tmp_path, years), expected, sample_dim=["member", "time"])


def test_files_that_split_the_features_still_do(tmp_path):
    levels = [field(seed).assign_coords(level=seed) for seed in range(4)]
    check(written(tmp_path / "levels", levels), np.hstack([*map(rows, levels)]))
    check(written(tmp_path / "bands", [field()[:, at : at + 1] for at in range(6)]), rows(field()))
    variables = {name: field(seed).rename(name) for seed, name in enumerate("abcd")}
    files = written(tmp_path / "variables", variables.values(), names=variables)
    check(files, np.hstack([*map(rows, variables.values())]))
    x, names = noise(N, 40), [f"chr{number}" for number in range(4)]
    check(written(tmp_path / "named", np.hsplit(x, 4), ".npy", names), x)
    wide = noise(N, 400)
    with pytest.warns(hd.AssumptionWarning, match="The last was assumed"):
        check(written(tmp_path / "wide", np.hsplit(wide, 4), ".npy"), wide)


@pytest.mark.parametrize("shape", [(6, 10), (5, 6, 7)])
def test_images_without_labels_need_the_option(tmp_path, shape):
    images = noise(N, *shape)
    files = written(tmp_path, images, ".npy")
    by_file, both, by_axis = advice(refused("could split", files))
    check(files, images.reshape(N, -1), sample_dim=by_file)
    check(files, images.reshape(N * shape[0], -1), sample_dim=both)
    check(files, np.moveaxis(images, 0, 1).reshape(shape[0], -1), sample_dim=by_axis)
    assert components(files, sample_dim="file").shape == (2, *shape)
    assert run_json("inspect", files, "--sample-dim", "file")["n_samples"] == N


def test_batches_without_labels_follow_the_advice(tmp_path):
    x = noise(11, 30)
    files = written(tmp_path, [x[:5], x[5:]], ".npy")
    check(files, x, sample_dim=advice(refused("5 samples and another 6", files))[0])


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("in 'lat'", lambda own: own[::-1]),
        ("in 'lon'", lambda own: own.assign_coords(lon=own["lon"] - 180)),
        ("'lon': 6} against .*'lon': 5", lambda own: own[:, 1:]),
    ],
    ids=["turned", "shifted", "smaller"],
)
def test_grids_must_agree(tmp_path, message, change):
    parts = maps(field())
    parts[4] = change(parts[4])
    refused(f"S5.nc and .*S9.nc .*{message}", written(tmp_path, parts))


def test_a_cut_file_is_named(tmp_path):
    for suffix, parts in {".nc": maps(field()), ".npy": field().to_numpy()}.items():
        files, path = written(tmp_path, parts, suffix), tmp_path / f"S7{suffix}"
        path.write_bytes(path.read_bytes()[:-40])
        refused(f"S7{suffix}", files, sample_dim="file")


def count_tables(folder, counts=COUNTS):
    parts = [
        own.sample(frac=1, random_state=at) if at % 2 else own
        for at, (_, own) in enumerate(counts.iterrows())
    ]
    return written(folder, parts, ".counts.txt", counts.index)


def test_count_tables_are_matched_by_gene(tmp_path):
    files = count_tables(tmp_path)
    assert check(files, COUNTS).samples.values.tolist() == NAMES
    np.testing.assert_allclose(components(files), components(COUNTS))
    assert components(files)["feature"].values.tolist() == GENES
    COUNTS.iloc[2].drop("gene7").to_csv(tmp_path / "S7.counts.txt", sep="\t", header=False)
    refused("S7.counts.txt .* Only the first has the features 'gene7'", files)


def test_htseq_tallies_are_no_genes(tmp_path):
    tallies = {"__no_feature": 9000 + np.arange(N), "__ambiguous": 7, "__not_aligned": 0}
    parts = [own for _, own in COUNTS.assign(**tallies).iterrows()]
    check(written(tmp_path, parts, ".txt"), COUNTS)


def test_one_column_of_quantifications(tmp_path):
    lengths = pd.DataFrame({"length": 2000 + 37 * np.arange(40)}, GENES)
    parts = [
        lengths.assign(eff_length=lengths["length"] - 150.5, est_counts=own, tpm=own / 7.3)
        for _, own in COUNTS.iterrows()
    ]
    files = written(tmp_path, parts, ".tsv")
    check(files, COUNTS[1:], variable="est_counts", drop_samples="S5")


def test_featurecounts_files_in_a_folder_each(tmp_path):
    for name, counts in COUNTS.iterrows():
        (tmp_path / name).mkdir()
        lines = ["# Program:featureCounts v2.0.3", "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam"]
        lines += [f"{gene}\t1\t5\t59\t+\t55\t{count}" for gene, count in counts.items()]
        (tmp_path / name / "counts.txt").write_text("\n".join(lines) + "\n")
    assert check(tmp_path / "*" / "counts.txt", COUNTS).samples.values.tolist() == NAMES


@pytest.mark.parametrize("n_columns", [2, 4])
def test_tables_with_several_measures_of_one_sample(tmp_path, n_columns):
    parts = [
        pd.DataFrame({f"kind{k}": own + k for k in range(n_columns)})
        for _, own in COUNTS.iterrows()
    ]
    files = written(tmp_path, parts, ".tsv")
    refused("sample_dim='file' .* with variable", files)
    refused("'kind0', 'kind1'.* with variable", files, sample_dim="file")
    check(files, COUNTS, sample_dim="file", variable="kind0")
    check(files, COUNTS, variable="kind0")


def test_tables_of_batches(tmp_path):
    files = written(tmp_path, [COUNTS[:3].T, COUNTS[3:].T[::-1]], ".tsv", ["one", "two"])
    assert check(files, COUNTS).samples.values.tolist() == NAMES


@pytest.fixture(params=["maps", "tables"])
def study(request, tmp_path):
    """The glob of a file for each sample, their matrix, and what writes more such files."""
    if request.param == "maps":
        new = written(tmp_path / "new", maps(field(1, n=3)))
        return written(tmp_path / "old", maps(field())), rows(field()), new, rows(field(1, n=3))
    other = COUNTS[:3] * 2 + 1
    new = count_tables(tmp_path / "new", other[GENES[::-1]])
    return count_tables(tmp_path / "old"), COUNTS.to_numpy(), new, other.to_numpy()


def test_choosing_and_describing_samples(study):
    files, x, *_ = study
    check(files, x[1:], drop_samples="S5")
    check(files, x[:5], samples="S?")
    sheet = pd.DataFrame({"id": NAMES, "diet": [*"aabbaabb"]})[::-1]
    assert check(files, x, design=sheet).samples["diet"].values.tolist() == [*"aabbaabb"]


def test_transform(study):
    files, x, new, y = study
    expected = hd.pca(x, n_components=2).transform(y)
    fitted = hd.pca(files, n_components=2)
    found = fitted.transform(new)
    np.testing.assert_allclose(found, expected)
    assert found["sample"].values.tolist() == NAMES[:3]
    np.testing.assert_allclose(fitted.transform(new.replace("*", "S6")), expected[1:2])


def test_convert_and_a_saved_summary(study, tmp_path):
    files, x, *_ = study
    hd.convert(files, tmp_path / "all.zarr")
    assert check(tmp_path / "all.zarr", x).samples.values.tolist() == NAMES
    hd.summarize(files, sample_dim="file").save(tmp_path / "summary.zarr")
    found = hd.pca(hd.load_summary(tmp_path / "summary.zarr"), 2).components_from(files)
    np.testing.assert_allclose(found.values.reshape(2, -1), components(x))


@pytest.mark.parametrize("suffix", [".nc", ".npy", ".zip"])
def test_more_files_than_may_be_open(tmp_path, suffix):
    data = field(n=40)
    files = written(tmp_path, data, suffix, range(40))
    gc.collect()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = max(int(path.name) for path in Path("/dev/fd").iterdir())
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + 20, limits[1]))
    try:
        summary = check(files, rows(data), sample_dim="file")
        assert hd.pca(summary, n_components=1).components.notnull().all()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_memory_and_openings_do_not_grow_with_the_files(tmp_path, monkeypatch):
    images = noise(200, 256, 256).astype("f4")
    files, opened, map_npy = written(tmp_path, images, ".npy", range(200)), [], arrays.map_npy
    hd.summarize(images[:, :2])  # compiles the kernels
    monkeypatch.setattr(arrays, "map_npy", lambda path: opened.append(path) or map_npy(path))
    tracemalloc.start()
    try:
        summary = hd.summarize(files, sample_dim="file", memory_limit="40 MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6 < images.nbytes
    assert len(opened) == 2 * 200  # each for its header, and for its values
    assert np.trace(summary.gram) == pytest.approx(200 * images.var(axis=0, dtype="f8").sum())
