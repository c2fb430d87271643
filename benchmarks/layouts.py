"""The pass on awkward chunk layouts: python -m benchmarks.layouts"""

import tempfile
from pathlib import Path

import numcodecs
import numpy as np
import zarr

from benchmarks.measure import run_parts, show
from benchmarks.stores import footprint, stored
from hdcov_dask.tools.simulate import simulated

LIMIT = "400 MB"


def by_sample() -> None:
    """The same 1.6 GB, in 100 chunks of one sample and in chunks of features."""
    with stored(simulated(100, 4_000_000)) as path:
        other = path.with_name("by_sample.zarr")
        values = zarr.open_array(path / "data")[...]
        zarr.create_array(other, data=np.asarray(values), chunks=(1, 4_000_000))
        del values
        runs = [[footprint(p, memory_limit=LIMIT) for p in (path, other)] for _ in range(2)]
    plain, staged = (min(column) for column in zip(*runs, strict=True))
    show("chunked by feature, s", plain.seconds)
    show("one chunk a sample, s", staged.seconds)
    show("  ratio", staged.seconds / plain.seconds, "4")
    show("  working memory, MB", staged.working, LIMIT)
    show("  working memory over its prediction", staged.working / staged.predicted, "1")


def tiny_chunks(count: int = 1_000_000) -> None:
    """Chunks of 20 x 10 values. They are written directly, as zarr would take many minutes."""
    rng, codec = np.random.default_rng(0), numcodecs.Zstd()
    with tempfile.TemporaryDirectory(prefix="hdcov-benchmark-") as folder:
        path = Path(folder, "tiny.zarr")
        zarr.create_array(path, shape=(20, 10 * count), chunks=(20, 10), dtype="f4")
        (files := path / "c" / "0").mkdir(parents=True)
        for index in range(count):
            (files / str(index)).write_bytes(codec.encode(rng.standard_normal(200, np.float32)))
        used = footprint(path)
    show(f"{count:,} chunks of 800 bytes, s", used.seconds)
    show("  working memory, MB", used.working)
    show("  working memory over its prediction", used.working / used.predicted, "1")


if __name__ == "__main__":
    run_parts(by_sample, tiny_chunks)
