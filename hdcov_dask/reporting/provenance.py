"""What a report records of how it was made."""

import numbers
import platform
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.core.errors import AssumptionWarning
from hdcov_dask.core.secrets import without_credentials

_PACKAGES = ("hdcov-dask", "numpy", "scipy", "numba", "dask", "xarray", "zarr")


def versions() -> dict[str, str]:
    """Return the versions of what the numbers depend on."""
    installed = {name: metadata.version(name) for name in _PACKAGES}
    return installed | {"python": platform.python_version()}


def seed_of(rng: Seed) -> int:
    """Return a seed that can be written down: the one given, or one drawn from `rng`."""
    source = generator(rng)
    return int(rng if isinstance(rng, numbers.Integral) else source.integers(2**32))


def recordable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were set as plain values, and of storage options only the names."""
    return {
        name: _plain(list(value) if name == "storage_options" else value)
        for name, value in options.items()
        if value is not None
    }


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that, once the block ends, holds its doubts. Other warnings pass through."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        yield doubts
    for found in caught:
        if not issubclass(found.category, AssumptionWarning):
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
        elif (text := without_credentials(str(found.message))) not in doubts:
            doubts.append(text)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return recordable(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bool | int) or (isinstance(value, float) and abs(value) < float("inf")):
        return value
    return without_credentials(str(value))
