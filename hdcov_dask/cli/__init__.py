"""The command ``hdcov``. A command imports the numerical stack only when it runs."""

import click

from hdcov_dask.cli import analyse, prepare
from hdcov_dask.cli.console import PlainGroup


@click.group(
    "hdcov",
    cls=PlainGroup,
    commands=[
        analyse.report,
        prepare.summarize,
        analyse.pca,
        analyse.anova,
        analyse.compare,
        analyse.cluster,
        analyse.plan,
        prepare.inspect,
        prepare.convert,
        prepare.simulate,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="hdcov-dask", message="hdcov %(version)s")
def main() -> None:
    """Statistical inference on data with few samples and up to a billion features.

    Start with `hdcov report DATA`. For several analyses of large data, read it once with `hdcov
    summarize DATA SUMMARY`, and give the other commands SUMMARY in its place.
    """
