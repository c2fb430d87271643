"""Paths, URLs and globs, and the reader for what lies there."""

import glob
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec
import zarr
from dask.utils import natural_sort_key
from zarr.storage import ZipStore

from hdcov_dask.core.errors import InputError, import_extra
from hdcov_dask.core.options import ReadOptions
from hdcov_dask.core.secrets import without_credentials
from hdcov_dask.core.storage import is_zarr
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import NpySource
from hdcov_dask.readers import annotated, netcdf
from hdcov_dask.readers.zarr_stores import from_zarr, in_parent

_FILE_SUFFIXES = (".npy", ".h5ad", ".zip", *netcdf.SUFFIXES)


def is_url(path: str) -> bool:
    return "://" in path


def names_arrays(path: str) -> bool:
    """Tell the path of a store or an array file from that of a table or a coordinate's name."""
    has_suffix = path.rstrip("/").lower().endswith((".zarr", ".vcz", *_FILE_SUFFIXES))
    return has_suffix or is_url(path) or is_zarr(Path(path).expanduser())


def expand(path: str, storage_options: Mapping[str, Any]) -> list[str]:
    """Return the paths that a glob matches, with chr2 before chr10. Any other path stays."""
    path = path.removeprefix("file://")
    if is_url(path):
        if "*" not in path:
            return [path]
        with failure_named(path, storage_options):
            _import_protocol(path)
            fs, pattern = fsspec.url_to_fs(path, **storage_options)
            matches = [fs.unstrip_protocol(match) for match in fs.glob(pattern)]
    else:
        path = os.fspath(Path(path).expanduser())
        if Path(path).exists() or not set(path) & set("*?["):
            return [path]
        matches = glob.glob(path)  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if not matches:
        raise InputError(f"Nothing matches the pattern {without_credentials(path)}: check it.")
    return sorted(matches, key=natural_sort_key)


def open_path(path: str, opening: ReadOptions) -> list[Labelled]:
    """Open the chosen arrays at a path or URL."""
    with failure_named(path, opening.storage_options):
        return _open_url(path, opening) if is_url(path) else _open_local(Path(path), opening)


@contextmanager
def failure_named(place: str, storage_options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn the errors of each library and storage service into one that holds no secret."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        remedy = "Check that it is a complete store or file"
        if not is_url(place):
            raise InputError(f"Cannot open {place} ({cause}). {remedy}.") from error
        for text in _texts(storage_options or {}):
            cause = cause.replace(text, "...")
        raise InputError(
            f"Cannot open {without_credentials(place)} ({without_credentials(cause)}). {remedy}, "
            "and the storage_options (--storage-option)."
        ) from None


def _open_local(given: Path, opening: ReadOptions) -> list[Labelled]:
    # A link's name tells the kind: caches keep what it points to under a checksum.
    path, suffix = given.resolve(), given.suffix.lower()
    if not path.exists():
        raise InputError(f"{given} does not exist: check the path.")
    if is_zarr(path):
        return from_zarr(in_parent(zarr.open(path, mode="r"), str(path)), opening)
    if path.is_file():
        if suffix == ".zip":
            return from_zarr(zarr.open(ZipStore(path, mode="r"), mode="r"), opening)
        if suffix == ".npy":
            return [Labelled(NpySource(path))]
        if suffix == ".h5ad":
            return annotated.from_store(path, opening.variable)
        if suffix in netcdf.SUFFIXES:
            return netcdf.from_file(path, opening)
    raise InputError(
        f"{given} is not a zarr store, nor a file of a known kind: NetCDF (.nc), .npy, .h5ad, or "
        "a table (.csv, .tsv, .txt, .gct, .parquet, .xlsx). For several stores, use a glob."
    )


def _open_url(url: str, opening: ReadOptions) -> list[Labelled]:
    if "::" not in url and url.partition("?")[0].lower().endswith(_FILE_SUFFIXES):
        raise InputError(
            f"Only zarr stores and tables are read from a URL: download {without_credentials(url)}."
        )
    _import_protocol(url)
    options = dict(opening.storage_options or {}) or None
    node = zarr.open(url, mode="r", storage_options=options)
    return from_zarr(in_parent(node, url, options), opening)


def _import_protocol(url: str) -> None:
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", "Reading from S3")


def _texts(options: Mapping[str, Any]) -> Iterator[str]:
    """Yield the options' values that are long enough to be a key or a token."""
    for value in options.values():
        if isinstance(value, Mapping):
            yield from _texts(value)
        elif isinstance(value, str) and len(value) >= 6:
            yield value
