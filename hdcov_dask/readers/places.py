"""Paths, URLs and globs, and the errors of whatever opens them."""

import glob
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import fsspec
from dask.utils import natural_sort_key
from zarr.abc.store import Store

from hdcov_dask.core.errors import InputError, MissingPackageError, import_extra
from hdcov_dask.core.secrets import without_credentials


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


def short_names(places: Sequence[Path | str]) -> list[str]:
    """Name each place by its file, less the endings that all have, or else by its folders.

    >>> short_names([Path("a/S1.counts.txt"), Path("b/S2.counts.txt")])
    ['S1', 'S2']
    >>> short_names([Path("runs/S1/out/quant.tsv"), Path("runs/S2/out/quant.tsv")])
    ['S1', 'S2']
    """
    plain = (without_credentials(p) if isinstance(p, str) else p.absolute() for p in places)
    paths = [PurePath(str(p).partition("?")[0] if isinstance(p, str) else p) for p in plain]
    while len({path.suffix for path in paths}) == 1 and paths[0].suffix:
        paths = [path.with_suffix("") for path in paths]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    levels = itertools.zip_longest(*(path.parts[::-1] for path in paths), fillvalue="")
    telling = [level for level in levels if len({*level}) > 1] or [(*map(str, range(len(paths))),)]
    return ["/".join(filter(None, own[::-1])) for own in zip(*telling, strict=True)]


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
