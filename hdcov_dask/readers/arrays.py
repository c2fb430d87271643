"""Arrays without labels: NumPy, dask or sparse objects, and .npy files."""

from functools import partial
from pathlib import Path

import numpy as np

from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import FileSource, map_npy


def recognises(thing: Data) -> bool:
    if isinstance(thing, Path):
        return thing.suffix.lower() == ".npy"
    return isinstance(getattr(thing, "dtype", None), np.dtype) and hasattr(thing, "shape")


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    if not isinstance(thing, Path):
        return [Labelled(source_of(thing))]
    path = thing.resolve()
    return [Labelled(FileSource(path, partial(_read, path), map_npy(path)))]


def _read(path: Path, box: Box) -> Array:
    """Map the file anew for each read, so that its pages do not stay resident."""
    return np.asarray(map_npy(path)[box])
