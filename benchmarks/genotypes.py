"""Genotypes beside plink2, and the pass in single precision.

    python -m benchmarks.genotypes [calls] [standardized] [single] [accuracy]

Debian has plink2. Install libopenblas0 with it: the default BLAS makes --make-rel much slower.
"""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from bed_reader import to_bed
from dask.system import CPU_COUNT

import hdcov_dask as hd
from benchmarks.measure import best_seconds, run_parts, show
from benchmarks.stores import stored
from hdcov_dask.analyses import covariance
from hdcov_dask.tools.simulate import simulated

NO_CALL = -127


def write_genotypes(folder: Path, n: int, p: int, missing: float) -> None:
    """Write the same calls as int8 zarr and as a PLINK fileset. Frequencies are 0.05 to 0.5."""
    rng, calls, width = np.random.default_rng(0), np.empty((n, p), np.int8), 4_000_000 // n
    for start in range(0, p, width):
        own = calls[:, start : start + width]
        draws = rng.random((3, *own.shape), np.float32)
        own[:] = (draws[:2] < rng.uniform(0.05, 0.5, own.shape[1])).sum(axis=0)
        own[draws[2] < missing] = NO_CALL
    labels = {"chromosome": np.full(p, "1"), "bp_position": np.arange(p) + 1}
    to_bed(folder / "calls.bed", calls, labels)
    store = xr.Dataset({"calls": (("sample", "variant"), calls)})
    store.to_zarr(
        folder / "calls.zarr", encoding={"calls": {"chunks": (n, width)}}, consolidated=False
    )


@contextmanager
def genotypes(n: int, p: int, missing: float = 0) -> Iterator[tuple[Path, Path]]:
    if shutil.which("plink2") is None:
        raise SystemExit("This needs plink2.")
    with (
        tempfile.TemporaryDirectory(prefix="hdcov-benchmark-") as name,
        warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning),
    ):
        write_genotypes(Path(name), n, p, missing)
        yield Path(name, "calls.zarr"), Path(name, "calls.bed")


def plink2(bed: Path, *command: str) -> None:
    stem = str(bed.with_suffix(""))
    options = ["--bfile", stem, "--out", stem, "--threads", str(CPU_COUNT), "--silent"]
    subprocess.run(["plink2", *options, *command], check=True)


def calls() -> None:
    for n, p in [(1000, 400_000), (200, 2_000_000)]:
        with genotypes(n, p) as (store, bed):
            cases = {path.suffix: partial(hd.summarize, path) for path in (store, bed)}
            king = partial(plink2, bed, "--make-king", "bin", "triangle")
            times = best_seconds({"plink2": king, **cases}, 3)
        show(f"{n:,} x {p:,} genotypes: plink2 --make-king, s", times["plink2"])
        for name in cases:
            show(f"  from {name}, over plink2", times[name] / times["plink2"], "1, then 0.5")


def standardized() -> None:
    with genotypes(1000, 400_000, missing=0.01) as (store, bed):
        options: dict[str, Any] = {"standardize": True, "nan_policy": "mean"}
        cases = {
            (f"{path.suffix}, {precision}"): partial(
                hd.summarize, path, precision=precision, missing_value=NO_CALL, **options
            )
            for path in (store, bed)
            for precision in ("double", "single")
        }
        relationships = partial(plink2, bed, "--make-rel", "bin", "triangle")
        times = best_seconds({"plink2": relationships, **cases}, 3)
    show("1,000 x 400,000, standardized, 1% missing: plink2 --make-rel, s", times["plink2"])
    for name in cases:
        target = "0.45" if name.endswith("single") else "0.7"
        show(f"  from {name}, over plink2", times[name] / times["plink2"], target)


def single() -> None:
    with stored(simulated(1000, 400_000)) as path:
        cases = {own: partial(hd.summarize, path, precision=own) for own in ("double", "single")}
        times = best_seconds(cases, 3)
    show("1,000 x 400,000 float32 in double precision, s", times["double"])
    show("  in single precision, times as fast", times["double"] / times["single"], "1.6")


def statistics(summary: hd.Summary) -> dict[str, float]:
    groups = np.arange(summary.n_samples) % 2
    tests = [
        *(hd.identity_test(summary, method=own) for own in covariance.IDENTITY_METHODS),
        *(hd.sphericity_test(summary, method=own) for own in covariance.SPHERICITY_METHODS),
        hd.diagonal_test(summary, method="u_statistic"),
        hd.diagonal_test(summary, method="srivastava"),
        hd.mean_test(summary, groups, method="distance"),
        hd.covariance_test(summary, groups, n_resamples=99, rng=0),
        hd.anova(summary, "group", design={"group": groups}, n_resamples=99, rng=0)["group"],
    ]
    return {f"{test.hypothesis} {test.method}": test.statistic for test in tests}


def accuracy(p: int = 10**8) -> None:
    """The data is drawn as it is read. Up to 128 samples and beyond take different kernels."""
    for n, offset in [(20, 0), (20, 1e6), (130, 1e6)]:
        x = simulated(n, p).astype(np.float64) + offset
        double, single = (
            statistics(hd.summarize(x, precision=own)) for own in ("double", "single")
        )
        worst = max(double, key=lambda name: abs(single[name] - double[name]))
        label = f"N = {n}, offset {offset:g}: largest change, in {worst}"
        show(label, abs(single[worst] - double[worst]), "0.01")


if __name__ == "__main__":
    run_parts(calls, standardized, single, accuracy)
