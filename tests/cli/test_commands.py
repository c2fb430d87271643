import dataclasses
import errno
import inspect
import json
import logging
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.analyses import components, means
from hdcov_dask.analyses.covariance.findings import REPORT_METHODS
from hdcov_dask.cli import main
from hdcov_dask.core.options import TableOptions
from hdcov_dask.engine.summarize import summarize as real_summarize
from hdcov_dask.readers import open_matrix
from hdcov_dask.tools.simulate import simulated
from tests.commands import invoke, refusal, run, run_json

DATA = simulated(24, 600, spikes=[150], n_groups=2, shift=900, chunk_features=200).compute()


def store(data, path):
    data = data.to_dataset() if isinstance(data, xr.DataArray) else data
    data.to_zarr(path, zarr_format=2)
    return path


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return store(DATA, tmp_path_factory.mktemp("cli") / "data.zarr")


@pytest.fixture(scope="module")
def saved(source):
    path = source.with_name("summary.zarr")
    run("summarize", source, path, "--groups", "group")
    return path


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def statistics(found):
    return pytest.approx([test["statistic"] for test in found["tests"]], rel=1e-8)


def parameters(command):
    return {param.name: param for param in main.commands[command].params}


def test_help_imports_no_numerical_stack():
    code = """
import sys
from hdcov_dask.cli import main
for args in (["--help"], ["--version"], *([name, "--help"] for name in main.commands)):
    main(args, "hdcov", standalone_mode=False)
heavy = {"numpy", "scipy", "dask", "xarray", "zarr", "pandas", "numba", "matplotlib", "jinja2"}
sys.exit(", ".join(heavy & set(sys.modules)) or 0)
"""
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (shown.returncode, shown.stderr) == (0, "")
    assert shown.stdout.count("Usage: hdcov") == 11
    assert f"hdcov {metadata.version('hdcov-dask')}" in shown.stdout


def test_the_options_keep_up_with_the_library_and_the_manual():
    keywords = set(inspect.signature(hd.summarize).parameters)
    fields = {field.name for field in dataclasses.fields(TableOptions)}
    assert keywords - {"data", "structures", "table_options"} | fields <= set(parameters("report"))
    assert all(method in parameters("report")["methods"].help for method in REPORT_METHODS)
    assert hd.__version__ == metadata.version("hdcov-dask")
    assert tuple(parameters("pca")["method"].type.choices) == components.METHODS
    assert tuple(parameters("compare")["method"].type.choices) == means.METHODS
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    flags = {param.opts[0] for name in main.commands for param in parameters(name).values()}
    assert [flag for flag in flags if flag.startswith("--") and flag not in manual] == []


def test_report_prints_what_the_library_finds(source):
    expected = hd.report(DATA, groups="group", methods=["chen", "ecdm"], alpha=0.01, rng=5)
    args = ["report", source, "--groups=group", "--method=chen", "--method=ecdm", "--alpha=0.01"]
    found = run_json(*args, "--seed", 5)
    assert [test["statistic"] for test in found["tests"]] == statistics(expected.to_dict())
    assert found["tests"][-2]["pvalue"] == expected.mean_tests[0].result.pvalue
    assert (found["seed"], found["options"]["source"]) == (5, str(source))
    assert run(*args, "--seed", 5, "--html", "report.html") == f"{expected}\n"
    assert str(source) in Path("report.html").read_text("utf-8")


def test_a_saved_summary_stands_in_for_the_data(source, saved):
    direct, again = (run_json("report", path, "--groups", "group") for path in (source, saved))
    assert len(again["tests"]) == 5
    assert again["tests"] == direct["tests"]
    assert "--standardize, --workers would have no effect" in refusal(
        "report", saved, "--standardize", "--workers", 1
    )
    assert "not every SOURCE" in refusal("report", saved, source)
    assert "needs the data" in refusal("inspect", saved)


def test_several_sources_or_a_glob_split_the_features(source):
    for name, part in (("a", DATA[:, :250]), ("b", DATA[:, 250:])):
        run("summarize", store(part, f"chr_{name}.zarr"), f"sum_{name}.zarr")
    run("summarize", "sum_*.zarr", "both.zarr")
    whole = run_json("report", source)
    for sources in (["chr_a.zarr", "chr_b.zarr"], ["chr_*.zarr"], ["sum_*.zarr"], ["both.zarr"]):
        found = run_json("report", *sources)
        assert [test["statistic"] for test in found["tests"]] == statistics(whole)


