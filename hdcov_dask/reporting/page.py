"""The report as one HTML file, with its figures inside."""

import base64
import io
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from hdcov_dask.analyses.results import Figure, printable
from hdcov_dask.reporting.sections import Section
from hdcov_dask.summary.audit import Audit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES = (4.8, 3.8)  # small, so that the lettering can be read on a phone


class _Image(NamedTuple):
    """A figure's URL, and each named point's place from the top left, in percent."""

    url: str
    points: list[tuple[float, float, str]]


def render_page(sections: Iterable[Section], audit: Audit, **values: Any) -> str:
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
    template = environment.get_template("page.html")
    return template.render(
        sections=sections, drawn=_drawn, split=_verdict_first, audit=_facts(audit), **values
    )


def _spelled_out(value: object) -> object:
    return value if hasattr(value, "__html__") else printable(str(value))


def _verdict_first(paragraph: str) -> tuple[str, str]:
    """Cut a paragraph after its first sentence. A stop within a quoted label ends none."""
    first = re.match(r"(?:(?<!\w)'[^']*'|.)*?\.(?= |$)", paragraph, re.DOTALL)
    end = first.end() if first else len(paragraph)
    return paragraph[:end], paragraph[end:]


def _make_room(ax: "Axes") -> None:
    """Move a legend of long labels from beside the Axes, which it would squeeze, to below."""
    legend = ax.get_legend()
    if legend is None or legend.get_window_extent().x0 < ax.bbox.x1:
        return
    if legend.get_window_extent().width > ax.figure.bbox.width / 3:
        legend.set_loc("upper center")
        legend.set_bbox_to_anchor((0.5, -0.17))
        legend.set_in_layout(False)


def _drawn(figure: Figure) -> _Image:
    """Draw a figure as the URL of an SVG image, in which a browser runs and fetches nothing."""
    import matplotlib.figure
    import matplotlib.style
    from matplotlib.transforms import BboxTransformFrom

    svg = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "hdcov"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # The browser sets the text, in fonts that cover more scripts than matplotlib's.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = matplotlib.figure.Figure(_INCHES, layout="constrained")
        figure.draw(ax := canvas.add_subplot())
        _make_room(ax)
        canvas.draw_without_rendering()
        canvas.set_layout_engine("none")  # the points must stay where they are now
        box = canvas.get_tightbbox(bbox_extra_artists=[*filter(None, [ax.get_legend()])]).padded(
            0.1
        )
        to_box = ax.transData + canvas.dpi_scale_trans.inverted() + BboxTransformFrom(box)
        places = [100 * to_box.transform(point[:2]) for point in figure.points]
        canvas.savefig(svg, format="svg", dpi=150, metadata={"Date": None}, bbox_inches=box)
    points = [(x, 100 - y, p[2]) for (x, y), p in zip(places, figure.points, strict=True)]
    return _Image(f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", points)


def _facts(audit: Audit) -> dict[str, str]:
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
