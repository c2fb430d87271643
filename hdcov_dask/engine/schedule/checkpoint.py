"""The sum of the first batches, on disk. docs/formats.md describes the file."""

import hashlib
import io
import json
import logging
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.storage import StrPath, is_zarr, replacing
from hdcov_dask.core.types import Array
from hdcov_dask.engine.schedule.tasks import Partial

T = TypeVar("T")

FORMAT = "hdcov_dask.checkpoint"
VERSION = 2
FILE_NAME = "checkpoint.npz"

_log = logging.getLogger("hdcov_dask")
_WORK_PER_SAVE = 20
"""The pass runs this many times as long as a save took before it saves again."""
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class Identity(NamedTuple):
    """What must be the same for two passes to share their partial sums."""

    job: str
    """A digest of the options, the groups, the structures, the weights and the slabs."""
    stamp: Callable[[int], str | None]
    """Text that changes with the data of a batch, or None if only reading it tells."""


class Checkpoint:
    """A folder with one file, which is replaced atomically.

    `identify` is given a version of the format, and returns what that version records of the pass.
    """

    def __init__(
        self, path: StrPath, identify: Callable[[int], Identity], *, slabs_grow: bool = True
    ) -> None:
        self.folder, self._identify, self._slabs_grow = _prepare(path), cache(identify), slabs_grow
        self._n_saved, self._due, self._has_failed = 0, 0.0, False
        self._digests: dict[int, list[str | None]] = {}

    def load(self) -> tuple[int, Partial | None, bool]:
        """Return the number of saved batches, their sum, and whether their data is surely the same.

        Where it may not be, only reading it again can tell.
        """
        try:
            contents = (self.folder / FILE_NAME).read_bytes()
        except FileNotFoundError:
            return 0, None, True
        if _is_whole(contents):
            with np.load(io.BytesIO(contents)) as stored:
                header = self._checked(stored.get("header"))
                arrays = {label: stored[label] for label in stored if label != "header"}
            # The index of a zip file has no checksum, and damage to it can hide members.
            if [*arrays] == header["arrays"]:
                partial: Partial = [{} for _ in range(header["n_states"])]
                for label, values in arrays.items():
                    at, _, name = label.partition(" ")
                    partial[int(at)][name] = values
                n_batches = header["n_batches"]
                now = self._digest(n_batches, header["format_version"])
                is_certain = now is not None and now == header["data"]
                self._n_saved = n_batches if is_certain else 0
                self._digest(n_batches)
                return n_batches, partial, is_certain
        _log.warning("The checkpoint in %s is damaged. Starting anew.", self.folder)
        return 0, None, True

    def stamping(self, steps: Iterable[T], batches: range) -> Iterator[T]:
        """Stamp each batch before it is read, so that a change during the pass is noticed later."""
        for number, step in zip(batches, steps, strict=True):
            self._digest(number + 1)
            yield step

    def save_if_due(self, n_batches: int, total: Partial) -> None:
        """Save as often as costs little."""
        if (start := time.monotonic()) >= self._due:
            self.save(n_batches, total)
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - start)

    def save(self, n_batches: int, total: Partial) -> None:
        """Replace the file, or leave it as it was. A full disk is no reason to stop the pass."""
        if n_batches == self._n_saved:
            return
        arrays = {f"{at} {k}": v for at, state in enumerate(total) for k, v in state.items()}
        header = {
            "format": FORMAT,
            "format_version": VERSION,
            "job": self._identify(VERSION).job,
            "data": self._digest(n_batches),
            "slabs_grow": self._slabs_grow,
            "n_batches": n_batches,
            "n_states": len(total),
            "arrays": [*arrays],
        }
        try:
            _replace(self.folder / FILE_NAME, {"header": json.dumps(header), **arrays})
        except (OSError, InputError) as error:
            if not self._has_failed:
                _log.warning(
                    "Cannot save the checkpoint in %s (%s). The pass goes on, and what was saved "
                    "before stays.",
                    self.folder,
                    getattr(error, "strerror", None) or error,
                )
            self._has_failed = True
        else:
            self._n_saved, self._has_failed = n_batches, False

    def _checked(self, text: Array | None) -> dict[str, Any]:
        try:
            header = json.loads(str(text))
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(
                f"{self.folder / FILE_NAME} belongs to another program: give another checkpoint "
                "path."
            )
        if header["format_version"] > VERSION:
            raise InputError(f"The checkpoint in {self.folder} needs a newer hdcov_dask: upgrade.")
        if header["job"] != self._identify(header["format_version"]).job:
            raise self.refusal(
                "other data or options, or slabs that another memory limit forced: repeat the "
                "call that wrote it"
            )
        return header

    def _digest(self, n_batches: int, version: int = VERSION) -> str | None:
        """Chain the stamps of the first batches. None if one of them has none."""
        chain = self._digests.setdefault(version, [""])
        for batch in range(len(chain) - 1, n_batches):
            before = chain[-1]
            stamp = None if before is None else self._identify(version).stamp(batch)
            text = f"{before}{stamp}".encode(errors="backslashreplace")
            chain.append(None if stamp is None else hashlib.sha256(text).hexdigest())
        return chain[n_batches]

    def refusal(self, cause: str) -> InputError:
        """Return the error for a checkpoint that belongs to another pass."""
        return InputError(
            f"The checkpoint in {self.folder} is for {cause}, give another checkpoint path, or "
            "delete it to start anew."
        )


def slabs_grow(path: StrPath) -> bool:
    """Tell whether a pass is free to cut large slabs. One begun in version 1 has none."""
    saved = _prepare(path) / FILE_NAME
    with suppress(*_DAMAGE, KeyError, AttributeError), saved.open("rb") as file:
        header = np.lib.npyio.NpzFile(file)["header"]
        return bool(json.loads(str(header)).get("slabs_grow"))
    return True  # `Checkpoint.load` says what is wrong with a file


def _is_whole(contents: bytes) -> bool:
    """Tell whether a zip file has members, all of which match their checksums."""
    with suppress(*_DAMAGE), zipfile.ZipFile(io.BytesIO(contents)) as archive:
        return bool(archive.namelist()) and archive.testzip() is None
    return False


def _replace(path: Path, arrays: dict[str, Any]) -> None:
    """Clear away what a killed process left, also one of version 1, and save."""
    path.with_name(f"{path.name}.part").unlink(missing_ok=True)
    for left in path.parent.glob(f".{path.name}.*"):
        shutil.rmtree(left, ignore_errors=True)
    with replacing(path, overwrite=True) as scratch:
        np.savez(scratch, **arrays)


def _prepare(path: StrPath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"checkpoint must be the path of a folder, got {path!r}.")
    folder = Path(path).expanduser()
    if "://" in os.fspath(path) or folder.is_file() or is_zarr(folder):
        raise InputError(f"checkpoint must be a local folder of its own, and {path} is not one.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the checkpoint folder ({error}): choose another.") from error
    if not os.access(folder, os.W_OK):
        raise InputError(f"The checkpoint folder {path} is read-only: choose another.")
    return folder
