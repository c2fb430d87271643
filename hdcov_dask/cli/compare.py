"""The command that compares the means of groups."""

from typing import TYPE_CHECKING, Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.core.errors import InputError

if TYPE_CHECKING:
    from hdcov_dask.cli.source import Source
    from hdcov_dask.core.design import Design

_OPTIONS_OF = {
    "permutation": ("n_spikes", "n_resamples"),
    "aoshima_yata": ("n_spikes", "origin"),
    "distance": (),
}


@options.reading_command()
@click.option(
    "--method",
    type=click.Choice(list(_OPTIONS_OF)),
    default="permutation",
    show_default=True,
    help="The test.",
)
@click.option(
    "--origin",
    type=click.Choice(["pooled", "zero"]),
    help="For aoshima_yata: the mean of all samples (the default), or zero as published.",
)
@click.option(
    "--n-spikes",
    type=click.IntRange(min=0),
    metavar="K",
    help="The strong spikes to remove. By default they are counted.",
)
@options.resamples
@options.seed
@options.out
@options.as_json
@options.overwrite
def compare(
    source: "Source", seed: int, out: str | None, as_json: bool, overwrite: bool, **chosen: Any
) -> None:
    """Test whether groups of samples have the same mean.

    With --groups, every pair is tested, with Holm's correction, and SOURCE may be a saved summary.
    Without, give two SOURCEs over the same features, one for each group. The groups must be known
    beforehand: a test between clusters found in the same data is invalid.
    """
    from hdcov_dask.analyses.means import pairwise_mean_tests
    from hdcov_dask.cli import output
    from hdcov_dask.reporting.tables import mean_table
    from hdcov_dask.reporting.text import render_table

    chosen = {name: value for name, value in chosen.items() if value is not None}
    if unused := chosen.keys() - {"method", *_OPTIONS_OF[chosen["method"]]}:
        raise InputError(f"--method {chosen['method']} takes no --{min(unused).replace('_', '-')}.")
    output.check_format(out)
    source.check_outputs(out, overwrite=overwrite)
    summary, grouping = _read_groups(source)
    pairs = pairwise_mean_tests(summary, grouping, rng=seed, **chosen)
    text = render_table(mean_table(pairs)) if pairs[1:] else str(pairs[0].result)
    values = {"tests": [pair.to_dict() for pair in pairs], "seed": seed}
    output.show_result(summary, text, values, as_json=as_json)
    if out is not None:
        output.write_result(out, output.by_pair(pairs), overwrite=overwrite)


def _read_groups(source: "Source") -> "tuple[hd.Summary, Design]":
    from hdcov_dask.analyses.collect import collect, collect_two
    from hdcov_dask.core.secrets import without_credentials

    if source.groups is not None:
        return collect(source.summary(), groups=source.groups)
    if len(set(source.paths)) != 2 or source.paths[2:]:
        raise InputError("compare needs --groups, or two different SOURCEs, one for each group.")
    source.require_data("a comparison of two SOURCEs")
    first, second = source.paths
    names = without_credentials(first), without_credentials(second)
    with source.cluster():
        return collect_two(first, second, names=names, **source.options)
