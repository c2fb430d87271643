import json
import re
import warnings

import dask.array as da
import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.analyses.results import Figure, Result, Table
from hdcov_dask.core.secrets import without_credentials
from hdcov_dask.reporting import ANALYSES
from hdcov_dask.tools.simulate import simulated


@pytest.fixture(scope="module")
def noise():
    return simulated(30, 800).to_numpy()


@pytest.fixture(scope="module")
def planted():
    return simulated(48, 1500, spikes=[300], n_groups=2, shift=2500).compute()


def prose(report):
    return " ".join(str(report).split())


def test_every_number_is_that_of_the_analysis_run_alone(planted):
    found = hd.report(planted, groups="group", rng=7).to_dict()
    alone = [
        test(planted, groups="group")
        for test in (hd.identity_test, hd.sphericity_test, hd.diagonal_test)
    ]
    alone += [test(planted, "group", rng=7) for test in (hd.mean_test, hd.covariance_test)]
    assert [test["hypothesis"] for test in found["tests"]] == [test.hypothesis for test in alone]
    for test, expected in zip(found["tests"], alone, strict=True):
        assert test["method"] == expected.method
        assert test["statistic"] == pytest.approx(expected.statistic, rel=1e-9)
        assert test["pvalue"] == pytest.approx(expected.pvalue, rel=1e-6)
    assert found["pca"]["eigenvalues"] == pytest.approx(hd.pca(planted).eigenvalues.values)
    assert found["clusters"]["labels"] == hd.cluster(planted, rng=7).labels.values.tolist()
    assert found["spikes"]["n_spikes"] == hd.count_spikes(planted) == 2
    assert (found["n_samples"], found["n_features"]) == (48, 1500)
    assert found["groups"] == list(planted.group.values)
    assert found["warnings"] == []
    assert found["left_out"] == {}
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_a_full_report_reads_each_chunk_once(planted, tmp_path):
    reads = []

    def count(block, block_id):
        reads.append(block_id)
        return block

    lazy = da.from_array(planted.values, chunks=(-1, 300))
    lazy = lazy.map_blocks(count, dtype=lazy.dtype, meta=lazy._meta)
    report = hd.report(lazy, groups=planted.group.values, methods="all", n_resamples=99)
    report.to_html(tmp_path / "report.html")
    assert sorted(reads) == [(0, j) for j in range(5)]
    assert not report.left_out


def test_the_recorded_seed_reproduces_the_report(noise):
    summary, groups = hd.summarize(noise), [0, 1] * 15
    for rng in (None, np.random.default_rng(3)):
        first = hd.report(summary, groups=groups, rng=rng).to_dict()
        assert hd.report(summary, groups=groups, rng=first["seed"]).to_dict() == first
    assert hd.report(summary, groups=groups, rng=first["seed"] + 1).to_dict() != first


@pytest.mark.parametrize(
    ("methods", "counts"),
    [("ecdm", [1, 1, 1]), ("all", [9, 4, 3]), (["qian", "chen", "chen"], [2, 1, 0])],
)
def test_a_method_tests_each_hypothesis_that_it_can(noise, methods, counts):
    tested = [test.hypothesis for test in hd.report(noise, methods=methods, rng=0).covariance_tests]
    assert [tested.count(name) for name in ("identity", "sphericity", "diagonal")] == counts


def test_the_questions_come_in_order_and_no_hypothesis_is_called_true(noise):
    report = hd.report(noise, groups=[0, 1] * 15, rng=0)
    text = prose(report)
    assert text.startswith("1. Was the data read as meant, and is any sample bad? - 30 samples x")
    cues = ["No outlier", "2. What", "Effective dimension", "3. Do", "means of", "covariance was"]
    places = [*map(text.index, [*cues, "4. Are", "No clusters", "5. Does", "sphericity"])]
    assert places == sorted(places)
    assert text.count("The features may be") + 1 == text.count("That is no proof") == 4
    assert not re.search(r"\b(true|accepted|confirmed|holds)\b", text)
    assert "No clusters were found" in text
    assert "hdcov plan" in text
    assert max(map(len, str(report).splitlines())) <= 80


@pytest.mark.parametrize("n_samples", [12, 16, 60])
def test_noise_is_not_said_to_have_spikes(n_samples):
    report = hd.report(simulated(n_samples, 800), rng=0)
    assert report.spikes.n_spikes == 0
    assert "No strong spike was found" in prose(report)
    assert ("often too low" in prose(report)) == (n_samples < 15)
    assert "hdcov pca" not in prose(report)


