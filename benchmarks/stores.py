"""Temporary stores for the benchmarks, and the memory of a pass over one."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import hdcov_dask as hd
from benchmarks.measure import in_new_process, resident_bytes, seconds
from hdcov_dask.tools.inspect import inspect
from hdcov_dask.tools.simulate import write_simulation


@contextmanager
def stored(data: xr.DataArray) -> Iterator[Path]:
    """Write data to a zarr store that is deleted afterwards, if the disk has room for it."""
    with tempfile.TemporaryDirectory(prefix="hdcov-benchmark-") as folder:
        if shutil.disk_usage(folder).free < 1.5 * data.nbytes:
            raise SystemExit(f"This needs {1.5 * data.nbytes / 1e9:.1f} GB free in {folder}.")
        path = Path(folder, "data.zarr")
        write_simulation(data, path, progress=False)
        yield path


class Footprint(NamedTuple):
    """The time of a pass in a fresh process, and its memory in MB."""

    seconds: float
    resident: float
    working: float
    predicted: float


def footprint(path: Path, **options: Any) -> Footprint:
    """Measure a pass. Its working memory is the peak less what the loaded libraries take."""
    (elapsed, before, predicted), peak = in_new_process(_pass, path, options)
    return Footprint(elapsed, peak / 1e6, (peak - before) / 1e6, predicted / 1e6)


def _pass(path: Path, options: dict[str, Any]) -> tuple[float, int, int]:
    hd.summarize(np.random.default_rng(0).normal(size=(8, 100)), structures=[hd.Diagonal()])
    predicted, before = inspect(path, **options).peak_memory, resident_bytes("VmRSS")
    return seconds(lambda: hd.summarize(path, **options)), before, predicted
