"""NIfTI images, against what nibabel reads from them."""

import gc
import gzip
import sys
from collections import Counter

import nibabel
import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.readers import nifti
from tests.commands import run
from tests.inputs import N, check, noise, refused

SHAPE = (5, 6, 7)
AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2.5, -72], [0, 0, 0, 1]])
OBLIQUE = AFFINE + np.pad(noise(3, 3) / 8, (0, 1)).astype("f4")
SERIES = noise(*SHAPE, N)
INSIDE = noise(*SHAPE, seed=1) > 0
both_suffixes = pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])


def saved(path, values, affine=AFFINE, dtype=None, kind=nibabel.Nifti1Image, order="<"):
    image = kind(values, affine, kind.header_class(endianness=order), dtype=dtype or values.dtype)
    image.set_sform(affine, "mni")
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)
    return path


def subjects(folder, suffix=".nii.gz", series=SERIES, **options):
    for at in range(series.shape[3]):
        saved(folder / f"sub-{at}{suffix}", series[..., at], **options)
    return folder / f"sub-*{suffix}"


def as_rows(series):
    return series.reshape(-1, series.shape[-1]).T


@both_suffixes
@pytest.mark.parametrize(
    "options",
    [{}, {"dtype": "i2"}, {"dtype": "f4", "order": ">"}, {"kind": nibabel.Nifti2Image}],
    ids=["plain", "scaled", "big-endian", "version 2"],
)
def test_a_series_and_a_file_for_each_subject(tmp_path, suffix, options):
    path = saved(tmp_path / f"all{suffix}", SERIES, **options)
    check(path, as_rows(nibabel.load(path).get_fdata()))
    files = subjects(tmp_path, suffix, **options)
    images = [nibabel.load(tmp_path / f"sub-{at}{suffix}").get_fdata() for at in range(N)]
    summary = check(files, np.reshape(images, (N, -1)))
    assert summary.samples.values.tolist() == [f"sub-{at}" for at in range(N)]


def test_other_shapes(tmp_path):
    saved(tmp_path / "five.nii", SERIES[:, :, :, None])
    check(tmp_path / "five.nii", as_rows(SERIES))
    check(subjects(tmp_path, series=SERIES[:, :, :1]), as_rows(SERIES[:, :, :1]))
    refused("At least 4 samples", tmp_path / "sub-0.nii.gz")
    refused("neither a volume nor", saved(tmp_path / "vectors.nii", noise(*SHAPE, 4, 3)))
    refused("complex", saved(tmp_path / "complex.nii", SERIES.astype("c8")))


@pytest.mark.parametrize("affine", [AFFINE, OBLIQUE], ids=["upright", "oblique"])
def test_several_series(tmp_path, affine):
    runs = [SERIES, noise(*SHAPE, N, seed=2)]
    paths = [saved(tmp_path / f"run{at}.nii.gz", own, affine) for at, own in enumerate(runs)]
    refused(r"sample_dim=\['file', 'volume'\]", paths)
    check(paths, np.vstack([*map(as_rows, runs)]), sample_dim=["file", "volume"])
    check(paths, np.hstack([*map(as_rows, runs)]), sample_dim="volume")
    saved(paths[1], runs[1], affine * [1, -1, 1, 1])
    refused("affines differ", paths)


def test_a_mask_image(tmp_path):
    files, mask = subjects(tmp_path), saved(tmp_path / "mask.nii.gz", INSIDE.astype("u1"))
    for given in (mask, INSIDE):
        check(files, SERIES[INSIDE].T, mask=given)
    saved(mask, INSIDE[:, 1:].astype("u1"))
    refused("dimensions", files, mask=mask)
    saved(mask, INSIDE.astype("u1"), OBLIQUE)
    refused("affines of the data and the mask differ", files, mask=mask)


def test_affines_must_agree_beyond_rounding(tmp_path):
    files, shift = subjects(tmp_path), np.eye(4, k=3)
    saved(tmp_path / "sub-3.nii.gz", SERIES[..., 3], AFFINE + 1e-4 * shift)
    fitted = hd.pca(check(files, as_rows(SERIES)), n_components=2)
    odd = saved(tmp_path / "sub-3.nii.gz", SERIES[..., 3], AFFINE + shift)
    refused("sub-0.nii.gz and .*sub-3.nii.gz .* affines differ", files)
    with pytest.raises(hd.InputError, match="affines differ"):
        fitted.transform(odd)
    expected = hd.pca(as_rows(SERIES), n_components=2).transform(as_rows(SERIES)[:1])
    np.testing.assert_allclose(fitted.transform(tmp_path / "sub-0.nii.gz"), expected)


