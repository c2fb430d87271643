"""Writing files and zarr groups so that a failure leaves what was there before."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from hdcov_dask.core.errors import InputError

StrPath: TypeAlias = str | os.PathLike[str]

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
"""A folder with one of these files is a zarr store."""


def is_zarr(path: Path) -> bool:
    """Tell whether a local path is a zarr array or group."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_target(path: StrPath, *, overwrite: bool) -> Path:
    """Refuse, before any work is done, a path that `replacing` could not write."""
    if "://" in os.fspath(path):
        raise InputError(f"Cannot write atomically to {path}: give a local path, then copy it.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another.")
    if target.is_dir() and not any(target.iterdir()):
        return target
    if target.is_dir() and not is_zarr(target):
        raise InputError(f"{path} is a folder with other files in it: choose another path.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another path, or overwrite=True (--overwrite).")
    return target


@contextmanager
def replacing(path: StrPath, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path to write a file or store to, and move it to `path` on success."""
    target = check_target(path, overwrite=overwrite)
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new, old = scratch / target.name, scratch / f"{target.name}.replaced"
    try:
        yield new
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
        # Only a file can be renamed over a file. A store is first moved aside.
        if target.exists() and (target.is_dir() or new.is_dir()):
            target.rename(old)
        new.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)
