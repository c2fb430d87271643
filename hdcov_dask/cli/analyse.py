"""The commands that analyse data."""

import dataclasses
import warnings
from typing import Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.cli.console import (
    notify,
    show,
    show_json,
    show_result,
    shown_warnings,
    without_credentials,
)
from hdcov_dask.cli.inputs import Inputs

_METHODS = (
    "ecdm", "chen", "u_statistic", "srivastava", "ledoit_wolf", "fisher_t1", "fisher_t2", "qian",
    "srivastava_lrt",
)  # fmt: skip
_OPTIONS_OF = {
    "permutation": ("n_spikes", "n_resamples", "strata"),
    "aoshima_yata": ("n_spikes", "origin"),
    "distance": (),
}


@options.reading_command()
@click.option("--formula", help="The terms to test, such as 'condition + C(batch) + age'.")
@options.strata
@click.option(
    "--top-features",
    is_flag=True,
    help="Read the data again for the features of the first components, and for those that differ "
    "most between the groups, or else with the first term.",
)
@click.option(
    "--term",
    "terms",
    metavar="NAME",
    multiple=True,
    help="Name the top features of this term instead. Repeatable.",
)
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help=f"The covariance tests' method: {', '.join(_METHODS)}, or all. By default ecdm, "
    "and with --covariates or --strata u_statistic. Repeatable.",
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
    """Answer the first questions about a study, from one pass.

    Is any sample bad? What drives the variation? Do the groups differ, and in which features? Are
    there clusters? Does the covariance have a simple structure? SOURCE may be a saved summary.
    """
    inputs.check_outputs(html, overwrite=overwrite)
    if unknown := set(chosen["methods"]) - {*_METHODS, "all"}:
        raise hd.InputError(
            f"Unknown method {min(unknown)!r}: choose {', '.join(_METHODS)} or all."
        )
    chosen["methods"] = chosen["methods"] or None
    chosen["top_features"] = chosen.pop("terms") or chosen["top_features"]
    if inputs.saved:
        summary = inputs.judged_by(chosen["formula"], chosen["strata"]).summary()
        found = hd.report(summary, groups=inputs.groups, rng=seed, **inputs.design, **chosen)
    else:
        with inputs.running():
            found = hd.report(inputs.data, rng=seed, **inputs.options, **chosen)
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
@options.original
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
    again = inputs.second_pass(data, "--maps", maps, out, overwrite=overwrite)
    summary = inputs.summary(again=again)
    found = hd.pca(summary, **inputs.design, **chosen)
    show_result(summary, found, as_json=as_json)
    if out is not None:
        found.save(out, groups=inputs.groups, overwrite=overwrite)
    if maps is not None:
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
    found = hd.cluster(summary, rng=seed, **inputs.design, **chosen)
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
@options.strata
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
    reading = inputs.judged_by(inputs.design["covariates"], chosen.get("strata"))
    summary = _read_two(reading) if inputs.groups is None else reading.summary()
    found = hd.pairwise_mean_tests(
        summary, inputs.groups or "group", rng=seed, **inputs.design, **chosen
    )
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


@options.reading_command(without=["groups", "covariates"])
@click.option(
    "--formula", required=True, help="The terms to test, such as 'condition + C(batch) + age'."
)
@options.strata
@options.resamples
@options.seed
@options.out
@click.option(
    "--effects",
    metavar="OUT",
    help="Write each feature's estimate, statistic and family-wise p-value to a .zarr store or a "
    ".csv file. That reads the data twice more.",
)
@click.option("--term", metavar="NAME", help="The term of --effects. By default the first.")
@options.original
@options.as_json
@options.overwrite
def anova(
    inputs: Inputs,
    seed: int,
    out: str | None,
    effects: str | None,
    term: str | None,
    data: tuple[str, ...],
    as_json: bool,
    overwrite: bool,
    **chosen: Any,
) -> None:
    """Test each term of a formula given the others, and find its share of the variance.

    The formula names sample coordinates, or columns of --design. SOURCE may be a saved summary.
    """
    if term is not None and effects is None:
        raise hd.InputError("--term chooses the term of --effects: give both, or neither.")
    again = inputs.second_pass(data, "--effects", effects, out, overwrite=overwrite)
    summary = inputs.judged_by(chosen["formula"], chosen["strata"]).summary(again=again)
    chosen = {name: value for name, value in chosen.items() if value is not None}
    found = hd.anova(summary, design=inputs.design["design"], rng=seed, **chosen)
    show_result(summary, found, as_json=as_json)
    if out is not None:
        found.save(out, overwrite=overwrite)
    if effects is not None:
        term = found[term or next(iter(found))].term
        with inputs.running():
            progress = inputs.options.get("progress")
            found.save_effects(effects, term, overwrite=overwrite, progress=progress, **again)
        notify(f"Wrote the effects of {term}.")


@options.reading_command(without=["covariates"])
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
