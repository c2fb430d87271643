"""A matrix in a temporary file: written by rows, read by blocks, and deleted with its owner."""

import os
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Floats


class Spool:
    """Rows of float64 on disk. A pickled copy reads the same file, but does not own it."""

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(self, blocks: Iterable[Floats], width: int, *, transposed: bool = False) -> None:
        """Write blocks of rows. With `transposed`, they are read back as columns."""
        descriptor, name = tempfile.mkstemp(prefix="hdcov-table-", suffix=".f8")
        self._path, self._width, self._transposed = Path(name), width, transposed
        self._height = 0
        self._gaps = np.zeros(0, dtype=np.intp)
        delete = weakref.finalize(self, self._path.unlink, missing_ok=True)
        try:
            with os.fdopen(descriptor, "wb", buffering=0) as file:
                for block in blocks:
                    self._write(block, file.fileno())
        except BaseException:
            delete()
            raise

    def _write(self, block: Floats, descriptor: int) -> None:
        data = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8)
        try:
            while data.size:
                data = data[os.write(descriptor, data.data) :]
        except OSError as error:
            raise InputError(
                f"Cannot keep the numbers in {self._path.parent} ({error.strerror}): set TMPDIR "
                "to a folder with room for 8 bytes a cell."
            ) from error
        self._height += len(block)

    def hide(self, columns: Iterable[int]) -> None:
        """Leave these columns of the written rows out of the matrix."""
        hidden = np.array(sorted(columns), dtype=np.intp)
        self._gaps = hidden - np.arange(len(hidden))

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self._height, self._width - len(self._gaps)
        return (width, height) if self._transposed else (height, width)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        rows, columns = (
            np.arange(*part.indices(n)) for part, n in zip(key, self.shape, strict=True)
        )
        if not (rows.size and columns.size):
            return np.empty((rows.size, columns.size))
        if self._transposed:
            rows, columns = columns, rows
        columns = columns + np.searchsorted(self._gaps, columns, side="right")
        top, left = int(rows.min()), int(columns.min())
        height, width = int(rows.max()) + 1 - top, int(columns.max()) + 1 - left
        if 2 * width >= self._width:
            left, block = 0, self._read([top * self._width], height * self._width)
        else:
            block = self._read([(top + i) * self._width + left for i in range(height)], width)
        block = block.reshape(height, -1)[np.ix_(rows - top, columns - left)]
        return block.T if self._transposed else block

    def _read(self, starts: list[int], length: int) -> Floats:
        """Read runs of cells. A memory map would count the whole file as this process's."""
        runs = np.empty((len(starts), length))
        try:
            with self._path.open("rb") as file:
                for start, run in zip(starts, runs, strict=True):
                    file.seek(start * self.dtype.itemsize)
                    if file.readinto(run.data) < run.nbytes:
                        raise EOFError
        except (FileNotFoundError, EOFError) as error:
            raise InputError(
                f"The table's temporary copy {self._path} is gone, or this worker cannot see it. "
                "Convert the table to a zarr store that every worker can read (hdcov convert), "
                "or set TMPDIR to a shared folder."
            ) from error
        return runs