@both_suffixes
@pytest.mark.parametrize("affine", [AFFINE, OBLIQUE], ids=["upright", "oblique"])
def test_components_are_written_back(tmp_path, suffix, affine):
    files = subjects(tmp_path, affine=affine)
    mask = saved(tmp_path / "mask.nii", INSIDE.astype("u1"), affine)
    hd.convert(files, tmp_path / "all.zarr")
    expected = hd.pca(SERIES[INSIDE].T, n_components=2).components.to_numpy()
    for data in (files, tmp_path / "all.zarr"):
        found = hd.pca(hd.summarize(data, mask=mask), n_components=2)
        found.save_components(out := tmp_path / f"maps{suffix}", overwrite=True)
        image = nibabel.load(out)
        np.testing.assert_allclose(image.affine, affine, rtol=1e-7)
        assert (image.header["sform_code"], image.header.get_xyzt_units()[0]) == (4, "mm")
        np.testing.assert_allclose(image.get_fdata()[INSIDE].T, expected)
        assert np.isnan(image.get_fdata()[~INSIDE]).all()


def test_effects_are_written_back_by_the_command(tmp_path):
    series, sheet, out = SERIES.copy(), tmp_path / "sheet.csv", tmp_path / "effects.nii.gz"
    series[1, 2, 3, 4:] += 50
    files = subjects(tmp_path, series=series)
    sheet.write_text("id,arm\n" + "".join(f"sub-{at},{'ab'[at // 4]}\n" for at in range(N)))
    run("anova", files, "--design", sheet, "--formula", "arm", "--effects", out)
    estimate, statistic, pvalue = np.moveaxis(nibabel.load(out).get_fdata(), 3, 0)
    np.testing.assert_allclose(estimate, series[..., 4:].mean(3) - series[..., :4].mean(3))
    assert statistic[1, 2, 3] == statistic.max()
    assert pvalue[1, 2, 3] == pvalue.min() > 0
    best = hd.anova(files, "arm", design=sheet, rng=0).top("arm").reset_index()
    assert best.loc[0, [*"ijkxyz"]].tolist() == [1, 2, 3, 88, -122, -64.5]


def test_other_data_is_not_written_as_an_image(tmp_path):
    found = hd.pca(np.moveaxis(SERIES, 3, 0), n_components=2)
    with pytest.raises(hd.InputError, match=r"ends in \.zarr"):
        found.save_components(tmp_path / "maps.nii")
    assert not [*tmp_path.iterdir()]


@pytest.fixture
def unpacked(monkeypatch):
    """Count how often the voxels of each file are decompressed."""
    counts, unpacking = Counter(), nifti._unpacking
    monkeypatch.setattr(nifti, "_unpacking", lambda p: counts.update([p]) or unpacking(p))
    return counts


@pytest.mark.parametrize("limit", ["1 GB", "30 MB"])
def test_each_subject_is_decompressed_once(tmp_path, unpacked, limit):
    series = np.random.default_rng(0).integers(-2, 3, (64, 64, 32, 24)).astype("f8")
    files = subjects(tmp_path, series=series)
    assert bool(hd.inspect(files, memory_limit=limit).staged_bytes) == (limit == "30 MB")
    check(files, as_rows(series), memory_limit=limit)
    assert [*unpacked.values()] == [1] * 24


def test_a_long_series_is_decompressed_once(tmp_path, unpacked, monkeypatch):
    monkeypatch.setattr(nifti, "LARGEST_STREAM", 1000)
    monkeypatch.setattr(nifti.tempfile, "tempdir", str(tmp_path))
    path = saved(tmp_path / "all.nii.gz", SERIES)
    maps = hd.pca(check(path, as_rows(SERIES)), n_components=2).components
    gc.collect()
    np.testing.assert_allclose(maps.values.reshape(2, -1), hd.pca(as_rows(SERIES), 2).components)
    assert [*unpacked.values()] == [1]
    del maps
    gc.collect()
    assert [*tmp_path.iterdir()] == [path]


@both_suffixes
@pytest.mark.parametrize("kept", [0, 100, -200, -3])
def test_a_cut_file_is_named(tmp_path, suffix, kept):
    files, series = subjects(tmp_path, suffix), saved(tmp_path / f"all{suffix}", SERIES)
    for data, path in [(files, tmp_path / f"sub-5{suffix}"), (series, series)]:
        path.write_bytes(path.read_bytes()[:kept])
        refused(f"{path.name}.*(cut short|complete)", data)


def test_a_file_that_was_cut_and_then_compressed(tmp_path):
    content = saved(tmp_path / "all.nii", SERIES).read_bytes()
    (tmp_path / "all.nii.gz").write_bytes(gzip.compress(content[:-8]))
    refused("all.nii.gz is cut short", tmp_path / "all.nii.gz")


def test_the_extra_is_named(tmp_path, monkeypatch):
    path = saved(tmp_path / "all.nii", SERIES)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    refused("'nifti' extra", path)
