"""Paths, URLs and globs, and the errors of whatever opens them."""

import glob
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec
from dask.utils import natural_sort_key
from zarr.abc.store import Store

from hdcov_dask.core.errors import InputError, MissingPackageError, import_extra


def is_url(path: str) -> bool:
    return "://" in path


def name_of(url: str) -> str:
    """Return the last name in a URL's path."""
    return url.partition("?")[0].rstrip("/").rpartition("/")[2]


def expand(path: str, storage_options: Mapping[str, Any]) -> list[Path | str]:
    """Return the local paths or the URLs that a glob matches, with chr2 before chr10."""
    path = path.removeprefix("file://")
    if is_url(path):
        if path.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", "Reading from S3")
        if "*" not in path:
            return [path]
        with failure_named(path):
            fs, pattern = fsspec.url_to_fs(path, **storage_options)
            matches = [fs.unstrip_protocol(match) for match in fs.glob(pattern)]
    else:
        local = Path(path).expanduser()
        if local.exists() or not set(path) & set("*?["):
            return [local]
        matches = glob.glob(str(local))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if not matches:
        raise InputError(f"Nothing matches the pattern {path}: check it.")
    return [own if is_url(own) else Path(own) for own in sorted(matches, key=natural_sort_key)]


@contextmanager
def failure_named(place: object) -> Iterator[None]:
    """Turn the errors of each library and storage service into one that names the place."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if not isinstance(place, str | Path | Store):
            raise
        cause = f"Cannot open {place} ({type(error).__name__}: {error})."
        if isinstance(error, ImportError):
            raise MissingPackageError(f"{cause} Install that package.") from error
        also = ", and the storage_options (--storage-option)" * isinstance(place, str)
        raise InputError(f"{cause} Check that it is a complete store or file{also}.") from error
