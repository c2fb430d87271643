"""Time and memory of converting a text table, wide and tall, at one and at ten times the size.

python -m benchmarks.convert [--samples 40] [--features 100000]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import in_new_process, resident_bytes, seconds, show
from hdcov_dask.tools.convert import convert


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


def timed_conversion(table: Path, small: Path) -> tuple[float, int]:
    """Return the better of two times, and the memory held after a small table as warm-up."""
    convert(small, small.with_suffix(".zarr"), overwrite=True)
    before = resident_bytes("VmRSS")
    work = partial(convert, table, table.with_suffix(".zarr"), overwrite=True)
    return min(seconds(work) for _ in range(2)), before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--features", type=int, default=100_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table, small = Path(folder, "table.csv"), Path(folder, "small.csv")
        write_table(small, 8, 20, wide=True)
        for shape in ("wide", "tall"):
            runs = []
            for n_features in (arguments.features, 10 * arguments.features):
                write_table(table, arguments.samples, n_features, wide=shape == "wide")
                (time, before), peak = in_new_process(timed_conversion, table, small)
                runs.append(np.array([table.stat().st_size / 1e6, time, (peak - before) / 1e6]))
                for name, value in zip(
                    ("file, MB", "seconds", "memory, MB"), runs[-1], strict=True
                ):
                    show(f"{shape}, {n_features:,} features: {name}", value)
                if shape == "tall" and len(runs) == 1:
                    by_pandas = seconds(lambda: pd.read_csv(table, index_col=0))
                    show(f"{shape}: time over that of pandas.read_csv alone", time / by_pandas)
            size, time_growth, memory_growth = runs[1] / runs[0]
            show(f"{shape}: growth of the time", time_growth, f"<= {size:.1f}")
            show(f"{shape}: growth of the memory", memory_growth, f"<= {size:.1f}")


if __name__ == "__main__":
    main()
