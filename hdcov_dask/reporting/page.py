"""The report as one HTML file, with its figures inside."""

import base64
import io
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from hdcov_dask.analyses.results import Figure, printable
from hdcov_dask.summary.audit import Audit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES = (4.8, 3.8)  # small, so that the lettering can be read on a phone


def render_page(figures: Iterable[Figure], audit: Audit, **values: Any) -> str:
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
    images = [(figure, _image(figure)) for figure in figures]
    template = environment.get_template("page.html")
    return template.render(figures=images, audit=_facts(audit), **values)


def _spelled_out(value: object) -> object:
    return value if hasattr(value, "__html__") else printable(str(value))


def _make_room(ax: "Axes") -> None:
    """Move a legend of long labels from beside the Axes, which it would squeeze, to below."""
    legend = ax.get_legend()
    if legend is None or legend.get_window_extent().x0 < ax.bbox.x1:
        return
    if legend.get_window_extent().width > ax.figure.bbox.width / 3:
        legend.set_loc("upper center")
        legend.set_bbox_to_anchor((0.5, -0.17))
        legend.set_in_layout(False)


def _image(figure: Figure) -> str:
    """Draw a figure as the URL of an SVG image, in which a browser runs and fetches nothing."""
    import matplotlib.figure
    import matplotlib.style

    svg = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "hdcov"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # The browser sets the text, in fonts that cover more scripts than matplotlib's.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = matplotlib.figure.Figure(_INCHES, layout="constrained")
        figure.draw(ax := canvas.add_subplot())
        _make_room(ax)
        canvas.savefig(
            svg,
            format="svg",
            dpi=150,
            metadata={"Date": None},
            bbox_inches="tight",
            bbox_extra_artists=list(filter(None, [ax.get_legend()])),
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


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
