"""Size and power of the mean tests, and the bias of eigenvalues.

    python -m benchmarks.spiked_validation [--study NAME] [--runs N]

Each study prints a Markdown table. Each row has its own seed, and so the same figures whatever
else is run. The study "expression" reads the folder that HDCOV_REFERENCE names.
"""

import argparse
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.random import Generator
from threadpoolctl import threadpool_limits

import hdcov_dask as hd
from hdcov_dask.analyses.components import METHODS
from hdcov_dask.core.types import Floats

Row: TypeAlias = dict[str, str]
Studies: TypeAlias = Mapping[str, tuple[Callable[[Any, int, Generator], Row], Mapping[str, Any]]]

REFERENCE = os.environ.get("HDCOV_REFERENCE", "")
TESTS: dict[str, dict[str, Any]] = {
    "permutation": {"n_resamples": 999},
    "distance": {"method": "distance"},
    "aoshima_yata": {"method": "aoshima_yata"},
    'origin="zero"': {"method": "aoshima_yata", "origin": "zero"},
}


@dataclass(frozen=True)
class Population:
    """Independent features of variance 1, but for the first few, whose variances are `spikes`."""

    size: int
    spikes: tuple[float, ...] = (100, 32)
    n_features: int = 1000
    scale: float = 1
    mean: float | Floats = 0
    dof: float | None = None
    """Makes the samples multivariate t."""

    def draw(self, rng: Generator) -> Floats:
        x = rng.standard_normal((self.size, self.n_features))
        x[:, : len(self.spikes)] *= np.sqrt(self.spikes)
        if self.dof:
            x *= np.sqrt((self.dof - 2) / rng.chisquare(self.dof, (self.size, 1)))
        return self.scale * x + self.mean


A, B = Population(30), Population(45)
ELSEWHERE, HUGE = (1, 1, 100, 32), (10_000, 3200)
SPREAD, ALONG_SPIKE = np.full(1000, math.sqrt(1 / 1000)), np.eye(1000)[0]


def both(**changes: Any) -> tuple[Population, Population]:
    return replace(A, **changes), replace(B, **changes)


ONE_DISTRIBUTION = {
    "one distribution": (A, B),
    "no spikes": both(spikes=()),
    "spikes of 10,000 and 3,200": both(spikes=HUGE),
    "common mean of 1 in each feature": both(mean=1),
    "multivariate t, 5 degrees of freedom": both(dof=5),
    "10 + 15 samples": (Population(10), Population(15)),
}
TWO_DISTRIBUTIONS = {
    "smaller group scaled by 1.5": (replace(A, scale=1.5), B),
    "larger group scaled by 1.5": (A, replace(B, scale=1.5)),
    "orthogonal spikes": (A, replace(B, spikes=ELSEWHERE)),
    "orthogonal spikes of 10,000 and 3,200": (Population(30, HUGE), Population(45, (1, 1, *HUGE))),
    "spikes in the smaller group only": (A, replace(B, spikes=())),
    "orthogonal spikes, 15 + 60, smaller scaled by 1.5": (
        Population(15, ELSEWHERE, scale=1.5),
        Population(60),
    ),
    "orthogonal spikes, 15 + 60, larger scaled by 1.5": (
        Population(15, ELSEWHERE),
        Population(60, scale=1.5),
    ),
    "orthogonal spikes, 6 + 60, smaller scaled by 2": (
        Population(6, ELSEWHERE, scale=2),
        Population(60),
    ),
}
SHIFTS = {
    "squared shift 3 over all features": (A, replace(B, mean=math.sqrt(3) * SPREAD)),
    "squared shift 6 over all features": (A, replace(B, mean=math.sqrt(6) * SPREAD)),
    "squared shift 6, no spikes": (Population(30, ()), Population(45, (), mean=6**0.5 * SPREAD)),
    "squared shift 6, spikes of 10,000 and 3,200": (
        Population(30, HUGE),
        Population(45, HUGE, mean=math.sqrt(6) * SPREAD),
    ),
    "squared shift 50 along the first spike": (A, replace(B, mean=math.sqrt(50) * ALONG_SPIKE)),
    "squared shift 400, one spike of 100,000": (
        Population(30, (100_000,)),
        Population(45, (100_000,), mean=20 * SPREAD),
    ),
}
SHAPES = {
    f"{size} x {n_features:,}": Population(size, (400, 100), n_features)
    for size, n_features in [(15, 1000), (50, 1000), (50, 5000)]
}


