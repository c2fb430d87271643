"""The sum of the first batches, on disk. docs/formats.md describes the file."""

import hashlib
import io
import json
import logging
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.storage import StrPath, is_zarr
from hdcov_dask.core.types import Array
from hdcov_dask.engine.schedule.tasks import Partial

T = TypeVar("T")

FORMAT = "hdcov_dask.checkpoint"
VERSION = 1
FILE_NAME = "checkpoint.npz"

_log = logging.getLogger("hdcov_dask")
_WORK_PER_SAVE = 20
"""The pass runs this many times as long as a save took before it saves again."""
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class Checkpoint:
    """A folder with one file, which is replaced atomically.

    `job` is a digest of the options and the slabs, and `stamp` describes the data of a batch.
    """

    def __init__(self, path: StrPath, job: str, stamp: Callable[[int], str]) -> None:
        self._folder, self._job, self._stamp = _prepare(path), job, stamp
        self._digests = [""]  # of the data of the first 0, 1, 2, ... batches
        self._n_saved, self._due, self._has_failed = 0, 0.0, False

    def load(self) -> tuple[int, Partial | None]:
        """Return the number of batches that are saved, and their sum."""
        try:
            contents = (self._folder / FILE_NAME).read_bytes()
        except FileNotFoundError:
            return 0, None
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
                self._n_saved = header["n_batches"]
                _log.info("Continuing from the checkpoint in %s.", self._folder)
                return self._n_saved, partial
        _log.warning("The checkpoint in %s is damaged. Starting anew.", self._folder)
        return 0, None

    def stamping(self, steps: Iterable[T]) -> Iterator[T]:
        """Stamp each batch before it is read, so that a change during the pass is noticed later."""
        for number, step in enumerate(steps, self._n_saved + 1):
            self._digest(number)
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
            "job": self._job,
            "data": self._digest(n_batches),
            "n_batches": n_batches,
            "n_states": len(total),
            "arrays": [*arrays],
        }
        try:
            _replace(self._folder / FILE_NAME, {"header": json.dumps(header), **arrays})
        except OSError as error:
            if not self._has_failed:
                _log.warning(
                    "Cannot save the checkpoint in %s (%s). The pass goes on, and what was saved "
                    "before stays.",
                    self._folder,
                    error.strerror or error,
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
                f"{self._folder / FILE_NAME} belongs to another program: give another checkpoint "
                "path."
            )
        if header["format_version"] > VERSION:
            raise InputError(f"The checkpoint in {self._folder} needs a newer hdcov_dask: upgrade.")
        if header["job"] != self._job:
            raise self._refusal(
                "other data or options, or slabs that another memory limit forced: repeat the "
                "call that wrote it"
            )
        if header["data"] != self._digest(header["n_batches"]):
            raise self._refusal("other data, or the data has changed since: use the same data")
        return header

    def _digest(self, n_batches: int) -> str:
        for batch in range(len(self._digests) - 1, n_batches):
            text = self._digests[-1] + self._stamp(batch)
            self._digests.append(hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest())
        return self._digests[n_batches]

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {self._folder} is for {cause}, give another checkpoint path, or "
            "delete it to start anew."
        )


def _is_whole(contents: bytes) -> bool:
    """Tell whether a zip file has members, all of which match their checksums."""
    with suppress(*_DAMAGE), zipfile.ZipFile(io.BytesIO(contents)) as archive:
        return bool(archive.namelist()) and archive.testzip() is None
    return False


def _replace(path: Path, arrays: dict[str, Any]) -> None:
    # The name is fixed, so that the next save clears away what a killed process left.
    scratch = path.with_name(f"{path.name}.part")
    try:
        with scratch.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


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
