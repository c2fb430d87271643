"""The figures of PCA, clusters and mean tests show the result's numbers, and labels as text."""

import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import hdcov_dask as hd
from tests import naive_spiked as naive

AWKWARD = ["$x$", "<b>", "_a", r"$\broken{$"]


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


@pytest.fixture
def data():
    coords = {
        "sample": [f"{AWKWARD[i % 4]} {i}" for i in range(16)],
        "kind": ("sample", AWKWARD * 4),
    }
    x = naive.draw(np.random.default_rng(0), 16, 60, [50, 20])
    return xr.DataArray(x, coords, ("sample", "gene"))


@pytest.fixture
def field(data):
    coords = {"lon": np.arange(10.0), "lat": ("lat", np.arange(6.0), {"units": AWKWARD[3]})}
    return xr.DataArray(data.values.reshape(16, 10, 6), coords, ("time", "lon", "lat"))


def svg(ax):
    """Render a figure. Text that was typeset as mathematics does not appear in it whole."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return file.getvalue().replace("&lt;", "<").replace("&gt;", ">")


def test_scores_by_group(data, ax):
    result = hd.pca(data, 2)
    assert result.plot(ax, groups="kind") is ax
    assert len(ax.collections) == 4
    assert_allclose(ax.collections[1].get_offsets(), result.scores[1::4])
    drawn = svg(ax)
    assert all(f">{label}</text>" in drawn for label in AWKWARD)


def test_a_single_score_and_many_small_groups(data, ax):
    result = hd.pca(data, 1)
    result.plot(ax, groups=np.arange(16))
    assert_allclose(ax.collections[5].get_offsets(), [[5, result.scores[5, 0]]])
    assert ax.get_legend().get_texts()[-1].get_text() == "and 3 more"


def test_scree(data, ax):
    conventional, reduced = hd.pca(data, method="cross_data_matrix").plot_scree(ax).lines
    assert_allclose(conventional.get_ydata(), naive.eigenpairs(data.values)[0][:15])
    assert_allclose(reduced.get_ydata(), naive.noise_reduction(data.values, 14)[0])


def test_a_gridded_component_is_a_map_with_latitude_upright(field, ax):
    result = hd.pca(field, 2)
    (mesh,) = result.plot_component(2, ax).collections
    assert_allclose(mesh.get_array(), result.components.sel(component=2).T)
    assert mesh.norm(0) == 0.5
    assert f">lat [{AWKWARD[3]}]</text>" in svg(ax)


def test_a_component_of_one_variable_is_a_line(field, data, ax):
    both = xr.Dataset({"sst": field, "wind": (("time", "station"), 2 * data.values)})
    result = hd.pca(hd.summarize(both, variable=["sst", "wind"]), 2)
    (line,) = result.plot_component(1, ax, variable="wind").lines
    assert_allclose(line.get_ydata(), result.components["wind"][0])
    with pytest.raises(hd.InputError, match="'sst', 'wind'"):
        result.plot_component(1, ax)


def test_components_that_cannot_be_drawn(field, ax):
    with pytest.raises(hd.InputError, match="only 2"):
        hd.pca(field, 2).plot_component(3, ax)
    with pytest.raises(hd.InputError, match="features have 3"):
        hd.pca(field.values.reshape(16, 3, 4, 5), 2).plot_component(1, ax)


def test_similarity_is_in_cluster_order(data, ax):
    result = hd.cluster(data, 3, rng=0)
    (image,) = result.plot(ax).images
    centred = (data - data.mean("sample")).values[result.order]
    unit, apart = centred / np.linalg.norm(centred, axis=1, keepdims=True), ~np.eye(16, dtype=bool)
    assert_allclose(image.get_array()[apart], (unit @ unit.T)[apart])
    assert sorted(box.get_width() for box in ax.patches) == sorted(result.sizes)
    names = data["sample"].values[result.order]
    assert_array_equal([label.get_text() for label in ax.get_yticklabels()], names)
    drawn = svg(ax)
    assert all(f">{name}</text>" in drawn for name in names)


def test_the_similarity_of_many_samples_is_averaged(ax):
    x = naive.draw(np.random.default_rng(0), 400, 500)
    (image,) = hd.cluster(x, 1).plot(ax).images
    centred = x - x.mean(axis=0)
    unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    assert_allclose(image.get_array()[0, :2], [unit[0] @ unit[1], np.mean(unit[:2] @ unit[2:4].T)])
    assert ax.get_xlim() == (-0.5, 399.5)


@pytest.mark.parametrize("options", [{"n_spikes": 0}, {"n_spikes": 2}, {"method": "distance"}])
def test_the_null_marks_the_observed_statistic(data, ax, options):
    result = hd.mean_test(data, AWKWARD[::3] * 8, n_resamples=499, rng=0, **options)
    marks = [line for line in result.plot(ax).lines if line.get_label().startswith("observed")]
    assert len(marks) == (2 if options.get("n_spikes") else 1)
    assert result.statistic in [mark.get_xdata()[0] for mark in marks]
    assert f">{AWKWARD[0]} against {AWKWARD[3]}" in svg(ax)


def test_a_far_statistic_does_not_squeeze_the_null(data, ax):
    labels = np.arange(16) % 2
    hd.mean_test(data + 50 * labels[:, None], labels, method="distance").plot(ax)
    assert ax.get_xlim()[1] < 20
    assert "off the scale" in svg(ax)


def test_a_new_figure_without_axes(data):
    pyplot.switch_backend("agg")
    figure = hd.pca(data).plot().figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
