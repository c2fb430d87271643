"""The commands that look for components and clusters."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

import hdcov_dask as hd
from hdcov_dask.cli import options
from hdcov_dask.core.errors import InputError

if TYPE_CHECKING:
    from hdcov_dask.cli.source import Source

_NOT_RECORDED = ("groups", "weights", "storage_options", "memory_limit")
"""The options for a second pass that a saved summary may not hold."""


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
    source: "Source",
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
    import xarray as xr

    from hdcov_dask.cli import output

    output.check_format(out)
    source.check_outputs(out, maps, overwrite=overwrite)
    if bool(data) != bool(source.saved and maps):
        raise InputError("--maps from a saved summary needs --data, and nothing else takes it.")
    original = dataclasses.replace(source, paths=data)
    original.check_outputs(out, maps, overwrite=overwrite)
    summary = source.summary(used=[*_NOT_RECORDED, "scheduler", "workers"] if data else [])
    found = hd.pca(summary, **chosen)
    output.show_result(summary, str(found), found.to_dict(), as_json=as_json)
    if out is not None:
        result = output.by_sample(
            summary,
            source.groups,
            scores=found.scores,
            eigenvalues=found.eigenvalues,
            explained_variance_ratio=found.explained_variance_ratio,
        )
        output.write_result(out, result, overwrite=overwrite)
    if maps is not None:
        given = {name: value for name, value in source.options.items() if name in _NOT_RECORDED}
        with source.cluster():
            fields = found.components_from(original.data, **given) if data else found.components
            if isinstance(fields, xr.DataArray):
                fields = fields.to_dataset(name="components")
            output.write_zarr(maps, fields, overwrite=overwrite)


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
    source: "Source", seed: int, out: str | None, as_json: bool, overwrite: bool, **chosen: Any
) -> None:
    """Find clusters of samples, and test each split.

    SOURCE may be a saved summary. A mean test between these clusters is invalid.
    """
    from hdcov_dask.cli import output

    output.check_format(out)
    source.check_outputs(out, overwrite=overwrite)
    summary = source.summary()
    found = hd.cluster(summary, rng=seed, **chosen)
    values = found.to_dict() | {"samples": [*map(str, summary.samples.values)], "seed": seed}
    output.show_result(summary, str(found), values, as_json=as_json)
    if out is not None:
        result = output.by_sample(summary, source.groups, cluster=found.labels)
        output.write_result(out, result, overwrite=overwrite)
