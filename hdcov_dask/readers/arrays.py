"""Arrays without labels: NumPy, dask or sparse objects, and .npy files."""

from pathlib import Path

import numpy as np

from hdcov_dask.core.identity import file_stamp
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import Part, Source, map_npy


def recognises(thing: Data) -> bool:
    if isinstance(thing, Path):
        return thing.suffix.lower() == ".npy"
    return isinstance(getattr(thing, "dtype", None), np.dtype) and hasattr(thing, "shape")


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    return [Labelled(_NpyFile(thing.resolve()) if isinstance(thing, Path) else source_of(thing))]


class _NpyFile(Source):
    """A .npy file. It is mapped anew for each read, so that its pages do not stay resident."""

    path: Path

    def __init__(self, path: Path) -> None:
        mapped = map_npy(path)
        super().__init__(mapped.shape, mapped.dtype)
        self.path = self.watched = path

    def part(self, box: Box) -> Part:
        return self

    def read(self, box: Box) -> Array:
        return np.asarray(map_npy(self.path)[box])

    def stamp(self, box: Box) -> str:
        return file_stamp(self.path)
