"""Speed and memory of the permutation test, and of components with their maps against xeofs.

    python -m benchmarks.spiked [permutations] [maps] [memory]

The stores are written to a temporary folder, and take up to 1.6 GB.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import hdcov_dask as hd
from benchmarks.measure import best_seconds, in_new_process, run_parts, show
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.nulls import draw_grams
from hdcov_dask.tools.simulate import simulated

N_RESAMPLES = 9999
N_COMPONENTS = 5


def spiked_summary(n_samples: int, n_features: int) -> hd.Summary:
    """Draw the summary of noise with two strong spikes, at a cost that does not grow with p."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((n_samples, 2)) * np.sqrt([n_features / 10, n_features / 30])
    noise = draw_grams(rng, 1, n_samples, n_features - 2)[0]
    return hd.Summary.from_gram(noise + scores @ scores.T, n_features)


def traced_bytes(work: Callable[[], object]) -> int:
    """Return the most that a call allocates at one time."""
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def permutations(n_samples: int = 200) -> None:
    """Each relabelling is multiplied by the views without 0, 1 and 2 spikes, and their squares."""
    rng, groups = np.random.default_rng(0), np.arange(n_samples) % 2
    labels, matrices = rng.random((N_RESAMPLES, n_samples)), rng.random((6, n_samples, n_samples))
    out = np.empty_like(labels)
    for n_features in (10**3, 10**9):
        test = partial(hd.mean_test, spiked_summary(n_samples, n_features), groups, rng=0)
        times = best_seconds(
            {"test": test, "bare": lambda: [np.matmul(labels, m, out=out) for m in matrices]}
        )
        size = f"N = {n_samples}, p = {n_features:.0e}"
        show(f"{N_RESAMPLES:,} permutations, {size}: seconds", times["test"])
        show("  over the bare matrix products", times["test"] / times["bare"], "<= 10")
        for count in (N_RESAMPLES, 99_999):
            peak = traced_bytes(partial(test, n_resamples=count))
            show(f"  MB allocated for {count:,} permutations", peak / 1e6)


def write_store(folder: str, n_features: int) -> Path:
    """Write 100 samples with five spikes, in float32 chunks of 4 MB."""
    path = Path(folder, f"{n_features}.zarr")
    data = simulated(100, n_features, spikes=[n_features / 2**j for j in range(N_COMPONENTS)])
    data.drop_vars("sample").rename("data").to_zarr(path, consolidated=False)
    return path


def our_maps(path: Path, method: str = "noise_reduction") -> Floats:
    return np.asarray(hd.pca(path, N_COMPONENTS, method=method).components)


def peer_maps(path: Path, *, load: bool = False) -> Floats:
    import xeofs  # here, so that it does not count towards our memory

    data = xr.open_zarr(path, consolidated=False)["data"]
    data = data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
    model = xeofs.single.EOF(n_modes=N_COMPONENTS, random_state=0)
    model.fit(data.load() if load else data, dim="sample")
    return np.asarray(model.components().transpose("mode", ...))


def maps() -> None:
    """Time both from the path of a store to five maps in memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_store(folder, 10**6)
        cosines = np.vecdot(our_maps(path, "conventional"), peer_maps(path))
        times = best_seconds(
            {
                "hdcov_dask": partial(our_maps, path),
                "xeofs": partial(peer_maps, path),
                "xeofs, loading all data first": partial(peer_maps, path, load=True),
            },
            repeats=3,
        )
    ours = times.pop("hdcov_dask")
    show("Five components with maps, N = 100, p = 1e6: seconds", ours)
    for name, peer in times.items():
        show(f"  times faster than {name} ({peer:.1f} s)", peer / ours, ">= 5" * (name == "xeofs"))
    show("  least cosine between its maps and our conventional ones", np.abs(cosines).min())


def save_our_maps(path: Path) -> None:
    components = hd.pca(path, N_COMPONENTS).components
    components.to_zarr(path.with_suffix(".maps"), consolidated=False)


def memory() -> None:
    """Measure the peak of a fresh process, with its imports."""
    with tempfile.TemporaryDirectory() as folder:
        for n_features in (250_000, 10**6, 4 * 10**6):
            path = write_store(folder, n_features)
            _, peak = in_new_process(save_our_maps, path)
            show(f"Peak MB with the maps written to zarr, p = {n_features:,}", peak / 1e6, "flat")
            if n_features <= 10**6:
                show("  xeofs", in_new_process(peer_maps, path)[1] / 1e6)


if __name__ == "__main__":
    run_parts(permutations, maps, memory)
