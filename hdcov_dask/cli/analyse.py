"""The commands that report on data and plan a study."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.cli.console import show, show_json, shown_warnings
from hdcov_dask.core.errors import InputError, warn

if TYPE_CHECKING:
    from hdcov_dask.cli.source import Source


@options.reading_command()
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    default=["ecdm"],
    help="The covariance tests' method: ecdm (the default), chen, srivastava, ledoit_wolf, "
    "fisher_t1, fisher_t2, qian, srivastava_lrt, or all. Repeatable.",
)
@options.level
@options.resamples
@options.seed
@options.as_json
@click.option("--html", metavar="FILE", help="Also write the report, with figures, to this file.")
@options.overwrite
def report(
    source: "Source", seed: int, as_json: bool, html: str | None, overwrite: bool, **chosen: Any
) -> None:
    """Run every analysis that the data allows, from one pass.

    These are the tests of the covariance, spikes, principal components, clusters and, with
    --groups, the tests of equal means. SOURCE may be a saved summary.
    """
    from hdcov_dask.reporting.provenance import recordable
    from hdcov_dask.reporting.report import check_options, structures_for

    source.check_outputs(html, overwrite=overwrite)
    summary = source.summary(structures_for(check_options(**chosen)))
    found = hd.report(summary, groups=source.groups, rng=seed, **chosen)
    reading = recordable({"source": source.data, **source.options, "progress": None})
    found = dataclasses.replace(
        found, warnings=tuple(shown_warnings()), options={**reading, **found.options}
    )
    try:
        if html is not None:
            found.to_html(html, overwrite=overwrite)
    finally:  # a full disk must not cost the results of the pass
        if as_json:
            show_json(found.to_dict())
        else:
            show(str(found))


@options.reading_command()
@click.option(
    "--min-effect",
    type=options.between(0, None),
    help="Detect this squared Frobenius distance of Sigma from sphericity.",
)
@click.option(
    "--spike-exponent",
    type=options.between(0, 0.5),
    help="Detect an eigenvalue of the number of features to this power.",
)
@click.option(
    "--alpha", type=options.between(0, 0.5), default=0.05, show_default=True, help="The level."
)
@click.option(
    "--power",
    type=options.between(0.5, 1),
    default=0.9,
    show_default=True,
    help="The chance of detection.",
)
@options.as_json
def plan(source: "Source", as_json: bool, **chosen: Any) -> None:
    """Find from a pilot how many samples the sphericity test needs.

    Give one of --min-effect and --spike-exponent. SOURCE may be a saved summary.
    """
    from hdcov_dask.cli.output import show_result

    if (chosen["min_effect"] is None) == (chosen["spike_exponent"] is None):
        raise InputError("Give exactly one of --min-effect and --spike-exponent.")
    if source.groups is not None:
        warn("The plan is for one population: --groups only keeps the labels out of the features.")
    summary = source.summary()
    found = hd.plan_sphericity(summary, **chosen)
    show_result(summary, str(found), found.to_dict(), as_json=as_json)
