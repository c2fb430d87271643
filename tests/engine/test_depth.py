"""Normalizing counts, and the warning that recommends it."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import hdcov_dask as hd
from tests.inputs import check, refused, saved

FORMULAS = {
    "log": lambda x: np.log2(x + 1),
    "log_cpm": lambda x: np.log2(1e6 * x / x.sum(axis=1, keepdims=True) + 1),
    "clr": lambda x: np.log(x + 1) - np.log(x + 1).mean(axis=1, keepdims=True),
}
each_kind = pytest.mark.parametrize("kind", FORMULAS)


def counts(depths, p=300, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(
        np.outer(depths, 3 + rng.lognormal(1, 1.5, p)) * rng.gamma(9, 1 / 9, (len(depths), p))
    )


COUNTS = counts([1, 9, 3, 0.3, 5, 2, 7, 4])


@each_kind
def test_every_form_equals_the_formula(kind, tmp_path):
    store = saved(xr.DataArray(COUNTS.astype("u2"), name="n").chunk(dim_0=1), tmp_path / "a.zarr")
    forms = [COUNTS.astype("f4"), sparse.csr_array(COUNTS), da.from_array(COUNTS, (3, 70)), store]
    for form in (*forms, np.hsplit(COUNTS, [100])):
        assert check(form, FORMULAS[kind](COUNTS), normalize=kind).audit.normalized == kind
    groups = {"a": COUNTS[:4], "b": COUNTS[4:]}
    check(groups, FORMULAS[kind](COUNTS), normalize=kind, groups="group")


@each_kind
def test_the_totals_are_of_what_is_kept_and_before_any_scaling(kind):
    x, keep, weights = COUNTS.astype(float), np.arange(300) > 9, np.linspace(1, 2, 300)
    x[1, 3], x[2, 299] = -5, np.nan
    clean = FORMULAS[kind](x[1:, 10:299])
    expected = clean / clean.std(axis=0, ddof=1) * weights[10:299]
    options = {"mask": keep, "weights": weights, "nan_policy": "omit", "drop_samples": 0}
    check(x, expected, normalize=kind, standardize=True, **options)


@each_kind
def test_second_passes_normalize_alike(kind, tmp_path):
    new, formula = counts([2, 20], seed=1), FORMULAS[kind]
    summary, plain = hd.summarize(COUNTS, normalize=kind), hd.pca(formula(COUNTS), 2)
    summary.save(tmp_path / "summary")
    ours, loaded = hd.pca(summary, 2), hd.pca(tmp_path / "summary", 2)
    for maps in (ours.components, loaded.components_from(COUNTS)):
        np.testing.assert_allclose(maps, plain.components, atol=1e-10)
    for scores in (ours.transform(new), loaded.transform(new, data=COUNTS)):
        np.testing.assert_allclose(scores, plain.transform(formula(new)))


@each_kind
def test_negative_values_are_refused_and_the_advice_works(kind):
    x = COUNTS.astype(float)
    x[5, 7] = -0.5
    refused(r"Sample 5 is negative .* at feature=7.*missing_value", x, normalize=kind)
    expected = FORMULAS[kind](np.delete(x, 7, axis=1))
    check(x, expected, normalize=kind, missing_value=-0.5, nan_policy="omit")


def test_an_empty_sample_is_named():
    x = COUNTS * (np.arange(8) != 3)[:, None]
    refused(r"no counts.*drop_samples=\[3\]", x, normalize="log_cpm")
    check(x, FORMULAS["log_cpm"](np.delete(x, 3, axis=0)), normalize="log_cpm", drop_samples=[3])


def test_a_checkpoint_is_for_one_normalization(tmp_path):
    for _ in range(2):
        check(COUNTS, FORMULAS["clr"](COUNTS), normalize="clr", checkpoint=tmp_path)
    for kind in (None, "log", "log_cpm"):
        refused("other data or options", COUNTS, normalize=kind, checkpoint=tmp_path)


@pytest.mark.parametrize("options", [{}, {"standardize": True}], ids=str)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, da.from_array])
def test_raw_counts_of_unequal_depth_warn(form, options):
    with pytest.warns(hd.AssumptionWarning, match='sequencing depth.*normalize="log_cpm"'):
        audit = hd.summarize(form(COUNTS), **options).audit
    totals = COUNTS.sum(axis=1)
    assert audit.depth_ratio == pytest.approx(totals.max() / totals.min())


def test_other_data_does_not_warn():
    rng, depths = np.random.default_rng(0), np.array([1, 9, 3, 2, 5, 2, 7, 4])[:, None]
    genotypes = rng.binomial(2, 0.25 + depths / 14 - 0.07, (8, 300))
    rain = rng.gamma(2, depths, (8, 300))
    for x in (counts(rng.uniform(1, 1.3, 8)), genotypes[:, genotypes.std(0) > 0], rain, COUNTS - 5):
        assert hd.summarize(x).audit.depth_ratio is None
