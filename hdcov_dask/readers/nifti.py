"""NIfTI images: nibabel reads the header, and the voxels are mapped or unpacked from the file."""

import gzip
import math
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError, import_extra
from hdcov_dask.core.identity import file_stamp
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.affines import VOXELS, image_coords
from hdcov_dask.matrix.boxes import Box, regular_edges
from hdcov_dask.matrix.orientation import Labelled, Orientation, check_dtype
from hdcov_dask.matrix.sources import Read, Source

SUFFIXES = (".nii", ".nii.gz")

LARGEST_STREAM = 2**24
"""A compressed series of more bytes is unpacked to a temporary file, since gzip cannot seek."""


def recognises(thing: Data) -> bool:
    return isinstance(thing, Path) and thing.name.lower().endswith(SUFFIXES)


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    nibabel = import_extra("nibabel", "nifti", "Reading NIfTI")
    image = nibabel.load(
        path := thing.resolve() if recognises(thing.resolve()) else thing.absolute()
    )
    shape = (*image.shape, 1, 1)[: max(3, len(image.shape))]
    if not isinstance(image, nibabel.Nifti1Image) or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(
            f"{path} is neither a volume nor a series of volumes, but has the shape {image.shape}: "
            "read it with nibabel, and pass its array."
        )
    n_volumes, stored = math.prod(shape[3:]), image.dataobj
    shape = shape[:3] + (n_volumes,) * (n_volumes > 1)
    check_dtype(stored.dtype)
    voxels = _Voxels(path, stored.offset, shape, stored.dtype, stored.slope, stored.inter)
    header = image.header
    space = int(header["sform_code"]) or int(header["qform_code"])
    coords = image_coords(image.affine, shape, space=space, unit=header.get_xyzt_units()[0])
    array = Labelled(
        _ImageSource(voxels), None, (*VOXELS, "volume")[: len(shape)], xr.Dataset(coords=coords)
    )
    if n_volumes == 1:
        return [replace(array, orientation=Orientation((), "one image"))]
    if options.sample_dim is None:
        return [replace(array, orientation=Orientation(("volume",), "each volume is a sample"))]
    return [array]


@dataclass(frozen=True)
class _Voxels:
    """Where and how a file holds its values. `owner` keeps a temporary file from being removed."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slope: float
    intercept: float
    owner: object = None

    @property
    def is_compressed(self) -> bool:
        return self.path.suffix.lower() == ".gz"

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_length(self, length: int) -> None:
        if length < self.end:
            raise InputError(
                f"{self.path} is cut short: it holds {length:,} bytes, and its image takes "
                f"{self.end:,}. Copy or download it again."
            )

    def read(self, box: Box) -> Array:
        values: Array
        if self.is_compressed:
            with _unpacking(self.path) as stream:
                content = stream.read()  # to the end, where the checksum is
            self.check_length(len(content))
            values = np.ndarray(self.shape, self.dtype, content, self.offset, order="F")
        else:
            self.check_length(self.path.stat().st_size)
            values = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order="F")
        if self.is_scaled:
            return np.asarray(values[box], np.float64) * self.slope + self.intercept
        return np.asarray(values[box], self.dtype.newbyteorder("="))


@contextmanager
def _unpacking(path: Path) -> Iterator[gzip.GzipFile]:
    try:
        with gzip.open(path) as stream:
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(
            f"{path} is cut short or corrupt ({error}): copy or download it again."
        ) from error


class _Unpacked:
    """A temporary copy of a compressed file, which is removed when nothing refers to it."""

    def __init__(self, path: Path) -> None:
        with tempfile.NamedTemporaryFile(prefix="hdcov-", suffix=".nii", delete=False) as copy:
            self.path = Path(copy.name)
            remove = weakref.finalize(self, self.path.unlink, missing_ok=True)
            try:
                with _unpacking(path) as stream:
                    shutil.copyfileobj(stream, copy)
            except OSError as error:
                remove()
                raise InputError(
                    f"Cannot unpack {path} to {self.path.parent} ({error}): set TMPDIR to a "
                    "folder with room, or unpack it with gunzip."
                ) from error


class _ImageSource(Source):
    """A compressed file is one chunk. Any other has one for each slice, which is contiguous."""

    def __init__(self, voxels: _Voxels) -> None:
        self.watched, shape = voxels.path, voxels.shape
        if not voxels.is_compressed:
            voxels.check_length(voxels.path.stat().st_size)
        elif shape[3:] and voxels.end > LARGEST_STREAM:
            self._stamp = file_stamp(voxels.path)
            copy = _Unpacked(voxels.path)
            voxels.check_length(copy.path.stat().st_size)
            voxels = replace(voxels, path=copy.path, owner=copy)
        steps = shape if voxels.is_compressed else (*shape[:2], 1, 1)
        dtype = np.dtype(np.float64) if voxels.is_scaled else voxels.dtype.newbyteorder("=")
        super().__init__(shape, dtype, [*map(regular_edges, shape, steps)])
        self.path, self._voxels = voxels.path, voxels

    def part(self, box: Box) -> Read:
        return self._voxels.read

    def stamp(self, box: Box) -> str:
        return self._stamp if self._voxels.owner else file_stamp(self._voxels.path)
