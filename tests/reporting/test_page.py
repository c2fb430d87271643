import base64
import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.tools.simulate import simulated

HOSTILE = ["<script>alert(1)</script>", '_$x^$ "\x1b 腫瘍', "long" * 20]


@pytest.fixture(scope="module")
def report():
    data = simulated(24, 600, spikes=[100], n_groups=3, shift=200)
    groups = [HOSTILE[int(name[1]) - 1] for name in data.group.values]
    names = [f"<img src=x onerror=alert({j})>" for j in range(24)]
    data = data.assign_coords(sample=names)
    return hd.report(data, groups=groups, methods="all", n_resamples=999, rng=41)


@pytest.fixture(scope="module")
def page(report, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    report.to_html(path)
    return path


def attributes(source):
    parser, found = HTMLParser(), []
    parser.handle_starttag = lambda tag, pairs: found.append(dict(pairs))
    parser.feed(source)
    return found


def figure_texts(path):
    images = re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', path.read_text("utf-8"))
    return ["".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in images]


def test_the_page_has_the_findings_the_audit_and_how_it_was_made(report, page):
    source = re.sub(r"</?b>", "", page.read_text("utf-8"))
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())
    for paragraphs in report.to_dict()["findings"].values():
        assert all(paragraph.replace("\x1b", r"\x1b") in text for paragraph in paragraphs)
    assert re.search(rf"diagonal srivastava \S+ {report.covariance_tests[-1].statistic:.6g}", text)
    assert text.endswith(report.to_dict()["references"][-1])
    assert report.to_dict()["methods_paragraph"] in text
    for fact in ("Constant features 0", "seed 41", "n_resamples 999", "methods ecdm"):
        assert fact in text
    assert all(f"{name} {version}" in text for name, version in report.versions.items())


def test_the_figures_are_inside_and_labels_stay_text(page):
    source = page.read_text("utf-8")
    assert not re.search(r"<script|<link|href=|url\(|\x1b", source)
    assert {own["src"][:5] for own in attributes(source) if "src" in own} == {"data:"}
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in source
    _, scores, _, scree, *nulls, similarity = figure_texts(page)
    assert "noise-reduced" in scree
    assert r'_$x^$ "\x1b 腫瘍' in scores
    assert "<img src=x" in scores
    assert "<img src=x" in similarity
    assert ["observed" in null for null in nulls] == [True] * 3


def test_each_name_lies_on_its_point(page, report):
    tags = attributes(re.findall("<figure>.*?</figure>", page.read_text("utf-8"), re.DOTALL)[1])
    (url,) = (own["src"] for own in tags if "src" in own)
    svg = ElementTree.fromstring(base64.b64decode(url.partition(",")[2]))
    size = np.array(svg.get("viewBox").split()[2:], float)
    layers = [own for own in svg.iter() if own.get("id", "").startswith("PathCollection")]
    marks = [(use.get("x"), use.get("y")) for own in layers for use in own.findall(".//{*}use")]
    spots = {
        own["data-name"]: re.findall(r"[\d.]+", own["style"]) for own in tags if "style" in own
    }
    assert [*spots] == [*report.summary.samples.values]
    places = np.array([*spots.values()], float)[report.grouping.order]  # drawn group by group
    assert places == pytest.approx(100 * np.array(marks, float) / size, abs=0.1)


def test_without_groups_the_scores_are_marked_by_cluster(tmp_path):
    data = simulated(24, 600, n_groups=2, shift=600)
    hd.report(data, rng=0).to_html(tmp_path / "report.html")
    _, scores, *_ = figure_texts(tmp_path / "report.html")
    assert "cluster 1" in scores


def test_an_earlier_page_survives_a_second_call_and_a_failed_write(report, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(hd.InputError, match="exists"):
        report.to_html(path)

    def fill_the_disk(self, text, encoding):
        self.write_bytes(text[:100].encode())
        raise OSError("full")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="full"):
        report.to_html(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


MEASURE = """
<iframe width="360" src="report.html"></iframe><iframe width="1280" src="report.html"></iframe>
<script>
const spills = (box) => box.scrollWidth > box.clientWidth;
const open = ({contentDocument: page}) =>
  page.querySelectorAll("details").forEach((own) => own.open = true) || page;
onload = () => document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(open).map((page) => ({
    spills: [page.documentElement, ...page.querySelectorAll(".scroll")].filter(spills).length,
    drawn: [...page.images].filter((image) => image.naturalWidth && image.width > 300).length,
    columns: new Set([...page.images].map((image) => image.x)).size,
    scripts: page.scripts.length,
  })));
</script>
"""


def test_a_browser_draws_it_all_within_a_phone_and_a_laptop(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    frames = page.with_name("frames.html")
    frames.write_text(MEASURE)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", "--hide-scrollbars", f"--user-data-dir={tmp_path}"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    command = [browser, *flags, "--dump-dom", frames.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    phone, laptop = json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
    assert phone == {"spills": 0, "drawn": 8, "columns": 1, "scripts": 0}
    assert laptop == {"spills": 0, "drawn": 8, "columns": 2, "scripts": 0}
