"""The commands that analyse data."""

import dataclasses
import warnings
from typing import Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.cli.console import show, show_json, show_result, shown_warnings, without_credentials
from hdcov_dask.cli.inputs import Inputs

_METHODS = (
    "ecdm", "chen", "u_statistic", "srivastava", "ledoit_wolf", "fisher_t1", "fisher_t2", "qian",
    "srivastava_lrt",
)  # fmt: skip
_OPTIONS_OF = {
    "permutation": ("n_spikes", "n_resamples"),
    "aoshima_yata": ("n_spikes", "origin"),
    "distance": (),
}
_NOT_RECORDED = ("groups", "weights", "storage_options", "memory_limit")
"""The options for a second pass that a saved summary may not hold."""


@options.reading_command()
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    default=_METHODS[:1],
    help=f"The covariance tests' method: {_METHODS[0]} (the default), {', '.join(_METHODS[1:])}, "
    "or all. Repeatable.",
)
@options.level
@options.resamples
@options.seed
@options.as_json
@click.option("--html", metavar="FILE", help="Also write the report, with figures, to this file.")
@options.overwrite
def report(
    inputs: Inputs, seed: int, as_json: bool, html: str | None, overwrite: bool, **chosen: Any
) -> None:
    """Run every analysis that the data allows, from one pass.

    These are the tests of the covariance, the effective dimension, spikes, principal components,
    clusters and, with --groups, the tests of equal means. SOURCE may be a saved summary.
    """
    inputs.check_outputs(html, overwrite=overwrite)
    if unknown := set(chosen["methods"]) - {*_METHODS, "all"}:
        raise hd.InputError(
            f"Unknown method {min(unknown)!r}: choose {', '.join(_METHODS)} or all."
        )
    summary = inputs.summary([hd.Diagonal()] if {"ecdm", "all"} & {*chosen["methods"]} else [])
    found = hd.report(summary, groups=inputs.groups, rng=seed, **chosen)
    reading = {"source": inputs.data, **inputs.options, "progress": None}  # a report cuts secrets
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
    "--n-components",
    type=options.COUNT,
    metavar="K",
    help="By default the number of strong spikes, and at least 2.",
)
@click.option(
    "--method",
    type=click.Choice(["noise_reduction", "cross_data_matrix", "conventional"]),
    default="noise_reduction",
    show_default=True,
    help="How the eigenvalues are estimated.",
)
@options.out
@click.option(
    "--maps", metavar="STORE", help="Write the components to this zarr store, in a second pass."
)
@click.option(
    "--data",
    metavar="SOURCE",
    multiple=True,
    help="For --maps from a saved summary: the data that it was made of. Repeatable.",
)
@options.as_json
@options.overwrite
def pca(
    inputs: Inputs,
    out: str | None,
    maps: str | None,
    data: tuple[str, ...],
    as_json: bool,
    overwrite: bool,
    **chosen: Any,
) -> None:
    """Find the principal components, and the samples' scores.

    SOURCE may be a saved summary.
    """
    inputs.check_outputs(out, maps, overwrite=overwrite)
    if bool(data) != bool(inputs.saved and maps):
        raise hd.InputError("--maps from a saved summary needs --data, and nothing else takes it.")
    original = dataclasses.replace(inputs, paths=data)
    original.check_outputs(out, maps, overwrite=overwrite)
    summary = inputs.summary(used=[*_NOT_RECORDED, "scheduler", "workers"] if data else [])
    found = hd.pca(summary, **chosen)
    show_result(summary, found, as_json=as_json)
    if out is not None:
        found.save(out, groups=inputs.groups, overwrite=overwrite)
    if maps is not None:
        given = {name: value for name, value in inputs.options.items() if name in _NOT_RECORDED}
        again = {"data": original.data, **given} if data else {}
        with inputs.running():
            found.save_components(maps, overwrite=overwrite, **again)


@options.reading_command()
@click.option(
    "--n-clusters", type=options.COUNT, metavar="K", help="By default the tests decide how many."
)
@options.level
@options.resamples
@options.seed
@options.out
@options.as_json
@options.overwrite
def cluster(
    inputs: Inputs, seed: int, out: str | None, as_json: bool, overwrite: bool, **chosen: Any
) -> None:
    """Find clusters of samples, and test each split.

    SOURCE may be a saved summary. A mean test between these clusters is invalid.
    """
    inputs.check_outputs(out, overwrite=overwrite)
    summary = inputs.summary()
    found = hd.cluster(summary, rng=seed, **chosen)
    samples = [*map(str, summary.samples.values)]
    show_result(summary, found, as_json=as_json, samples=samples, seed=seed)
    if out is not None:
        found.save(out, groups=inputs.groups, overwrite=overwrite)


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
    inputs: Inputs, seed: int, out: str | None, as_json: bool, overwrite: bool, **chosen: Any
) -> None:
    """Test whether groups of samples have the same mean.

    With --groups, every pair is tested, with Holm's correction, and SOURCE may be a saved summary.
    Without, give two SOURCEs over the same features, one for each group. The groups must be known
    beforehand: a test between clusters found in the same data is invalid.
    """
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if unused := chosen.keys() - {"method", *_OPTIONS_OF[chosen["method"]]}:
        raise hd.InputError(
            f"--method {chosen['method']} takes no --{min(unused).replace('_', '-')}."
        )
    inputs.check_outputs(out, overwrite=overwrite)
    summary = _read_two(inputs) if inputs.groups is None else inputs.summary()
    found = hd.pairwise_mean_tests(summary, inputs.groups or "group", rng=seed, **chosen)
    show_result(summary, found, as_json=as_json, seed=seed)
    if out is not None:
        found.save(out, overwrite=overwrite)


def _read_two(inputs: Inputs) -> "hd.Summary":
    """Read two SOURCEs as two groups, which are named after them."""
    if len(set(inputs.paths)) != 2 or inputs.paths[2:]:
        raise hd.InputError("compare needs --groups, or two different SOURCEs, one for each group.")
    inputs.require_data("a comparison of two SOURCEs")
    names = [*map(without_credentials, inputs.paths)]
    if names[0] == names[1]:  # URLs that differ only in the query or the user
        names = [f"{names[0]} (first)", f"{names[1]} (second)"]
    with inputs.running():
        groups = dict(zip(names, inputs.paths, strict=True))
        return hd.summarize(groups, groups="group", **inputs.options)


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
@click.option(
    "--calibration",
    type=click.Choice(["chi_square", "asymptotic"]),
    default="chi_square",
    show_default=True,
    help="That of the test. The second gives the published plan.",
)
@options.as_json
def plan(inputs: Inputs, as_json: bool, **chosen: Any) -> None:
    """Find from a pilot how many samples the sphericity test needs.

    Give one of --min-effect and --spike-exponent. SOURCE may be a saved summary.
    """
    if (chosen["min_effect"] is None) == (chosen["spike_exponent"] is None):
        raise hd.InputError("Give exactly one of --min-effect and --spike-exponent.")
    if inputs.groups is not None:
        doubt = (
            "The plan is for one population: --groups only keeps the labels out of the features."
        )
        warnings.warn(doubt, hd.AssumptionWarning, stacklevel=1)
    summary = inputs.summary()
    show_result(summary, hd.plan_sphericity(summary, **chosen), as_json=as_json)
