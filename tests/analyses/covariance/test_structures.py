"""Structure tests against equations (7) and (14) of Ishii et al., with p x p matrices."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import hdcov_dask as hd
from hdcov_dask.core.design import Design
from hdcov_dask.maths.calibration import ecdm_law, known_null
from hdcov_dask.maths.nulls import draw_grams
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import ecdm_known
from hdcov_dask.tools.inspect import inspect
from tests import naive
from tests.strategies import data_sets

pytestmark = pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")


def naive_scales(x, projectors, labels=None):
    pairs = [*naive.ecdm_pairs(x, labels)]
    ranks = np.array([round(np.trace(a)) for a in projectors])
    scales = [np.mean([(y1 @ a @ y1) * (y2 @ a @ y2) for y1, y2 in pairs]) for a in projectors]
    scales = scales / ranks
    delta = naive.ecdm_trace_of_square(x, labels) - scales.sum()
    spread = np.sqrt(scales.sum() ** 2 - np.sum(scales[ranks == 1] ** 2))
    return (naive.degrees_of_freedom(x, labels) + 1) * delta / (2 * spread)


def naive_known(x, sigma, labels=None):
    terms = [
        np.sum((np.outer(y1, y1) - sigma) * (np.outer(y2, y2) - sigma))
        for y1, y2 in naive.ecdm_pairs(x, labels)
    ]
    return (naive.degrees_of_freedom(x, labels) + 1) * np.mean(terms) / (2 * np.sum(sigma**2))


def block_projectors(blocks):
    return [np.diag(blocks == block).astype(float) for block in np.unique(blocks)]


def subspace_projectors(bases):
    projectors = [basis @ np.linalg.pinv(basis) for basis in bases]
    return [*projectors, np.eye(len(bases[0])) - sum(projectors)]


def statistic(data, structure, groups=None):
    return pytest.approx(hd.structure_test(data, structure, groups=groups).statistic, 1e-7, 1e-7)


def noise(n, p, seed=0):
    return np.random.default_rng(seed).normal(size=(n, p)) * np.linspace(1, 2, p)


@given(data_sets(), st.data())
def test_blocks(case, data):
    x, chunks, labels = case
    p, n_blocks = x.shape[1], data.draw(st.integers(1, x.shape[1]))
    blocks = np.random.default_rng(n_blocks).integers(n_blocks, size=p)
    blocks = np.sort(blocks) if data.draw(st.booleans()) else blocks
    expected = naive_scales(x.astype(float) - x[0], block_projectors(blocks), labels)
    assert expected == statistic(da.from_array(x, chunks), hd.Blocks(blocks), labels)


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_small_and_large_blocks_across_panels_slabs_and_batches(order):
    sizes = [1, 1, 2, 3, 7, 8, 9, 17, 300, 40, 1, 5, 6, 900] * 2
    blocks = np.repeat(range(len(sizes)), sizes)
    if order == "shuffled":
        blocks = np.random.default_rng(0).permutation(blocks)
    x, labels = noise(8, len(blocks)), ["a", "b"] * 4
    pairs = [*naive.ecdm_pairs(x, labels)]
    means = np.mean([np.bincount(blocks, a**2) * np.bincount(blocks, b**2) for a, b in pairs], 0)
    expected = np.sum(means / sizes), np.sum(means[np.equal(sizes, 1)] ** 2)
    for width in (3, 1000):
        structure = hd.Blocks(blocks)
        summary = hd.summarize(da.from_array(x, (8, width)), groups=labels, structures=[structure])
        np.testing.assert_allclose(summary._terms[structure.key].sums, expected, 1e-11)


def test_many_small_blocks_need_no_gram_matrix_each():
    lazy = da.zeros((200, 100_000), chunks=(200, 2000), dtype="f4")
    blocks = hd.Blocks(np.arange(100_000) // 5)
    assert inspect(lazy, structures=[blocks]).peak_memory < 20_000 * 200**2 * 8 / 20


def test_scattered_blocks_that_exceed_the_limit_are_refused():
    lazy = da.zeros((200, 100_000), chunks=(200, 1000), dtype="f4")
    blocks = hd.Blocks(np.arange(100_000) % 20_000)
    with pytest.raises(hd.InputError, match="sort the features by block"):
        hd.summarize(lazy, structures=[blocks], memory_limit="100 MB")


def test_blocks_by_a_coordinate_of_a_masked_grid():
    x = noise(9, 30)
    x[:, [0, 1, 2, 3, 4, 5, 6, 7, 8, 20]] = np.nan  # all of one block, and all but one of another
    coords = {"zone": ("lat", ["n", "e", "s", "s", "w", "s"])}
    field = xr.DataArray(x.reshape(9, 6, 5), coords, ("time", "lat", "lon")).chunk(lon=2)
    kept, blocks = ~np.isnan(x[0]), np.repeat(coords["zone"][1], 5)
    expected = naive_scales(x[:, kept], block_projectors(blocks[kept]))
    for labels in ("zone", field.zone, blocks, list(blocks)):
        assert expected == statistic(field, hd.Blocks(labels))


@given(data_sets())
def test_intraclass_and_subspaces(case):
    x, chunks, labels = case
    lazy, exact, p = da.from_array(x, chunks), x.astype(float) - x[0], x.shape[1]
    expected = naive_scales(exact, subspace_projectors([np.ones((p, 1))]), labels)
    assert expected == statistic(lazy, hd.Intraclass(), labels)

    frame = np.linalg.qr(noise(p, min(p - 1, 4)))[0] * 3
    bases = [frame[:, :1], frame[:, 1:]]
    expected = naive_scales(exact, subspace_projectors(bases), labels)
    assert expected == statistic(lazy, hd.Subspaces([frame[:, 0], frame[:, 1:]]), labels)


def test_bases_may_be_chunked_on_a_grid_or_span_everything():
    x, frame = noise(10, 12), np.linalg.qr(noise(12, 12, seed=1))[0]
    expected = naive_scales(x, subspace_projectors([frame[:, :3]]))
    assert expected == statistic(x, hd.Subspaces([da.from_array(frame[:, :3], (5, 2))]))
    assert expected == statistic(x, hd.Subspaces([frame[:, :3], frame[:, 3:]]))
    field = xr.DataArray(x.reshape(10, 3, 4), dims=("time", "lat", "lon"))
    modes = xr.DataArray(frame[:, :3].reshape(3, 4, 3), dims=("lat", "lon", "mode"))
    assert expected == statistic(field, hd.Subspaces([modes.transpose("mode", "lon", "lat")]))


@pytest.mark.parametrize("name", ["colon", "leukemia"])
def test_intraclass_on_reference_data(name, expression, expected, tmp_path):
    expression[name].to_zarr(tmp_path / "x.zarr", zarr_format=2)
    for case, groups in (("one_sample", None), ("pooled_by_group", "group")):
        result = hd.structure_test(tmp_path / "x.zarr", hd.Intraclass(), groups=groups)
        assert result.statistic == pytest.approx(expected[name][case]["intraclass"]["ecdm"], 1e-8)


@given(data_sets())
def test_known_scalar_and_variances(case):
    x, chunks, labels = case
    lazy, exact, p = da.from_array(x, chunks), x.astype(float) - x[0], x.shape[1]
    assert naive_known(exact, 2.5 * np.eye(p), labels) == statistic(lazy, hd.Known(2.5), labels)
    variances = np.linspace(0, 3, p)
    expected = naive_known(exact, np.diag(variances), labels)
    assert expected == statistic(lazy, hd.Known(variances), labels)


@pytest.mark.parametrize("form", ["dense", "sparse", "dask", "zarr", "labelled"])
def test_known_matrix_in_tiles(form):
    x, labels = noise(9, 300), list("aabbaabba")
    x[:, 17] = np.nan
    sigma = linalg.toeplitz(np.r_[2, 0.7, 0.2, np.zeros(296), 0.1])
    given = {
        "dense": sigma,
        "sparse": sparse.coo_matrix(sigma),
        "dask": da.from_array(sigma, (70, 110)),
        "zarr": zarr.create_array({}, data=sigma, chunks=(64, 64)),
        "labelled": xr.DataArray(sigma, dims=("feature", "other")),
    }[form]
    known, field = hd.Known(given), da.from_array(x.reshape(9, 15, 20), (9, 4, 7))
    summary = hd.summarize(field, structures=[known], memory_limit="1 MB")
    kept = np.arange(300) != 17
    expected = naive_known(x[:, kept], sigma[np.ix_(kept, kept)], labels)
    assert expected == statistic(summary, known, labels)


def structures():
    return {
        "diagonal": hd.Diagonal(),
        "intraclass": hd.Intraclass(),
        "blocks": hd.Blocks([f"block {at % 4}" for at in range(40)]),
        "subspaces": hd.Subspaces([np.eye(40)[:, :2]]),
        "variances": hd.Known(np.linspace(1, 4, 40)),
        "matrix": hd.Known(np.eye(40) + 0.1),
    }


def test_terms_survive_saving(tmp_path):
    x = noise(12, 40)
    hd.summarize(x, structures=[*structures().values()]).save(tmp_path / "s.zarr")
    for structure in structures().values():
        assert hd.structure_test(tmp_path / "s.zarr", structure) == hd.structure_test(x, structure)


def test_select_and_add_carry_what_they_can_and_say_what_they_lost():
    x, rows, each = noise(12, 80), [9, 1, 2, 7, 4, 11], structures()
    left, right = (hd.summarize(part, structures=[*each.values()]) for part in np.hsplit(x, 2))
    for name, structure in each.items():
        if name in ("diagonal", "blocks"):
            with pytest.raises(
                hd.InputError, match=r"lost in `select`.*hd\.summarize\(data, struc"
            ):
                hd.structure_test(left.select(rows), structure)
        else:
            direct = hd.structure_test(x[rows, :40], structure).statistic
            assert direct == statistic(left.select(rows), structure)
        if name in ("diagonal", "intraclass"):
            assert hd.structure_test(x, structure).statistic == statistic(left + right, structure)
        else:
            with pytest.raises(hd.InputError, match=r"lost in `\+`"):
                hd.structure_test(left + right, structure)


def test_summary_of_another_structure_or_grouping_is_not_used():
    summary = hd.summarize(noise(12, 40), structures=[hd.Blocks(np.arange(40) // 4)])
    with pytest.raises(hd.InputError, match=r"structures=\[hd.Blocks\(labels\)\]"):
        hd.structure_test(summary, hd.Blocks(np.arange(40) // 5))
    with pytest.raises(hd.InputError, match="other groups"):
        hd.structure_test(summary, hd.Blocks(np.arange(40) // 4), groups=[0, 1] * 6)


@pytest.mark.parametrize("name", ["intraclass", "blocks", "subspaces", "known"])
def test_true_structures_are_rejected_at_about_the_level(name):
    n, p, rng = 6, 300, np.random.default_rng(0)
    frame, scales = np.linalg.qr(noise(p, 30))[0], np.repeat([1.0, 1.5, 0.7], p // 3)
    structure, root = {
        "intraclass": (hd.Intraclass(), np.eye(p) + 2 / p),
        "blocks": (hd.Blocks(scales), np.diag(scales)),
        "subspaces": (hd.Subspaces([frame]), np.eye(p) + 0.5 * frame @ frame.T),
        "known": (hd.Known(scales**2), np.diag(scales)),
    }[name]
    draws = (rng.normal(size=(n, p)) @ root for _ in range(400))
    size = np.mean([hd.structure_test(x, structure).pvalue <= 0.05 for x in draws])
    assert 0.017 <= size <= 0.083  # three standard errors; the normal limit gives 15%


def test_a_known_spike_is_not_rejected_too_often():
    rng, design, p, spike = np.random.default_rng(0), Design.one_group(30), 1000, 300
    along, rest = (draw_grams(rng, 2000, 30, size) for size in (1, p - 1))
    scatter, weighted = (Scatter(spike**k * along + rest, design, p) for k in (1, 2))
    square = spike**2 + p - 1
    found = ecdm_known(scatter, weighted.pair_means.norm_sum, square)
    assert np.mean(found.value > 1.645) > 0.09
    assert (
        0.035
        < np.mean(known_null(ecdm_law, scatter, weighted, square).above(found.excess) <= 0.05)
        < 0.07
    )


@pytest.mark.parametrize("name", structures())
def test_the_calibration_moves_only_the_pvalue(name):
    summary = hd.summarize(noise(8, 40), structures=[structure := structures()[name]])
    default = hd.structure_test(summary, structure)
    published = hd.structure_test(summary, structure, calibration="asymptotic")
    assert (default.calibration, published.calibration) == ("chi_square", "asymptotic")
    assert default.statistic == published.statistic
    assert published.pvalue == pytest.approx(stats.norm.sf(published.statistic))
    assert default.pvalue != pytest.approx(published.pvalue)


ASYMMETRIC = np.eye(40) + np.eye(40, k=39)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hd.Known(np.eye(39)), "must be 40 x 40"),
        (lambda: hd.Known(np.ones((40, 3))), "must be square"),
        (lambda: hd.Known(ASYMMETRIC), "not symmetric"),
        (lambda: hd.Known(sparse.csr_array(ASYMMETRIC)), "not symmetric"),
        (lambda: hd.Known(da.from_array(ASYMMETRIC, 10)), "not symmetric"),
        (lambda: hd.Known(np.eye(40) * np.nan), "NaN or infinity"),
        (lambda: hd.Known(-np.eye(40)), "negative variance"),
        (lambda: hd.Known(np.zeros((40, 40))), "must not be zero"),
        (lambda: hd.Known(0), "strictly between"),
        (lambda: hd.Known("identity"), "real numbers"),
        (lambda: hd.Known(np.ones(41)), "40 features"),
        (lambda: hd.Known(np.ones(1)), "40 features"),
        (lambda: hd.Known(np.linspace(-1, 1, 40)), "variance at feature=0 is negative"),
        (lambda: hd.Blocks(range(39)), "40 features"),
        (lambda: hd.Blocks([1]), "40 features"),
        (lambda: hd.Blocks(["a"] * 39 + [np.nan]), "number 39 is missing"),
        (lambda: hd.Blocks("chromosome"), "Cannot find 'chromosome'"),
        (lambda: hd.Subspaces([np.ones(40), np.arange(40)]), "not orthogonal"),
        (lambda: hd.Subspaces([da.ones(40), da.arange(40)]), "not orthogonal"),
        (lambda: hd.Subspaces([np.zeros(40)]), "zero"),
        (lambda: hd.Subspaces([np.ones(39)]), "40 features"),
        (lambda: hd.Subspaces([np.eye(40)[:2]]), "one row a feature"),
        (lambda: hd.Subspaces([]), "list of bases"),
        (lambda: hd.Diagonal, r"hd\.Diagonal\(\)"),
        (lambda: "diagonal", r"hd\.Diagonal\(\)"),
    ],
)
def test_bad_structure(make, message):
    with pytest.raises(hd.InputError, match=message):
        hd.structure_test(noise(8, 40), make())


def test_standardized_features_are_refused_but_for_the_diagonal():
    summary = hd.summarize(noise(8, 40), standardize=True, structures=[*structures().values()])
    with pytest.raises(hd.InputError, match="standardized"):
        hd.structure_test(summary, hd.Intraclass())
    assert hd.structure_test(summary, hd.Diagonal()).hypothesis == "diagonal"
