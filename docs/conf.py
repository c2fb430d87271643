"""The manual as a site: `make docs`.

The sources are the repository's own Markdown and notebooks, read from its root, so that a link
works in both places.
"""

import shutil
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx

# fmt: off
CONTENTS = {
    "Start": ["docs/tutorial", "docs/other-tools", "docs/glossary"],
    "Guides": [
        "docs/choosing", "docs/report", "docs/summaries", "docs/preparing", "docs/patterns",
        "docs/designs", "docs/covariance", "docs/workers",
    ],
    "Notebooks": [
        "notebooks/batches_and_covariates", "notebooks/gene_expression", "notebooks/climate",
        "notebooks/large_store", "notebooks/two_stage_study",
    ],
    "Reference": [
        "docs/api", "docs/cli", "docs/inputs", "docs/files", "docs/tables", "docs/formats",
    ],
    "Evidence": ["docs/methods", "docs/validation", "docs/papers", "docs/performance"],
    "Deployment": [
        "deploy/README", "deploy/slurm/README", "deploy/kubernetes/README", "deploy/docker/README",
    ],
    "Development": ["CONTRIBUTING", "docs/architecture"],
}
# fmt: on

project = html_title = "hdcov_dask"
release = metadata.version("hdcov-dask")
project_copyright = "2026, the hdcov_dask developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "deploy**", "notebooks/**"]
exclude_patterns = [".*", "**/.*", "build", "docs/templates"]
templates_path = [str(Path(__file__).parent / "templates")]

myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
smartquotes_action = "D"  # only dashes: an apostrophe may be a transpose

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False  # which keeps "design, covariates" as one entry
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Hang the sidebar on the README, which would otherwise show it as code in the repository."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def write_index(app: Sphinx, error: Exception | None) -> None:
    """Make the README the page that a web server shows first."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
