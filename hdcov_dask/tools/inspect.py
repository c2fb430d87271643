"""What a pass would do, found without reading the data."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from hdcov_dask.core.options import Data, Groups, ReadOptions
from hdcov_dask.engine.compute.plan import in_bytes
from hdcov_dask.engine.compute.structures import Structure, checked_structures
from hdcov_dask.engine.summarize import plan_summary
from hdcov_dask.readers import open_matrix
from hdcov_dask.readers.labels import resolve_design


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """The plan of a pass. Sizes are in bytes, and of several arrays the largest is described.

    Attributes
    ----------
    orientation
        What is taken as the samples, and why.
    n_samples, n_features
        The size of the matrix, before any feature is dropped.
    dtype, stored_chunk
        The type of the stored values, and the shape of their chunks or None.
    n_slabs, slab_features
        The number of tasks that read the data, and the most features that one of them takes.
    threads
        The tasks that one process runs at a time.
    peak_memory, memory_limit
        The most that one process will hold beyond its libraries, and the most that it may.
    reads_per_chunk
        How often a stored chunk is read.
    staged_bytes
        The size of any scratch files.
    """

    orientation: str
    n_samples: int
    n_features: int
    dtype: str
    stored_chunk: tuple[int, ...] | None
    n_slabs: int
    slab_features: int
    threads: int
    peak_memory: int
    memory_limit: int
    reads_per_chunk: int
    staged_bytes: int

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return asdict(self)

    def __str__(self) -> str:
        chunk = " x ".join(f"{size:,}" for size in self.stored_chunk or ())
        reads = "once" if self.reads_per_chunk == 1 else f"{self.reads_per_chunk:,} times"
        if self.staged_bytes:
            reads += f", and staged in {in_bytes(self.staged_bytes)} of scratch files"
        rows = {
            "Orientation": self.orientation,
            "Samples (N)": f"{self.n_samples:,}",
            "Features (p)": f"{self.n_features:,}",
            "Stored as": f"{self.dtype}, " + (f"in chunks of {chunk}" if chunk else "not chunked"),
            "Slabs": f"{self.n_slabs:,}, of up to {self.slab_features:,} features",
            "Threads": f"{self.threads} a process",
            "Peak memory": f"at most {in_bytes(self.peak_memory)} beyond the libraries "
            f"(limit {in_bytes(self.memory_limit)})",
            "Each chunk is read": reads,
        }
        return "\n".join(f"{name:<20}{value}" for name, value in rows.items())


def inspect(
    data: Data, *, groups: Groups = None, structures: Sequence[Structure] = (), **options: Any
) -> Inspection:
    """Plan the pass that `summarize` would make, without reading the values.

    Parameters
    ----------
    data, groups, structures, **options
        As in `summarize`.

    Returns
    -------
    Inspection
        Print it, or use its attributes or ``to_dict()``: the orientation, the slabs, the peak
        memory, and how often each chunk is read.

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> hd.inspect(np.zeros((10, 5000))).orientation
    'samples along axis 0, by default'
    """
    options = {k: v for k, v in options.items() if k not in ("checkpoint", "progress")}
    matrix = open_matrix(data, ReadOptions(groups=groups, **options))
    numbered = {str(at): own for at, own in enumerate(checked_structures(structures))}
    design = resolve_design(matrix.samples, matrix.options.groups, matrix.options.covariates)
    plan = plan_summary(matrix, design, numbered)[0].plan
    source = max(matrix.sources, key=lambda source: source.n_bytes)
    return Inspection(
        orientation=matrix.orientation,
        n_samples=matrix.n_samples,
        n_features=matrix.n_features,
        dtype=str(source.dtype),
        stored_chunk=source.chunk_shape if source.is_chunked else None,
        n_slabs=len(plan.slabs),
        slab_features=max(math.prod(tiling.slab_shape) for tiling in plan.tilings),
        threads=plan.threads,
        peak_memory=plan.peak_bytes,
        memory_limit=plan.limit,
        reads_per_chunk=max(
            1 if staged else touches
            for tiling in plan.tilings
            for touches, staged in zip(tiling.touches, tiling.staged, strict=True)
        ),
        staged_bytes=plan.staged_bytes,
    )
