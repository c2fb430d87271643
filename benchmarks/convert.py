"""Time and memory of converting a text table, wide and tall, at one and at ten times the size.

The yardstick is pandas.read_csv as it is commonly called, which rounds less exactly and writes
nothing. It is always given the tall file: the same numbers in a wide one take it ten times as long.

python -m benchmarks.convert [--samples 40] [--features 100000]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hdcov_dask as hd
from benchmarks.measure import best_seconds, in_new_process, resident_bytes, show


def write_table(path: Path, n_samples: int, n_features: int, *, wide: bool) -> None:
    """Write numbers of four decimals, drawn from a pool so that writing is quick."""
    rng = np.random.default_rng(0)
    pool = np.array([f"{value:.4f}" for value in rng.normal(6, 1, 10**5)], dtype=object)
    samples, genes = [f"s{i}" for i in range(n_samples)], [f"gene{j}" for j in range(n_features)]
    rows, columns = (samples, genes) if wide else (genes, samples)
    with path.open("w") as file:
        print("id", ",".join(columns), sep=",", file=file)
        for name in rows:
            cells = pool[rng.integers(len(pool), size=len(columns))]
            print(name, ",".join(cells.tolist()), sep=",", file=file)


def convert(table: Path) -> None:
    hd.convert(table, table.with_suffix(".zarr"), overwrite=True, progress=False)


def memory_of_conversion(table: Path, small: Path) -> int:
    """Return the peak memory beyond what is held after a small table as warm-up."""
    convert(small)
    before = resident_bytes("VmRSS")
    convert(table)
    return resident_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--features", type=int, default=100_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tables = {shape: Path(folder, f"{shape}.csv") for shape in ("wide", "tall")}
        write_table(small := Path(folder, "small.csv"), 8, 20, wide=True)
        for n_features in (arguments.features, 10 * arguments.features):
            for shape, table in tables.items():
                write_table(table, arguments.samples, n_features, wide=shape == "wide")
            cases = {shape: partial(convert, table) for shape, table in tables.items()}
            by_pandas = partial(pd.read_csv, tables["tall"], index_col=0)
            times = best_seconds({**cases, "pandas": by_pandas}, repeats=3)
            for shape, table in tables.items():
                label = f"{shape}, {n_features:,} features"
                memory, _ = in_new_process(memory_of_conversion, table, small)
                show(f"{label}: file, MB", table.stat().st_size / 1e6)
                show(f"{label}: memory, MB", memory / 1e6)
                show(f"{label}: seconds", times[shape])
                show(f"{label}: time over read_csv's", times[shape] / times["pandas"], "<= 1.5")


if __name__ == "__main__":
    main()