def summary_of(x: Floats) -> hd.Summary:
    return hd.Summary.from_gram(x @ x.T, x.shape[1])


def mean_tests(x: Floats, n_first: int, rng: Generator) -> dict[str, bool]:
    """Tell which tests reject between the first rows and the rest, and whether any warned."""
    test = partial(hd.mean_test, summary_of(x), np.arange(len(x)) < n_first, rng=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hd.AssumptionWarning)
        rejected = {name: test(**options).pvalue <= 0.05 for name, options in TESTS.items()}
    return rejected | {"warned": bool(caught)}


def rates(outcomes: Sequence[Mapping[str, float]]) -> Row:
    return {str(name): f"{rate:.1%}" for name, rate in pd.DataFrame(outcomes).mean().items()}


def rejections(groups: tuple[Population, Population], runs: int, rng: Generator) -> Row:
    draws = (np.vstack([group.draw(rng) for group in groups]) for _ in range(runs))
    return rates([mean_tests(x, groups[0].size, rng) for x in draws])


def power_formula(spike: float, runs: int, rng: Generator) -> Row:
    """Set the asymptotic power of aoshima_yata, told of its one spike, against its true power."""
    one = Population(60, (spike,))
    groups = one, replace(one, mean=math.sqrt(3) * SPREAD)
    summaries = (summary_of(np.vstack([group.draw(rng) for group in groups])) for _ in range(runs))
    test = partial(hd.mean_test, groups=np.arange(120) < 60, method="aoshima_yata", n_spikes=1)
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        results = [test(summary) for summary in summaries]
    return rates([{"power(3)": r.power(3), "rejected": r.pvalue <= 0.05} for r in results])


def read_expression(name: str) -> tuple[Floats, "pd.Series[str]"]:
    """Return a real data set, with samples as rows, and their classes."""
    folder = Path(REFERENCE, "data")
    if name == "all":
        table = pd.read_csv(folder / "all.tsv.gz", sep="\t", index_col=0)
        return table.to_numpy().T, pd.read_csv(folder / "all_samples.csv")["lineage"]
    table = pd.read_csv(folder / f"{name}.csv.gz", index_col="sample")
    classes = table.pop("group")
    return table.to_numpy(), classes


def expression(name: str, runs: int, rng: Generator) -> Row:
    """Compare random halves of the larger class."""
    x, classes = read_expression(name)
    x = x[classes == classes.mode()[0]]
    return rates([mean_tests(rng.permutation(x), len(x) // 2, rng) for _ in range(runs)])


def eigenvalues(population: Population, runs: int, rng: Generator) -> Row:
    summaries = [summary_of(population.draw(rng)) for _ in range(runs)]
    row = {}
    for method in METHODS:
        found = [hd.pca(summary, 2, method=method).eigenvalues.values for summary in summaries]
        row[method] = "{:.0f}, {:.0f}".format(*np.mean(found, axis=0))
    return row


STUDIES: Studies = {
    "size": (rejections, ONE_DISTRIBUTION | TWO_DISTRIBUTIONS),
    "power": (rejections, SHIFTS),
    "formula": (power_formula, {f"spike of {spike:,}": spike for spike in (40, 400, 4000)}),
    "expression": (expression, {name: name for name in ("colon", "leukemia") if REFERENCE}),
    "eigenvalues": (eigenvalues, SHAPES),
}


def measure(studies: Studies, study: str, setting: str, runs: int) -> Row:
    """Return one row of a table, seeded by its name."""
    simulate, settings = studies[study]
    rng = np.random.default_rng([*f"{study}: {setting}".encode()])
    with threadpool_limits(1):  # threads only slow such small matrices down
        return {"Setting": setting} | simulate(settings[setting], runs, rng)


def main(studies: Studies, description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--study", choices=studies, action="append")
    parser.add_argument("--runs", type=int, default=2000)
    options = parser.parse_args()
    if not REFERENCE:
        print("The expression data is left out: HDCOV_REFERENCE does not name its folder.")
    for study in options.study or studies:
        print(f"\n{study}, {options.runs:,} runs\n")
        for number, setting in enumerate(studies[study][1]):
            row = measure(studies, study, setting, options.runs)
            header = [] if number else [list(row), ["---"] * len(row)]
            for cells in [*header, list(row.values())]:
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(STUDIES, __doc__)