def test_planted_structure_is_put_in_words(planted):
    text = prose(hd.report(planted, groups="group", rng=0))
    assert text.count("Some features are correlated") == 3
    assert text.index("p < 1e-300") > text.index("5. Does")
    assert "2 strong spikes" in text
    assert "2 clusters, of 24 and 24 samples" in text
    assert "A mean test between these clusters is invalid" in text
    assert re.search(r"Clusters by group group 0 1 g. 24 0 g. 0 24", text)
    difference = re.search(r"A typical feature differs by ([\d.]+)\.", text)
    assert 1500 * float(difference[1]) ** 2 == pytest.approx(2500, rel=0.1)


def test_the_level_decides_the_verdict(noise):
    pvalue = hd.sphericity_test(noise).pvalue
    assert "variances differ" in prose(hd.report(noise, alpha=pvalue * 1.01, rng=0))
    assert "variances differ" not in prose(hd.report(noise, alpha=pvalue * 0.99, rng=0))


def test_unequal_variances_point_to_standardizing(noise):
    text = prose(hd.report(noise * np.linspace(1, 4, 800), rng=0))
    assert "or their variances differ" in text
    assert "The features may be uncorrelated (diagonal test" in text
    assert "--standardize" in text


def test_methods_that_disagree_are_named(noise):
    summary = hd.summarize(noise)
    pvalues = {name: hd.identity_test(summary, method=name).pvalue for name in ("ecdm", "qian")}
    report = hd.report(summary, methods=[*pvalues], alpha=np.mean([*pvalues.values()]), rng=0)
    assert "That is by ecdm; the verdict is the opposite by qian" in prose(report)


def test_more_than_two_groups_are_compared_in_pairs_with_holm(noise):
    groups = np.array(["a", "b", "c"] * 10)
    report = hd.report(noise + 0.5 * (groups == "c")[:, None], groups=groups, rng=0)
    tests = {tuple(test["groups"]): test for test in report.to_dict()["tests"][3:6]}
    assert list(tests) == [("a", "b"), ("a", "c"), ("b", "c")]
    assert tests["a", "b"]["adjusted_pvalue"] == tests["a", "b"]["pvalue"] > 0.05
    assert min(test["adjusted_pvalue"] for test in tests.values()) == pytest.approx(
        3 * min(test["pvalue"] for test in tests.values())
    )
    assert "differ in 2 of 3 pairs" in prose(report)
    assert "differ between 'a' and 'c'; 'b' and 'c'" in prose(report)


def test_a_distance_that_a_spike_swamps_is_not_quoted(noise):
    groups = np.arange(len(noise)) % 2
    x = noise + groups[:, None]
    assert "A typical feature differs by" in prose(hd.report(x, groups=groups))
    x[:, 0] = 1000 * np.repeat(noise[::2, 0], 2)  # alike in both groups
    text = prose(hd.report(x, groups=groups, rng=0))
    assert "The means of '0' and '1' differ" in text
    assert "hides how far apart they are" in text


def test_groups_too_small_to_reject_are_said_to_be(noise):
    report = hd.report(noise[:16], groups=np.arange(16) % 4, rng=0)
    assert "No difference of means could have been found" in prose(report)
    groups = np.repeat(["a", "b", "c"], [4, 4, 22])
    report = hd.report(noise + (groups == "a")[:, None], groups=groups, alpha=0.02, rng=0)
    assert "3 groups: a (4), b (4), c (22)." in prose(report)
    assert "differ between 'a' and 'c'." in prose(report)
    assert "ran out of relabellings for 'a' and 'b'." in prose(report)


def test_very_many_pairs_are_tested_only_on_request():
    summary, groups = hd.summarize(simulated(84, 300)), np.arange(84) % 21
    assert "210 pairs" in hd.report(summary, groups=groups, rng=0).left_out["mean test"]
    assert len(hd.report(summary, groups=groups, n_resamples=99, rng=0).mean_tests) == 210


def test_what_the_data_does_not_allow_is_left_out_with_the_reason(noise):
    report = hd.report(hd.summarize(noise, standardize=True), groups=["one"] * 30, rng=0)
    assert report.covariance_tests == ()
    reasons = report.to_dict()["left_out"]
    assert "standardize=True" in reasons["identity test (ecdm)"]
    assert "standardize=True" in reasons["sphericity test (ecdm)"]
    assert "structures=[hd.Diagonal()]" in reasons["diagonal test (ecdm)"]
    assert "one group" in reasons["mean test"]
    assert all(reason in prose(report) for reason in reasons.values())
    assert report.pca.n_components == 2


