"""The options that commands share. Each is named as the keyword that it sets."""

import functools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import click

import hdcov_dask as hd
from hdcov_dask.cli.console import CHECKPOINT
from hdcov_dask.cli.inputs import Inputs

Callback: TypeAlias = Callable[..., None]

COUNT = click.IntRange(min=1)


def between(low: float, high: float | None) -> click.FloatRange:
    """Return the type of a number strictly between two bounds."""
    return click.FloatRange(low, high, min_open=True, max_open=True)


def _csv_or_zarr(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    if path is not None and Path(path).suffix.lower() not in (".csv", ".zarr"):
        raise hd.InputError(f"--out {path} must end in .csv or .zarr, which chooses the format.")
    return path


as_json = click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace output that exists.")
out = click.option(
    "--out",
    metavar="FILE",
    callback=_csv_or_zarr,
    help="Write the result to a .csv file or .zarr store.",
)
seed = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="The random seed."
)
level = click.option(
    "--alpha", type=between(1e-6, 1), default=0.05, show_default=True, help="The tests' level."
)
resamples = click.option(
    "--n-resamples", type=COUNT, metavar="N", help="The random draws for each test."
)
strata = click.option(
    "--strata", metavar="NAME", help="The coordinate or column of the pairs or blocks."
)
original = click.option(
    "--data",
    metavar="SOURCE",
    multiple=True,
    help="For a second pass from a saved summary: the data that it was made of. Repeatable.",
)


def _option(*names: str, **attributes: Any) -> click.Option:
    """Declare an option that is None or empty unless it is given."""
    return click.Option(names, default=None, **attributes)


def _pairs(ctx: click.Context, _: click.Parameter, pairs: Sequence[str]) -> Any:
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise click.BadParameter("give KEY=VALUE.")  # unquoted, since it may be a secret
        try:
            options[key] = json.loads(text)
        except ValueError:
            options[key] = text
    return options or None


def _one_or_several(ctx: click.Context, _: click.Parameter, names: Sequence[object]) -> Any:
    return names[0] if len(names) == 1 else list(names) or None


def _axis(name: str) -> str | int:
    return int(name) if name.removeprefix("-").isdecimal() else name


_KINDS: dict[object, dict[str, Any]] = {
    "text": {},
    "number": {"type": float},
    "count": {"type": click.IntRange(min=0)},
    "axis": {"type": _axis},
    "pair": {"callback": _pairs},
    "switch": {"is_flag": True},
    "toggle": {},
}


def _reading_options(section: str) -> list[click.Option]:
    """Declare the library's reading options of one section."""
    options = []
    for flag in (flag for flag in hd.ReadOptions.flags() if flag.section == section):
        word = flag.spelling or flag.name.replace("_", "-")
        spelled = f"--{word}/--no-{word}" if flag.takes == "toggle" else f"--{word}"
        attributes: dict[str, Any] = {"metavar": flag.metavar, "help": flag.help}
        if flag.is_repeatable:
            several = None if section == "table" else _one_or_several
            attributes |= {
                "multiple": True,
                "callback": several,
                "help": f"{flag.help} Repeatable.",
            }
        is_choice = isinstance(flag.takes, tuple)
        attributes |= {"type": click.Choice(flag.takes)} if is_choice else _KINDS[flag.takes]
        options.append(_option(spelled, flag.name, **attributes))
    return options


_TABLE = _reading_options("table")
# fmt: off
_SECTIONS = {
    "Reading the data": _reading_options("reading"),
    "Tables (by default detected)": _TABLE,
    "Running": [
        *_reading_options("running"),
        _option("--checkpoint", metavar="PATH",
                help="Save partial sums here, and continue from those that are there."),
        _option("--progress/--no-progress", help="Show a progress bar. By default, on a terminal."),
        _option("--scheduler", metavar="ADDRESS_OR_FILE", help="Run on this dask scheduler."),
        _option("--workers", type=COUNT, metavar="N", help="Run on N local worker processes."),
    ],
}
# fmt: on
_SHARED = [option for options in _SECTIONS.values() for option in options]
_SOURCE_HELP = (
    "SOURCE is the path or URL of a zarr store or a table, or a NetCDF, PLINK, NIfTI, AnnData or "
    ".npy file. Several, or a quoted glob, split the features or the samples between them."
)


class _ReadingCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the command's own options first, and the shared ones under their headings."""
        params = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        own = [param for param in params if param not in _SHARED]
        for title, options in {"Options": own, **_SECTIONS}.items():
            records = [option.get_help_record(ctx) for option in options if option in params]
            with formatter.section(title):
                formatter.write_dl([record for record in records if record])


def reading_command(*, without: Sequence[str] = ()) -> Callable[[Callback], click.Command]:
    """Make a command with SOURCE and the shared options, which it receives as `Inputs`."""
    shared = [option for option in _SHARED if option.name not in without]

    def decorate(callback: Callback) -> click.Command:
        @functools.wraps(callback)
        def run(source: tuple[str, ...], **values: Any) -> None:
            if "checkpoint" in values:
                click.get_current_context().meta[CHECKPOINT] = values["checkpoint"]
            inputs = _take_inputs(source, shared, values)
            callback(inputs, **values)

        params = [click.Argument(["source"], nargs=-1, required=True), *shared]
        return click.command(cls=_ReadingCommand, params=params, epilog=_SOURCE_HELP)(run)

    return decorate


def _take_inputs(
    paths: tuple[str, ...], shared: list[click.Option], values: dict[str, Any]
) -> Inputs:
    """Take the shared options out of a command's values, and keep those that were given."""
    keywords: dict[str, Any] = {}
    flags = {}
    for option in shared:
        name = str(option.name)
        if (value := values.pop(name)) is not None and value != ():
            flags[name] = option.opts[0]
            into = keywords.setdefault("table_options", {}) if option in _TABLE else keywords
            into[name] = value
    scheduler, workers = keywords.pop("scheduler", None), keywords.pop("workers", None)
    return Inputs(paths, keywords, flags, scheduler, workers)
