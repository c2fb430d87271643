"""The pass against hand-written dask and the hardware's floor: python -m benchmarks.one_pass"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import hdcov_dask as hd
from benchmarks.measure import best_seconds, run_parts, show
from benchmarks.stores import footprint, stored
from hdcov_dask.core.design import Design
from hdcov_dask.engine.compute.kernels import add_moments
from hdcov_dask.tools.simulate import simulated

PRODUCT_WIDTHS = (500, 2000, 10_000)
PANEL_WIDTH = 512


def by_hand(path: Path) -> None:
    x = da.from_zarr(path / "data").astype(np.float64)
    x = x - x.mean(0)
    (x @ x.T).compute()


def decode_files(path: Path) -> None:
    files = [file for file in (path / "data" / "c").rglob("*") if file.is_file()]
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(lambda file: len(numcodecs.Zstd().decode(file.read_bytes())), files))


def bare_products(n: int, p: int, width: int) -> None:
    """Multiply as many features as the store has, from one block that is in memory already."""
    block = np.ones((n, width))

    def share(_: int) -> None:
        product = np.empty((n, n))
        for _ in range(p // width // CPU_COUNT):
            np.matmul(block, block.T, out=product)

    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(share, range(CPU_COUNT)))


def bare_moments(n: int, p: int) -> None:
    """Add up as many features' moments. They hold the U-statistic's term, and bound its cost."""
    panel, design = np.random.default_rng(0).normal(size=(n, PANEL_WIDTH)), Design.one_group(n)

    def share(_: int) -> None:
        sums, scales = np.zeros(3), np.zeros(2)
        for _ in range(p // PANEL_WIDTH // CPU_COUNT):
            add_moments(panel, design.order, design.bounds, sums, scales)

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(share, range(CPU_COUNT)))


def speed(n: int, p: int, *, over_dask: str, over_floor: str) -> None:
    with stored(simulated(n, p)) as path:
        times = best_seconds(
            {
                "pass": lambda: hd.summarize(path),
                "pass with the diagonal term": lambda: hd.summarize(
                    path, structures=[hd.Diagonal()]
                ),
                "from xr.open_zarr": lambda: hd.summarize(xr.open_zarr(path)["data"]),
                "moments": partial(bare_moments, n, p),
                "hand-written dask": lambda: by_hand(path),
                "decoding": lambda: decode_files(path),
                **{f"width {w}": partial(bare_products, n, p, w) for w in PRODUCT_WIDTHS},
            },
            repeats=3,
        )
    times["products"] = min(times.pop(f"width {width}") for width in PRODUCT_WIDTHS)
    print(f"N = {n:,}, p = {p:,}")
    for name, value in times.items():
        show(f"  {name}, s", value)
    show("  from xr.open_zarr over its path", times["from xr.open_zarr"] / times["pass"], "1.2")
    show("  pass over hand-written dask", times["pass"] / times["hand-written dask"], over_dask)
    show(
        "  pass over the floor", times["pass"] / (times["decoding"] + times["products"]), over_floor
    )
    show(
        "  with the diagonal term over without",
        times["pass with the diagonal term"] / times["pass"],
        "3",
    )
    show(
        "  moments, with the U-statistic's term, over pass", times["moments"] / times["pass"], "0.2"
    )


def memory() -> None:
    peaks = []
    for p in (1_000_000, 10_000_000):
        with stored(simulated(100, p)) as path:
            used = footprint(path, structures=[hd.Diagonal()])
        show(f"N = 100, p = {p:,}: peak resident, MB", used.resident, "700")
        show("  working memory over its prediction", used.working / used.predicted, "1")
        peaks.append(used.resident)
    show("peak at ten times p", peaks[1] / peaks[0], "1.2")


def few_samples() -> None:
    speed(100, 4_000_000, over_dask="0.5", over_floor="1.4")


def many_samples() -> None:
    speed(1000, 400_000, over_dask="0.8", over_floor="1.2")


if __name__ == "__main__":
    run_parts(few_samples, many_samples, memory)