def test_summarize_collects_the_terms_asked_for():
    data = DATA.assign_coords(gene=("feature", np.arange(600) // 50))
    store(data, "x.zarr")
    run("summarize", "x.zarr", "s.zarr", "--no-diagonal", "--intraclass", "--blocks", "gene")
    summary = hd.load_summary("s.zarr")
    for structure in (hd.Intraclass(), hd.Blocks("gene")):
        expected = hd.structure_test(data, structure).statistic
        assert hd.structure_test(summary, structure).statistic == pytest.approx(expected)
    assert list(run_json("report", "s.zarr")["left_out"]) == ["diagonal test (ecdm)"]


def test_reading_options_reach_the_pass():
    values = np.random.default_rng(0).normal(size=(3, 3, 4, 20))
    values[0, 1, 2, 3] = -999
    dims, weights = ("member", "time", "x"), np.linspace(1, 2, 20)
    variables = {name: (dims, part) for name, part in zip("uvw", values, strict=True)}
    store(xr.Dataset(variables, {"area": ("x", weights)}), "field.zarr")
    run(
        *("summarize", "field.zarr", "s.zarr", "--sample-dim=member", "--sample-dim=time"),
        *("--variable=u", "--variable=v", "--weights=area", "--standardize"),
        *("--missing-value=-999", "--nan-policy=omit", "--memory-limit=300MB", "--strict"),
    )
    x = np.hstack([part.reshape(12, 20) for part in values[:2]])
    x = np.delete((x - x.mean(axis=0)) / x.std(axis=0, ddof=1) * np.tile(weights, 2), 3, axis=1)
    np.testing.assert_allclose(hd.load_summary("s.zarr").gram, x @ x.T, atol=1e-9)


def test_inspect_takes_an_axis_number():
    np.save("x.npy", DATA.values.T)
    found = run_json("inspect", "x.npy", "--sample-dim", 1)
    assert (found["n_samples"], found["n_features"]) == (24, 600)
    assert "600" in run("inspect", "x.npy", "--sample-dim", -1)


def test_a_table_is_read_with_its_options_and_converted():
    table = DATA.to_pandas().astype(float).rename(columns="gene{}".format)
    table = table.assign(total=table.sum(axis=1), group=DATA.group.values)
    Path("x.csv").write_text("a title\n" + table.to_csv(sep="|", decimal=","), encoding="cp1251")
    flags = ["--delimiter=|", "--decimal=,", "--skip-rows=1", "--exclude=total", "--header"]
    run("convert", "x.csv", "x.zarr", *flags, "--encoding=cp1251", "--groups=group")
    expected = hd.report(DATA, groups="group", rng=0).to_dict()
    for args in (["x.csv", *flags], ["x.zarr"]):
        found = run_json("report", *args, "--groups=group")
        assert [test["statistic"] for test in found["tests"]] == statistics(expected)


def test_simulate_writes_what_was_asked():
    said = run(
        *("simulate", "x.zarr", "--samples=24", "--features=6e2", "--spike=150", "--groups=2"),
        *("--shift=900", "--chunk-features=200"),
    )
    assert said == "Wrote 24 samples x 600 features to x.zarr.\n"
    np.testing.assert_array_equal(xr.open_zarr("x.zarr")["data"], DATA)
    assert "whole number" in refusal("simulate", "y.zarr", "--samples=4.5", "--features=9")


def test_pca_writes_labelled_scores_and_maps(source, saved):
    expected = hd.pca(DATA, 3)
    found = run_json("pca", source, "--n-components=3", "--out=pc.csv", "--maps=maps.zarr")
    assert found["eigenvalues"] == pytest.approx(expected.eigenvalues.values)
    table = pd.read_csv("pc.csv")
    assert list(table) == ["sample", "group", "PC1", "PC2", "PC3"]
    assert list(table["sample"]) == list(DATA["sample"].values)
    np.testing.assert_allclose(table.iloc[:, 2:], expected.scores)

    assert "--data" in refusal("pca", saved, "--maps=again.zarr")
    run("pca", saved, "--n-components=3", "--out=pc.zarr", "--maps=again.zarr", "--data", source)
    stored = xr.open_zarr("pc.zarr")
    np.testing.assert_allclose(stored["scores"], expected.scores)
    np.testing.assert_allclose(stored["eigenvalues"], expected.eigenvalues)
    assert list(stored["group"].values) == list(DATA["group"].values)
    for path in ("maps.zarr", "again.zarr"):
        np.testing.assert_allclose(xr.open_zarr(path)["components"], expected.components, atol=1e-9)


def test_maps_from_a_summary_read_the_data_as_the_summary_did():
    data = DATA.assign_coords(area=("feature", np.linspace(1, 2, 600)))
    run("summarize", store(data, "x.zarr"), "s.zarr", "--standardize", "--weights=area")
    args = ["pca", "s.zarr", "--maps=maps.zarr", "--data=x.zarr", "--weights=area"]
    assert "--nan-policy would have no effect" in refusal(*args, "--nan-policy=mean")
    run(*args)
    expected = hd.pca(hd.summarize(data, standardize=True, weights="area")).components
    np.testing.assert_allclose(xr.open_zarr("maps.zarr")["components"], expected, atol=1e-9)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_pca_of_an_ensemble_keeps_its_dates_grid_and_mask(calendar):
    values = np.random.default_rng(0).normal(size=(2, 3, 4, 5, 6))
    values[..., 0, 0] = np.nan
    time = xr.date_range("2000-01-01", periods=4, calendar=calendar)
    dims, coords = ("member", "time", "lat", "lon"), {"time": time, "lat": np.arange(5.0)}
    store(xr.Dataset({"u": (dims, values[0]), "v": (dims, values[1])}, coords), "x.zarr")
    args = ["x.zarr", "--sample-dim=member", "--sample-dim=time", "--variable=u", "--variable=v"]
    run("pca", *args, "--out=pc.csv", "--maps=maps.zarr")
    run("pca", *args, "--out=pc.zarr")
    assert list(pd.read_csv("pc.csv")["time"].str[:10]) == list(time.strftime("%Y-%m-%d")) * 3
    assert list(xr.open_zarr("pc.zarr")["time"].values) == list(time.values) * 3
    maps = xr.open_zarr("maps.zarr")
    assert maps["u"].dims == maps["v"].dims == ("component", "lat", "lon")
    assert maps["v"].isnull().sum().compute() == maps["v"][:, 0, 0].isnull().sum().compute() == 2
    assert list(maps["lat"].values) == [0, 1, 2, 3, 4]


def test_compare_takes_labels_or_two_stores(saved):
    expected = hd.mean_test(DATA, "group", method="distance").statistic
    paths = [store(DATA[DATA.group == name], f"{name}.zarr") for name in ("g1", "g2")]
    for args in ([saved, "--groups=group"], paths):
        (test,) = run_json("compare", *args, "--method=distance")["tests"]
        assert test["statistic"] == pytest.approx(expected)
    assert test["groups"] == paths
    assert "needs --groups, or two" in refusal("compare", paths[0])
    assert "takes no --origin" in refusal("compare", *paths, "--origin=zero")


def test_compare_corrects_for_the_pairs_of_groups_in_a_file(source):
    labels = pd.Series(list("abc") * 8, DATA["sample"].values, name="batch")
    labels[::-1].rename_axis("sample").to_csv("labels.csv")
    assert "Holm" in run("compare", source, "--groups=labels.csv", "--out=pairs.csv")
    table = pd.read_csv("pairs.csv")
    assert list(table["group"] + table["against"]) == ["ab", "ac", "bc"]
    assert list(table["adjusted_pvalue"]) == pytest.approx(means.holm(table["pvalue"]))
    run("cluster", source, "--groups=labels.csv", "--out=clusters.zarr")
    assert list(xr.open_zarr("clusters.zarr")["group"].values) == list(labels)


def test_cluster_writes_labels_that_a_spreadsheet_will_not_run():
    names = ["=1+1", "+cmd", "-x", "@SUM(A1)", "\t=2", " =3", "-5", "a;=b", *"ijklmnopqrstuvwx"]
    extra = {"sample": names, "=col": ("sample", -np.ones(24)), "cluster": ("sample", names)}
    found = run_json("cluster", store(DATA.assign_coords(extra), "x.zarr"), "--out=labels.csv")
    table = pd.read_csv("labels.csv")
    assert found["samples"] == names
    assert list(table["sample"]) == [f"'{name}" for name in names[:6]] + names[6:]
    assert list(table["cluster_given"]) == list(table["sample"])
    assert list(table["'=col"]) == [-1] * 24
    assert '"a;=b"' in Path("labels.csv").read_text()
    assert list(table["cluster"]) == found["labels"] == list(pd.factorize(DATA.group.values)[0])


def test_plan_gives_the_librarys_number(source):
    expected = hd.plan_sphericity(DATA, spike_exponent=0.4, power=0.8)
    found = run_json("plan", source, "--spike-exponent=0.4", "--power=0.8")
    assert (found["n_total"], found["n_more"]) == (expected.n_total, expected.n_more)
    assert "exactly one" in refusal("plan", source)


def test_warnings_are_plain_lines_and_also_in_the_json():
    run("summarize", store(DATA.where(DATA.feature > 2, 0), "x.zarr"), "s.zarr")
    for args in (["report", "x.zarr"], ["report", "s.zarr"], ["pca", "s.zarr"]):
        result = invoke(*args, "--json")
        (doubt,) = json.loads(result.stdout)["warnings"]
        assert doubt.startswith("Features constant over the samples: 3.")
        assert result.stderr == f"Warning: {doubt}\n"


def test_what_the_library_logs_is_shown(source, monkeypatch):
    def summarize(data, **options):
        logging.getLogger("hdcov_dask").info("Continuing from %s.", options["checkpoint"])
        return real_summarize(data)

    monkeypatch.setattr("hdcov_dask.summarize", summarize)
    for _ in range(2):
        assert invoke("pca", source, "--checkpoint=partial").stderr == "Continuing from partial.\n"


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["report", "absent.zarr"], "absent.zarr"),
        (["report", "absent\n\x1b.zarr"], r"\x1b.zarr"),
        (["report"], "Missing argument"),
        (["report", "absent.zarr", "--method=best"], "Unknown method 'best'"),
        (["report", "absent.zarr", "--html=no/folder.html"], "does not exist"),
        (["report", "absent.zarr", "--workers=2", "--scheduler=file"], "only one"),
        (["report", "absent.zarr", "--scheduler=absent.json"], "neither an address"),
        (["report", "absent.zarr", "--storage-option=secret"], "give KEY=VALUE."),
        (["pca", "absent.zarr", "--out=scores.txt"], ".csv or .zarr"),
        (["pca", "absent.zarr", "--out=a.zarr", "--maps=a.zarr"], "also uses"),
        (["cluster", "absent.zarr", "--alpha=2"], "hdcov cluster --help"),
        (["--fast"], "No such option"),
    ],
)
def test_bad_input_is_one_line(args, message):
    assert message in refusal(*args)


