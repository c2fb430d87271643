"""How a command speaks: results on standard output, all else as lines on standard error."""

import errno
import json
import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import click

import hdcov_dask as hd

CHECKPOINT = "hdcov.checkpoint"
"""The key under which a command leaves its checkpoint's path in the context's ``meta``."""
_WARNINGS = "hdcov.warnings"
_SHORTEST_SECRET = 4  # a shorter value, such as a count of retries, is part of too many words
_stand_ins: dict[str, str] = {}
"""What is printed in place of each secret on the command line. Any thread may have to look."""


class PlainGroup(click.Group):
    """Commands whose warnings, failures and interruptions are one line each."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _stand_ins.clear()
        _stand_ins.update(_secrets(args))
        with _plain_failures(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _plain_failures(ctx), _plain_warnings(ctx), _plain_notices():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # by importance, not by the alphabet


def show(text: str) -> None:
    """Print a result, spelling out what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    except OSError:
        with suppress(OSError):
            sys.stdout.close()  # or Python would fail again on the same text as it exits
        raise


def show_json(values: Mapping[str, Any]) -> None:
    """Print a result as strict JSON, with the warnings so far."""
    show(json.dumps({**values, "warnings": shown_warnings()}, indent=2, allow_nan=False))


def show_result(summary: "hd.Summary", result: Any, *, as_json: bool, **extras: Any) -> None:
    """Print a result, or as JSON its values with what every command says of its data."""
    if not as_json:
        show(str(result))
        return
    size = {"n_samples": summary.n_samples, "n_features": summary.n_features}
    show_json({**size, "audit": summary.audit.to_dict(), **result.to_dict(), **extras})


def notify(message: str) -> None:
    """Say something on one line of standard error."""
    line = " ".join(without_secrets(message).split())
    click.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), err=True)


def without_credentials(text: str) -> str:
    """Cut the user, the password and the query from each URL, as the library's errors do."""
    return str(hd.InputError(text))


def without_secrets(text: str) -> str:
    """Also hide the storage options' values, which other libraries quote in their messages."""
    for secret in sorted(_stand_ins, key=len, reverse=True):
        text = text.replace(secret, _stand_ins[secret])
    return without_credentials(text)


def _secrets(args: list[str]) -> Iterator[tuple[str, str]]:
    """Find the secrets before the arguments are parsed, since a usage error may quote any."""
    is_storage = False
    for arg in args:
        if (bare := without_credentials(arg)) != arg:
            yield str(Path(arg)), bare  # as a path it has one slash, and looks like no URL
        # A pair that follows another is one whose flag was forgotten.
        pair = re.fullmatch(r"(--storage-options?=)?[\w.]+=(.*)", arg, re.DOTALL)
        if pair and (is_storage or pair[1]):
            yield from ((text, "***") for text in _values(pair[2]) if len(text) >= _SHORTEST_SECRET)
        is_storage = arg.startswith("--storage-option") or bool(pair and is_storage)


def _values(text: str) -> list[str]:
    """Return a storage option's value, and the values inside it if it is JSON."""
    if text in ("true", "false", "null"):
        return []
    return [text, *re.findall(r"""["']([^"']*)["']\s*(?:[,}\]]|$)""", text)]


def shown_warnings() -> list[str]:
    """Return the doubts that the running command has voiced."""
    return list(click.get_current_context().meta[_WARNINGS])


@contextmanager
def _plain_warnings(ctx: click.Context) -> Iterator[None]:
    doubts = ctx.meta[_WARNINGS] = []

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = without_secrets(str(message))
        if text not in doubts:
            notify(f"Warning: {text}")
            doubts.extend([text] if issubclass(category, hd.AssumptionWarning) else [])

    with warnings.catch_warnings(action="always", category=hd.AssumptionWarning):
        warnings.showwarning = show_warning
        yield


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        notify(record.getMessage())


@contextmanager
def _plain_notices() -> Iterator[None]:
    """Show what the library logs, such as that a pass continues from its checkpoint."""
    log, handler = logging.getLogger("hdcov_dask"), _Notices()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _plain_failures(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except (click.exceptions.NoArgsIsHelpError, click.exceptions.Exit):
        raise
    except click.UsageError as error:
        _fail(f"{error.format_message()} See '{(error.ctx or ctx).command_path} --help'.")
    except hd.InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("Out of memory: use fewer samples, a lower --memory-limit or a larger machine.")
    except OSError as error:
        if error.errno == errno.EPIPE and sys.stdout.closed:
            ctx.exit(1)  # the reader has seen enough
        place = f": {error.filename}" if error.filename else ""
        _fail(f"{error.strerror}{place}." if error.strerror else str(error))
    except KeyboardInterrupt:
        _stop(ctx.meta)
    except Exception:  # noqa: BLE001
        click.echo(without_secrets(traceback.format_exc()), err=True, nl=False)
        ctx.exit(1)


def _fail(message: str) -> NoReturn:
    notify(f"Error: {message}")
    raise click.exceptions.Exit(2)


def _stop(meta: Mapping[str, Any]) -> NoReturn:
    """Leave at once. An ordinary exit would wait for every thread to finish its task."""
    advice = ""
    if meta.get(CHECKPOINT):
        advice = f" The same command continues from the checkpoint {meta[CHECKPOINT]}."
    elif CHECKPOINT in meta:
        advice = " With --checkpoint PATH, a second run continues where the first stopped."
    with suppress(OSError):
        click.echo(err=True)
        notify(f"Interrupted.{advice}")
    os._exit(130)
