"""The package's error and warning, and the small validators that raise them."""

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from types import FrameType, ModuleType

from hdcov_dask.core.secrets import without_credentials

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the cause and the remedy."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_credentials(message))


class WorkerError(InputError):
    """dask's workers died, lack this package or cannot see the data. The data is not at fault."""


class MissingPackageError(InputError):
    """An optional package is needed. The message names the extra that installs it."""


class AssumptionWarning(UserWarning):
    """A result was computed, but an assumption behind it is in doubt."""


def warn(message: str) -> None:
    """Issue an `AssumptionWarning` that points at the caller's line, outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(without_credentials(message), AssumptionWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}: choose {listing(choices, len(choices))}.")


def check_between(name: str, value: object, low: float, high: float) -> float:
    """Return a number that lies strictly between the bounds, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, got {value!r}.")
    if not low < float(value) < high:
        raise InputError(f"{name} must lie strictly between {low:g} and {high:g}, got {value}.")
    return float(value)


def check_count(name: str, value: object, least: int) -> int:
    """Return a whole number that is at least `least`, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingPackageError(
            f"{purpose} needs the package {error.name}: install hdcov_dask with its '{extra}' "
            f'extra, as in pip install ".[{extra}]" from a clone.'
        ) from error
