"""Simulated data of any size, with a structure that is known exactly."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count
from hdcov_dask.core.storage import StrPath, replacing
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.engine.schedule.run import progress_bar

_NOISE_VARIANCE = {"float32": 1.0, "float64": 1.0, "int8": 0.5}
_CHUNK_BYTES = 4_000_000
_PAIRS = 2**14  # drawn at a time, so that they stay in the cache


def simulate(
    path: StrPath,
    n_samples: int,
    n_features: int,
    *,
    spikes: Sequence[float] = (),
    n_groups: int = 1,
    shift: float = 0.0,
    n_batches: int = 1,
    batch_shift: float = 0.0,
    dtype: str = "float32",
    chunk_features: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool | None = None,
) -> None:
    """Write noise with planted spikes, groups and batches to a labelled zarr store.

    Memory does not grow with the size of the store.

    Parameters
    ----------
    path
        The local path of the new store, whose variable is "data".
    n_samples, n_features
        The lengths of the dimensions "sample" and "feature".
    spikes
        The eigenvalues that stand above the noise.
    n_groups, shift
        The number of groups, which the coordinate "group" names in a random order, and the
        squared distance between any two of their means.
    n_batches, batch_shift
        The same for the coordinate "batch". Each batch is a stretch of successive samples.
    dtype
        ``"float32"`` or ``"float64"`` for standard normal noise. ``"int8"`` for genotypes 0, 1
        and 2 of variance 1/2, whose allele frequency carries the structure.
    chunk_features
        The features in a chunk, by default about 4 MB of them.
    seed
        The same seed and chunks give the same values on any scheduler, to the last digit or
        so on another kind of processor.
    overwrite, progress
        As in `convert`.

    Notes
    -----
    The features are cut into equal runs: one for each spike, then for each shifted group, then for
    each shifted batch. A spike's direction, or a mean, is constant on its run and zero elsewhere.

    Examples
    --------
    >>> import tempfile
    >>> import hdcov_dask as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = f"{folder}/study.zarr"
    ...     hd.simulate(store, 40, 5000, n_groups=2, shift=200, n_batches=4, batch_shift=3000)
    ...     result = hd.anova(store, "group + batch", n_resamples=999, rng=0)
    >>> result.table["share"].round(2).to_dict()
    {'group': 0.01, 'batch': 0.18}
    """
    data = simulated(
        n_samples, n_features, spikes=spikes, n_groups=n_groups, shift=shift, n_batches=n_batches,
        batch_shift=batch_shift, dtype=dtype, chunk_features=chunk_features, seed=seed,
    )  # fmt: skip
    write_simulation(data, path, overwrite=overwrite, progress=progress)


def simulated(
    n_samples: int,
    n_features: int,
    *,
    spikes: Sequence[float] = (),
    n_groups: int = 1,
    shift: float = 0.0,
    n_batches: int = 1,
    batch_shift: float = 0.0,
    dtype: str = "float32",
    chunk_features: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Return the data of `simulate` as a dask array that is drawn when read.

    Examples
    --------
    >>> lazy = simulated(50, 10**9, spikes=[1e6]).data
    >>> lazy.nbytes, lazy.chunksize
    (200000000000, (50, 20000))
    """
    n_samples = check_count("The number of samples", n_samples, MIN_SAMPLES)
    n_features = check_count("The number of features", n_features, 2)
    check_choice("dtype", dtype, _NOISE_VARIANCE)
    if chunk_features is None:
        chunk_features = max(1, _CHUNK_BYTES // (n_samples * np.dtype(dtype).itemsize))
    width = check_count("The features in a chunk", chunk_features, 1)
    rng = np.random.default_rng(check_count("The seed", seed, 0))

    n_groups = _check_levels("groups", n_groups, n_samples)
    n_batches = _check_levels("batches", n_batches, n_samples)
    groups = rng.permutation(n_samples) % n_groups
    batches = np.arange(n_samples) * n_batches // n_samples
    scores = np.hstack(
        [
            _spike_scores(rng, n_samples, spikes, _NOISE_VARIANCE[dtype]),
            _mean_scores("groups", groups, "shift", shift),
            _mean_scores("batches", batches, "batch shift", batch_shift),
        ]
    )
    edges, offsets = _spread(scores, n_features)
    if dtype == "int8" and np.abs(offsets).max(initial=0) > 1:
        raise InputError(
            "Genotypes lie between 0 and 2 and cannot hold so strong a structure: lower the "
            "spikes and the shifts, or add features."
        )

    model = _Model(n_features, width, dtype, seed, edges, offsets)
    chunks = da.core.normalize_chunks((-1, width), (n_samples, n_features))
    meta = np.empty((0, 0), dtype)
    values = da.map_blocks(model.draw, chunks=chunks, dtype=dtype, meta=meta)
    coords = {"sample": ("sample", _names("s", n_samples))}
    if n_groups > 1:
        coords["group"] = ("sample", _names("g", n_groups)[groups])
    if n_batches > 1:
        coords["batch"] = ("sample", _names("b", n_batches)[batches])
    return xr.DataArray(values, dims=("sample", "feature"), coords=coords, name="data")


def write_simulation(
    data: xr.DataArray, path: StrPath, *, overwrite: bool = False, progress: bool | None = None
) -> None:
    """Write what `simulated` returned to a zarr store, a chunk at a time on every core."""
    bar = progress_bar("Writing", " features", 0, data.sizes["feature"], progress)
    with replacing(path, overwrite=overwrite) as scratch, bar as advance:

        def counted(chunk: NDArray[Any]) -> NDArray[Any]:
            if advance:
                advance(chunk.shape[1])
            return chunk

        values = data.data.map_blocks(counted, name="counted", meta=np.empty((0, 0), data.dtype))
        dataset = data.copy(data=values).to_dataset()
        with warnings.catch_warnings():
            # zarr doubts the index of metadata that xarray warns about when it is not there.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            write = dataset.to_zarr(scratch, compute=False, write_empty_chunks=True)
        # Leaving the pool waits for its writes, so that none follows the clean-up of a failure.
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            write.compute(scheduler=pool)


@dataclass(frozen=True, eq=False)
class _Model:
    """Noise, plus ``offsets[i, j]`` in sample i from feature ``edges[j]`` to ``edges[j + 1]``."""

    n_features: int
    width: int
    dtype: str
    seed: int
    edges: Ints
    offsets: Floats

    def draw(self, block_id: tuple[int, int]) -> NDArray[Any]:
        """Draw one chunk from a stream of its own."""
        start = block_id[1] * self.width
        shape = len(self.offsets), min(self.width, self.n_features - start)
        bits = np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=block_id[1:]))
        bounds = np.clip(self.edges - start, 0, shape[1])
        runs = [(slice(*bounds[j : j + 2]), self.offsets[:, [j]]) for j in range(len(bounds) - 1)]

        if self.dtype == "int8":
            uniform = bits.random_raw(math.prod(shape) // 2 + 1).view(np.uint16)
            alleles = uniform[: 2 * math.prod(shape)].reshape(2, *shape)
            genotypes = np.empty(shape, np.int8)
            for run, offset in runs or [(slice(None), np.zeros(1))]:
                frequency = np.minimum((1 + offset) * 2**15, 2**16 - 1).round().astype(np.uint16)
                first, second = (alleles[:, :, run] < frequency).view(np.int8)
                genotypes[:, run] = first + second
            return genotypes

        if self.dtype == "float32":
            values = _normal_float32(bits, math.prod(shape)).reshape(shape)
        else:
            values = np.random.Generator(bits).standard_normal(shape)
        for run, offset in runs:
            values[:, run] += offset.astype(self.dtype)
        return values


def _normal_float32(bits: np.random.BitGenerator, size: int) -> NDArray[Any]:
    """Draw by the Box-Muller transform, which vectorises where NumPy's ziggurat does not."""
    values = np.empty((-(-size // (2 * _PAIRS)), 2, _PAIRS), np.float32)
    for piece in values:
        radius, angle = bits.random_raw(_PAIRS).view(np.uint32).reshape(2, -1).astype(np.float32)
        radius = np.sqrt(-2 * np.log((radius + 0.5) * 2.0**-32))
        angle *= 2 * math.pi * 2.0**-32
        np.cos(angle, out=piece[0])
        np.sin(angle, out=piece[1])
        piece *= radius
    return values.reshape(-1)[:size]


def _check_levels(kind: str, count: int, n_samples: int) -> int:
    count = check_count(f"The number of {kind}", count, 1)
    if count * MIN_SAMPLES > n_samples:
        raise InputError(
            f"The {kind} need {MIN_SAMPLES} samples each, so {n_samples} samples make at most "
            f"{n_samples // MIN_SAMPLES} {kind}, not {count}."
        )
    return count


def _spike_scores(
    rng: np.random.Generator, n_samples: int, spikes: Sequence[float], noise: float
) -> Floats:
    added = [check_between("A spike", spike, noise, 1e30) - noise for spike in spikes]
    return rng.standard_normal((n_samples, len(added))) * np.sqrt(added)


def _mean_scores(kind: str, codes: Ints, name: str, shift: float) -> Floats:
    """Put the means of the groups or batches at the corners of a regular simplex."""
    if shift == 0:
        return np.empty((len(codes), 0))
    if not codes.any():
        raise InputError(f"A {name} lies between {kind}: ask for at least two.")
    corners: Floats = np.eye(codes.max() + 1)[codes]
    return corners * math.sqrt(check_between(f"The {name}", shift, 0, 1e30) / 2)


def _spread(scores: Floats, n_features: int) -> tuple[Ints, Floats]:
    """Give each column of scores a run of features, over which it is spread at unit length."""
    n_runs = scores.shape[1]
    if n_runs > n_features:
        raise InputError(f"These spikes and shifts need {n_runs} features, not {n_features}.")
    edges = np.arange(n_runs + 1) * n_features // max(n_runs, 1)
    return edges, scores / np.sqrt(np.diff(edges))


def _names(prefix: str, count: int) -> NDArray[np.object_]:
    return np.array([f"{prefix}{i + 1:0{len(str(count))}}" for i in range(count)], dtype=object)