@pytest.mark.parametrize("failure", [hd.WorkerError, hd.MissingPackageError])
@pytest.mark.parametrize(
    "analysis",
    ["covariance.findings.run_test", "components._pca", "clustering._cluster", "means._test_pairs"],
)
def test_a_failure_that_is_not_the_datas_stops_the_report(noise, monkeypatch, analysis, failure):
    def fail(*args, **kwargs):
        raise failure("not the data's fault")

    monkeypatch.setattr(f"hdcov_dask.analyses.{analysis}", fail)
    with pytest.raises(failure):
        hd.report(noise, groups=[0, 1] * 15, n_resamples=99, rng=0)


def test_a_new_analysis_is_one_line_of_the_report(noise, monkeypatch, tmp_path):
    class Lengths(Result):
        def to_dict(self):
            return {"longest": 7}

        def _findings(self, study):
            yield f"Sample 7 of {study.summary.n_samples} is the longest."

        def _tables(self, study):
            yield Table("Lengths", ["sample", "length"], [["7", "31.5"]], 1, "In the data's units.")

        def _figures(self, study):
            yield Figure("Bars", "One a sample.", lambda ax: ax.bar([7], [31.5]))

    monkeypatch.setitem(ANALYSES["Are there clusters?"], "lengths", lambda study: Lengths())
    report = hd.report(noise, n_resamples=99, rng=0)
    assert report.to_dict()["lengths"] == {"longest": 7}
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<h3>Bars</h3>" in page
    for text in (str(report), page):
        assert "Sample 7 of 30 is the longest." in text
        assert "31.5" in text


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
@pytest.mark.parametrize(
    "data",
    [
        simulated(4, 50).to_numpy(),
        simulated(5, 2).to_numpy(),
        np.eye(8),
        np.outer(np.arange(12), np.ones(40)),
        np.repeat(np.eye(2, 30), 6, axis=0),
        simulated(12, 40, dtype="float64").to_numpy() * 1e100,
    ],
    ids=["four samples", "two features", "equidistant", "rank one", "two points", "huge"],
)
def test_degenerate_data_still_gets_a_report(data, tmp_path):
    report = hd.report(data, methods="all", n_resamples=99, rng=0)
    assert len(report.covariance_tests) + sum("test" in name for name in report.left_out) == 16
    json.dumps(report.to_dict(), allow_nan=False)
    assert not re.search(r"\b(nan|inf)\b", str(report))
    report.to_html(tmp_path / "report.html")


def test_warnings_are_issued_once_and_recorded_whatever_the_filters(noise):
    data = noise[:, :100].copy()
    data[20] = data[3]
    with pytest.warns(hd.AssumptionWarning) as issued:
        report = hd.report(data, methods="srivastava_lrt", rng=0)
    assert [str(warning.message) for warning in issued] == list(report.warnings)
    assert {warning.filename for warning in issued} == {__file__}
    duplicates, too_few_features = report.warnings
    assert "duplicates" in duplicates
    assert "srivastava_lrt" in too_few_features
    assert prose(report).index("will reject too readily") < prose(report).index("2. What drives")
    with warnings.catch_warnings(action="ignore"):
        again = hd.report(hd.summarize(data), methods="srivastava_lrt", rng=0)
    assert again.warnings == report.warnings


def test_labels_cannot_drive_the_terminal(noise):
    text = str(hd.report(noise, groups=["\x1b[2Jred", "two\nlines"] * 15, n_resamples=99, rng=0))
    assert "\x1b" not in text
    assert r"'\x1b[2Jred' and 'two\nlines'" in text


@pytest.mark.parametrize(
    ("groups", "message"), [([0] * 29 + [None], "missing"), ([0, 1] * 14, "30 samples")]
)
def test_bad_groups_raise(noise, groups, message):
    for data in (noise, hd.summarize(noise)):
        with pytest.raises(hd.InputError, match=message):
            hd.report(data, groups=groups)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "fisher"}, "'fisher_t1'.*'all'"),
        ({"methods": []}, "Unknown method"),
        ({"alpha": 5}, "alpha"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"rng": -1}, "rng"),
    ],
)
def test_bad_options_are_refused_before_the_data_is_opened(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.report("no such store", **options)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("https://me:p@ss@host/x.zarr?X-Amz-Signature=abc&t=1", "https://host/x.zarr"),
        ("s3://KEY:se/cr+et@bucket/x.zarr", "s3://bucket/x.zarr"),
        (
            "Cannot open 'zip::ftp://token@host/a?sig=1': gone",
            "Cannot open 'zip::ftp://host/a': gone",
        ),
        ("http://host:80/run@2/chr?.zarr", "http://host:80/run@2/chr?.zarr"),
        ("data/me@home?a=b.csv", "data/me@home?a=b.csv"),
    ],
)
def test_credentials_are_cut_from_urls(given, kept):
    assert without_credentials(given) == kept
