"""Chunks copied to scratch files, from which any box can be read without decoding them again."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import dask.config
import numpy as np
from dask.task_spec import List, Task, TaskRef
from scipy import sparse

from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import Box, Edges, overlaps, whole
from hdcov_dask.matrix.sources import (
    SPARSE_PARTS,
    Read,
    Source,
    assemble,
    is_sparse,
    map_npy,
)


def scratch_root() -> Path:
    """Return the folder for scratch files: dask's ``temporary-directory``, or the system's."""
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()


class Scratch:
    """A temporary folder, removed by `remove` or when nothing refers to it any more."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="hdcov-", dir=scratch_root()))
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __getstate__(self) -> dict[str, Path]:
        return {"path": self.path}  # a worker's copy must not remove the folder


class StagedSource(Source):
    """Another source, by way of a scratch folder. `graph` fills it, reading each chunk once."""

    def __init__(self, source: Source, scratch: Scratch, guard: Callable[..., Any]) -> None:
        super().__init__(source.shape, source.dtype, source.edges)
        self.path, self._source = scratch.path, source
        self._name = f"hdcov-stage-{scratch.path.name}-{id(self):x}"
        file = partial(_file, scratch, self._name)
        self._read = partial(_read, file, self.edges)
        self.tasks = {}
        for index, _, box in overlaps(whole(self.shape), self.edges):
            key = (self._name, *index)
            self.tasks[key] = Task(key, guard, _write, file, index, source.part(box), box)
        self._is_filled = False

    @property
    def graph(self) -> Mapping[Any, Any]:
        return {} if self._is_filled else {**self._source.graph, **self.tasks}

    def mark_filled(self) -> None:
        """Record that `tasks` have been run, so that no part waits for them."""
        self._is_filled = True

    def part(self, box: Box) -> Read | Task:
        if self._is_filled:
            return self._read
        writes = [TaskRef((self._name, *index)) for index, _, _ in overlaps(box, self.edges)]
        return Task(None, _after, self._read, List(*writes))

    def stamp(self, box: Box) -> str | None:
        return self._source.stamp(box)


def _file(scratch: Scratch, name: str, index: tuple[int, ...], part: str = "values") -> Path:
    return scratch.path / f"{name}-{'-'.join(map(str, index))}-{part}.npy"


def _write(file: Callable[..., Path], index: tuple[int, ...], read: Read, box: Box) -> None:
    values: Any = read(box)
    if not is_sparse(values):
        np.save(file(index), values)
        return
    columns = sparse.csc_array(values)
    for part in SPARSE_PARTS:
        np.save(file(index, part), getattr(columns, part))


def _read(file: Callable[..., Path], edges: tuple[Edges, ...], box: Box) -> Array:
    def chunk(index: tuple[int, ...]) -> Any:
        if file(index).exists():
            return map_npy(file(index))
        data, indices, indptr = (map_npy(file(index, part)) for part in SPARSE_PARTS)
        height = edges[0][index[0] + 1] - edges[0][index[0]]
        return sparse.csc_array((data, indices, indptr), shape=(height, len(indptr) - 1))

    return assemble(box, edges, chunk)


def _after(read: Read, _writes: object) -> Read:
    return read
