"""The report as one HTML file, with its figures inside."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from hdcov_dask.analyses.components import PCAResult
from hdcov_dask.analyses.means import MeanTestResult
from hdcov_dask.analyses.results import printable
from hdcov_dask.reporting.findings import findings
from hdcov_dask.reporting.tables import tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hdcov_dask.reporting.report import Report

_MOST_NULLS = 3
_INCHES = (4.8, 3.8)  # small, so that the lettering can be read on a phone


class _Figure(NamedTuple):
    title: str
    caption: str
    draw: Callable[["Axes"], object]


def render_page(report: "Report") -> str:
    """Fill the template. Every value is escaped, and its control characters are spelled out."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        finalize=_spelled_out,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        report=report,
        findings=findings(report),
        figures=[(figure, _image(figure)) for figure in _figures(report)],
        tables=tables(report),
        audit=_audit(report),
    )


def _spelled_out(value: object) -> object:
    return value if hasattr(value, "__html__") else printable(str(value))


def _figures(report: "Report") -> Iterator[_Figure]:
    pca, clusters, grouping = report.pca, report.clusters, report.grouping
    if pca is not None:
        caption = (
            "The gap between the two lines is the noise that conventional PCA takes for signal."
        )
        yield _Figure("Eigenvalues", caption, pca.plot_scree)
        caption, labels = "Each point is a sample", None
        if grouping.n_groups > 1:
            caption += ", marked by its group"
            labels = [str(grouping.names[code]) for code in grouping.codes]
        elif clusters is not None and clusters.splits:
            caption += ", marked by its cluster"
            labels = [f"cluster {label}" for label in clusters.labels.values]
        yield _Figure("Scores", f"{caption}.", partial(_draw_scores, pca, labels))
    if clusters is not None:
        caption = "Samples in cluster order, with a box around each cluster. Red pairs are alike."
        yield _Figure("Similarity of the samples", caption, clusters.plot)
    caption = "The statistic when the labels are shuffled, and as observed."
    if len(report.mean_tests) > _MOST_NULLS:
        caption += f" Only the {_MOST_NULLS} pairs with the smallest p-values are drawn."
    for pair in sorted(report.mean_tests, key=lambda pair: pair.result.pvalue)[:_MOST_NULLS]:
        first, second = pair.result.groups
        title = f"Permutation null: {first} against {second}"
        yield _Figure(title, caption, partial(_draw_null, pair.result))


def _draw_scores(pca: PCAResult, labels: list[str] | None, ax: "Axes") -> None:
    """Move a legend of long labels below the Axes, which it would otherwise squeeze."""
    legend = pca.plot(ax, groups=labels).get_legend()
    if legend is not None and legend.get_window_extent().width > ax.figure.bbox.width / 3:
        legend.set_loc("upper center")
        legend.set_bbox_to_anchor((0.5, -0.17))
        legend.set_in_layout(False)


def _draw_null(result: MeanTestResult, ax: "Axes") -> None:
    result.plot(ax).set_title("")  # the page's heading names the groups, and can wrap


def _image(figure: _Figure) -> str:
    """Draw a figure as the URL of an SVG image, in which a browser runs and fetches nothing."""
    import matplotlib.style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "hdcov"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # The browser sets the text, in fonts that cover more scripts than matplotlib's.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = Figure(_INCHES, layout="constrained")
        figure.draw(ax := canvas.add_subplot())
        canvas.savefig(
            svg,
            format="svg",
            dpi=150,
            metadata={"Date": None},
            bbox_inches="tight",
            bbox_extra_artists=list(filter(None, [ax.get_legend()])),
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _audit(report: "Report") -> dict[str, str]:
    audit = report.summary.audit
    serial = audit.serial_correlation
    return {
        "Orientation": audit.orientation,
        "Features missing in every sample": f"{audit.n_masked:,}",
        "Partly missing features dropped": f"{audit.n_omitted:,}",
        "Values imputed": f"{audit.n_imputed:,}",
        "Constant features": f"{audit.n_constant:,}",
        "Chunks absent from the store": f"{audit.n_absent_chunks:,}",
        "Standardized": "yes" if audit.standardized else "no",
        "Weighted": "yes" if audit.weighted else "no",
        "Pairs of duplicate samples": f"{len(audit.duplicates):,}",
        "Correlation of neighbouring samples": "none seen" if serial is None else f"{serial:.2g}",
    }
