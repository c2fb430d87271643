"""The commands that make, convert, inspect and summarize data."""

import dataclasses
from contextlib import suppress
from typing import Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.cli.console import show, show_json, without_credentials
from hdcov_dask.cli.inputs import Inputs


def _structure_options(callback: options.Callback) -> options.Callback:
    diagonal = click.option(
        "--diagonal/--no-diagonal",
        default=True,
        help="Collect the ECDM diagonal test's term (the default). The pass is faster without.",
    )
    intraclass = click.option("--intraclass", is_flag=True, help="Collect hd.Intraclass().")
    blocks = click.option(
        "--blocks",
        metavar="NAME",
        multiple=True,
        help="Collect hd.Blocks(NAME), for a coordinate of the features. Repeatable.",
    )
    return diagonal(intraclass(blocks(callback)))


def _structures(diagonal: bool, intraclass: bool, blocks: tuple[str, ...]) -> list[Any]:
    return [*[hd.Diagonal()] * diagonal, *[hd.Intraclass()] * intraclass, *map(hd.Blocks, blocks)]


@options.reading_command()
@click.argument("out")
@_structure_options
@options.overwrite
def summarize(inputs: Inputs, out: str, overwrite: bool, **terms: Any) -> None:
    """Read the data once, and save its summary to OUT.

    The other commands and hd.load_summary take the summary in place of the data. Give the same
    --groups and --covariates here as there. If SOURCE is several saved summaries, they are added.
    """
    inputs.check_outputs(out, overwrite=overwrite)
    if inputs.saved and terms != {"diagonal": True, "intraclass": False, "blocks": ()}:
        inputs.require_data("choosing the terms")
    if given := [flag for name, flag in inputs.flags.items() if name in ("groups", *inputs.design)]:
        inputs.require_data(f"a summary made with {given[0]}")
    summary = inputs.summary(_structures(**terms))
    summary.save(out, overwrite=overwrite)
    _wrote(out, summary.n_samples, summary.n_features, "the summary of ")


@options.reading_command(without=["checkpoint", "progress"])
@_structure_options
@options.as_json
def inspect(inputs: Inputs, as_json: bool, **terms: Any) -> None:
    """Show how a pass would read the data, without making it."""
    inputs.require_data("inspect")
    with inputs.running():
        found = hd.inspect(inputs.data, structures=_structures(**terms), **inputs.options)
    if as_json:
        show_json(dataclasses.asdict(found))
    else:
        show(str(found))


@options.reading_command(
    without=[
        "checkpoint",
        "weights",
        "mask",
        "normalize",
        "standardize",
        "nan_policy",
        "covariates",
    ]
)
@click.argument("out")
@options.overwrite
def convert(inputs: Inputs, out: str, overwrite: bool) -> None:
    """Copy the data to OUT, a labelled and well-chunked zarr store."""
    inputs.require_data("convert")
    inputs.check_outputs(out, overwrite=overwrite)
    with inputs.running():
        orientation = hd.convert(inputs.data, out, overwrite=overwrite, **inputs.options)
    show(f"Wrote {_shown(out)}: {orientation}.")


def _count(text: str | int) -> int:
    """Read a whole number, which may be written as 1e9."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise ValueError(f"{text!r} is not a whole number.")


@click.command()
@click.argument("out")
@click.option(
    "--samples", "n_samples", type=_count, metavar="N", required=True, help="How many samples."
)
@click.option(
    "--features",
    "n_features",
    type=_count,
    metavar="N",
    required=True,
    help="How many features, such as 1e6.",
)
@click.option(
    "--spike",
    "spikes",
    type=float,
    metavar="EIGENVALUE",
    multiple=True,
    help="Plant an eigenvalue above the noise. Repeatable.",
)
@click.option(
    "--groups",
    "n_groups",
    type=_count,
    metavar="N",
    default=1,
    help="Label this many groups, in the coordinate 'group'.",
)
@click.option(
    "--shift", type=float, default=0.0, help="The squared distance between any two groups' means."
)
@click.option(
    "--batches",
    "n_batches",
    type=_count,
    metavar="N",
    default=1,
    help="Label this many batches of successive samples, in the coordinate 'batch'.",
)
@click.option(
    "--batch-shift",
    type=float,
    default=0.0,
    help="The squared distance between any two batches' means.",
)
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float64", "int8"]),
    default="float32",
    show_default=True,
    help="Standard normal noise, or for int8 genotypes 0, 1 and 2.",
)
@click.option(
    "--chunk-features",
    type=_count,
    metavar="N",
    help="The features in a chunk. By default about 4 MB of them.",
)
@options.seed
@click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar. By default, on a terminal."
)
@options.overwrite
def simulate(out: str, progress: bool | None, overwrite: bool, **model: Any) -> None:
    """Write noise, with any planted structure, to the zarr store OUT."""
    hd.simulate(out, overwrite=overwrite, progress=progress, **model)
    _wrote(out, model["n_samples"], model["n_features"])


def _wrote(path: str, n_samples: int, n_features: int, what: str = "") -> None:
    size = f"{n_samples:,} samples x {n_features:,} features"
    show(f"Wrote {what}{size} to {_shown(path)}.")


def _shown(path: str) -> str:
    return without_credentials(click.format_filename(path))