@pytest.mark.parametrize(
    "args",
    [
        ["summarize", "x.zarr", "out.zarr"],
        ["convert", "x.zarr", "out.zarr"],
        ["cluster", "x.zarr", "--out", "out.zarr"],
        ["simulate", "--samples=4", "--features=9", "out.zarr"],
    ],
)
def test_output_is_replaced_only_when_asked(args):
    store(DATA, "x.zarr")
    store(xr.Dataset({"earlier": 1}), "out.zarr")
    assert "--overwrite" in refusal(*args)
    assert "earlier" in xr.open_zarr("out.zarr")
    run(*args, "--overwrite")
    assert "earlier" not in xr.open_zarr("out.zarr")


def test_the_data_is_never_overwritten():
    store(DATA, "x.zarr")
    for out in ("./x.zarr", "x.zarr/data"):
        assert "also uses" in refusal("summarize", "x.zarr", out, "--overwrite")


def test_a_full_disk_costs_neither_the_result_nor_the_earlier_file(saved, monkeypatch):
    def fill_the_disk(self, path, **options):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    Path("out.csv").write_text("earlier")
    result = invoke("cluster", saved, "--out=out.csv", "--overwrite")
    assert (result.exit_code, result.stderr) == (2, "Error: No space left on device.\n")
    assert result.stdout.startswith("2 clusters")
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


def test_credentials_reach_the_store_but_no_output(monkeypatch):
    received = {}

    def opened(data, options):
        received.update(data=data, storage_options=options.storage_options)
        return open_matrix(DATA, hd.ReadOptions())

    monkeypatch.setattr("hdcov_dask.analyses.collect.open_matrix", opened)
    url = "memory://me:hunter2@bucket/x.zarr?signature=hunter2"
    flags = ["--storage-option=secret=hunter2=", '--storage-option=config={"token": "hunter2"}']
    result = invoke("report", url, *flags, "--json", "--html=report.html")
    assert received["data"] == url
    assert received["storage_options"] == {"secret": "hunter2=", "config": {"token": "hunter2"}}
    for text in (result.output, Path("report.html").read_text("utf-8")):
        assert "memory://bucket/x.zarr" in text
        assert "hunter2" not in text
