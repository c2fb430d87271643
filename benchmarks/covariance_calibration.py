"""Size and power of the covariance tests, and the effective dimension's coverage, as Markdown.

    python -m benchmarks.covariance_calibration [PART ...]

Rates are in percent, at level 0.05. The part "real" reads the folder that HDCOV_REFERENCE names.
The draws go in batches through the arithmetic of the public functions, and the test suite holds
the two to the same p-values.
"""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

import hdcov_dask as hd
from benchmarks.measure import run_parts
from hdcov_dask.analyses.covariance.methods import DIAGONAL, METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.compute.kernels import add_moments
from hdcov_dask.engine.compute.pair_kernels import feature_pair_means
from hdcov_dask.maths import calibration, statistics
from hdcov_dask.maths.dimension import dimension, dimension_interval
from hdcov_dask.maths.ecdm import pair_means
from hdcov_dask.maths.nulls import batch_sizes, draw_grams
from hdcov_dask.maths.scatter import Scatter

Test: TypeAlias = tuple[str, str]
Population: TypeAlias = Callable[[Generator, tuple[int, ...]], Floats]
"""Draws data sets x samples x features."""

DRAWS = 4000
DESIGNS = ([6], [4, 4], [10], [6, 10], [20])
TESTS = [
    (hypothesis, name)
    for hypothesis, methods in {**METHODS, "diagonal": DIAGONAL}.items()
    for name in methods
]
HIGH_POWERS = ("fisher_t1", "fisher_t2", "qian")


def t_scales(rng: Generator, shape: tuple[int, ...]) -> Floats:
    """Return the factors that make Gaussian samples multivariate t(5), of the same variance."""
    return np.sqrt(3 / rng.chisquare(5, (*shape[:2], 1)))


def genotypes(rng: Generator, shape: tuple[int, ...]) -> Floats:
    frequency = np.linspace(0.05, 0.5, shape[-1])
    alleles = (rng.random((2, *shape), dtype=np.float32) < frequency).sum(axis=0)
    return np.asarray(alleles / np.sqrt(2 * frequency * (1 - frequency)))


POPULATIONS: dict[str, Population] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "t(5)": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "exponential": lambda rng, shape: rng.standard_exponential(shape),
    "genotypes": genotypes,
    "multivariate t(5)": lambda rng, shape: rng.standard_normal(shape) * t_scales(rng, shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape) / math.sqrt(math.e * (math.e - 1)),
}


def design_of(sizes: Sequence[int]) -> Design:
    return Design.of(np.repeat(range(len(sizes)), sizes).tolist())


def gram_pvalues(
    scatter: Scatter, kurtosis: Floats | float = 0.0, *, published: bool = False
) -> dict[Test, Floats]:
    """Return the p-values of each identity and sphericity test that these sizes allow."""
    found, n = {}, scatter.dof
    for hypothesis, methods in METHODS.items():
        for name, method in methods.items():
            if n < method.contrast.order or (name == "srivastava_lrt" and scatter.n_features <= n):
                continue
            statistic = method.statistic(scatter)
            if published or name in HIGH_POWERS:
                values = statistic.value - kurtosis * method.null_mean(scatter, 1)
                found[hypothesis, name] = np.array([method.tail(scatter, z).value for z in values])
            else:
                found[hypothesis, name] = method.null(scatter, kurtosis).above(statistic.excess)
    return found


def feature_pvalues(x: Floats, design: Design) -> dict[Test, Floats]:
    """Return the default p-values of every test, the diagonal ones too."""
    x, p, n = x - x.mean(axis=1, keepdims=True), x.shape[-1], design.dof
    moments, u_sums, ecdm_sums = np.zeros((len(x), 3)), np.zeros((len(x), 2)), np.zeros((len(x), 2))
    for at, data in enumerate(x):
        add_moments(data, design.order, design.bounds, moments[at], u_sums[at])
        scales = feature_pair_means(data, design.order, design.bounds)
        ecdm_sums[at] = scales.sum(), scales @ scales
    scatter = Scatter(x @ x.mT, design, p)
    found = gram_pvalues(scatter, moments[:, 2] * p / scatter.trace**2)
    for name, sums in {"ecdm": ecdm_sums, "u_statistic": u_sums, "srivastava": moments}.items():
        # Srivastava's test refuses data in which one feature dominates, and so does not reject.
        taken = (name != "srivastava") | ((n / (n + 2) * sums[:, 0]) ** 2 > sums[:, 1])
        statistic, null = DIAGONAL[name](Scatter(scatter.gram[taken], design, p), sums[taken].T)
        found["diagonal", name] = np.ones(len(x))
        found["diagonal", name][taken] = null.above(statistic.excess)
    return found


def rate(pvalues: Iterable[Floats]) -> float:
    return 100 * float(np.mean(np.concatenate([*pvalues]) <= 0.05))


def print_table(corner: str, columns: Mapping[str, Mapping[str, str]]) -> None:
    rows = dict.fromkeys(row for own in sorted(columns.values(), key=len)[::-1] for row in own)
    body = ([row, *(column.get(row, "") for column in columns.values())] for row in rows)
    for cells in ([corner, *columns], ["---"] * (len(columns) + 1), *body):
        print("|", " | ".join(cells), "|")
    print(flush=True)


def label(test: Test) -> str:
    return "{} `{}`".format(*test)


def size_ranges(population: Population, p: int) -> dict[str, str]:
    """Return each test's lowest and highest size over the designs, which share their draws."""
    rng = np.random.default_rng(0)
    pvalues: dict[Test, dict[int, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(DRAWS // 100):
        x = population(rng, (100, max(map(sum, DESIGNS)), p))
        for at, sizes in enumerate(DESIGNS):
            for test, values in feature_pvalues(x[:, : sum(sizes)], design_of(sizes)).items():
                pvalues[test][at].append(values)
    rates = {label(test): sorted(map(rate, pvalues[test].values())) for test in TESTS}
    return {
        name: " to ".join(dict.fromkeys([f"{own[0]:.1f}", f"{own[-1]:.1f}"]))
        for name, own in rates.items()
    }


def warned(population: Population) -> dict[str, str]:
    """Return how often a test warns, through the public function, on 200 data sets of N = 10."""
    rng, counts = np.random.default_rng(0), dict.fromkeys(["srivastava", "fisher_t2"], 0)
    for x in population(rng, (200, 10, 1000)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            summary = hd.summarize(x)
            for name in counts:
                caught.clear()
                hd.identity_test(summary, method=name)
                counts[name] += bool(caught)
    return {f"`{name}` warns": f"{count / 2:.0f}" for name, count in counts.items()}


def unwarned() -> None:
    """Print the size of the default sphericity test, without the rejections that it warns of."""
    rng, columns = np.random.default_rng(0), {}
    for n in (6, 20):
        pvalues = []
        for _ in range(DRAWS):
            x = POPULATIONS["log-normal"](rng, (n, 1000))
            if (pvalue := hd.sphericity_test(hd.Summary.from_gram(x @ x.T, 1000)).pvalue) <= 0.05:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    hd.sphericity_test(x)
                pvalue += any("extreme values" in str(doubt.message) for doubt in caught)
            pvalues.append(pvalue)
        columns[f"N = {n}"] = {"log-normal": f"{rate([np.array(pvalues)]):.1f}"}
    print_table("Rejections without a warning", columns)


def features() -> None:
    columns = {name: size_ranges(own, 1000) | warned(own) for name, own in POPULATIONS.items()}
    print_table("Test", columns)


def real() -> None:
    """Draw each gene from its own values, independently of the others, which makes a true null."""
    if "HDCOV_REFERENCE" not in os.environ:
        print("The real data is left out: HDCOV_REFERENCE does not name its folder.")
        return
    folder = Path(os.environ["HDCOV_REFERENCE"]) / "data"
    tables = {
        name: pd.read_csv(folder / f"{name}.csv.gz", index_col=0).drop(columns="group")
        for name in ("colon", "leukemia")
    } | {"ALL": pd.read_csv(folder / "all.tsv.gz", sep="\t", index_col=0).T}
    columns = {}
    for name, table in tables.items():
        values = table.to_numpy()
        plain, scaled = (
            size_ranges(resampled(own), values.shape[1]) for own in (values, values / values.std(0))
        )
        column = {row: (plain if "diagonal" in row else scaled)[row] for row in plain}
        found = hd.effective_dimension(hd.Summary.from_gram(values @ values.T, values.shape[1]))
        columns[name] = {row: cell for row, cell in column.items() if "identity" not in row} | {
            "Effective dimension": "{:.1f} ({:.1f} to {:.1f})".format(
                found.estimate, *found.interval
            )
        }
    print_table("Test", columns)


def resampled(values: Floats) -> Population:
    return lambda rng, shape: values[rng.integers(len(values), size=shape), np.arange(shape[-1])]


def gaussian_batches(
    sizes: Sequence[int], p: int, value: float = 1, count: int = 0, *, is_t: bool = False
) -> Iterable[Scatter]:
    """Draw Gram matrices exactly, for `count` eigenvalues of this value among others of 1."""
    rng, design = np.random.default_rng(0), design_of(sizes)
    n = design.n_samples
    for batch in batch_sizes(DRAWS, n**2):
        grams = draw_grams(rng, batch, n, p - count) + value * draw_grams(rng, batch, n, count)
        scales = t_scales(rng, grams.shape) if is_t else np.ones((1, 1))
        yield Scatter(scales * grams * scales.mT, design, p)


def rates(batches: Iterable[Scatter], *, published: bool = False) -> dict[Test, float]:
    found = [gram_pvalues(scatter, published=published) for scatter in batches]
    return {test: rate(batch[test] for batch in found) for test in found[0]}


def wishart() -> None:
    """Print the default's size / that of the published test."""
    settings = {
        "N = 6": ([6], 10**7, False),
        "N = 20": ([20], 10**7, False),
        "N = 60": ([60], 10**7, False),
        "12 groups of 5": ([5] * 12, 10**7, False),
        "N = 60, p = 10": ([60], 10, False),
        "t(5), N = 6": ([6], 10**7, True),
        "t(5), N = 60": ([60], 10**7, True),
    }
    columns = {}
    for name, (sizes, p, is_t) in settings.items():
        batches = [*gaussian_batches(sizes, p, is_t=is_t)]
        default, published = rates(batches), rates(batches, published=True)
        columns[name] = {
            label(test): f"{own:.1f}" + f" / {published[test]:.1f}" * (test[1] not in HIGH_POWERS)
            for test, own in default.items()
        }
    print_table("Test", columns)


def structures() -> None:
    """Print the same for one eigenvalue among 999 of 1, as intraclass and as a known matrix."""
    rng, p = np.random.default_rng(0), 1000
    columns: dict[str, dict[str, str]] = defaultdict(dict)
    for n in (6, 10, 20, 50):
        design = Design.one_group(n)
        along, rest = draw_grams(rng, DRAWS, n, 1), draw_grams(rng, DRAWS, n, p - 1)
        for spike in (10, 300):
            scatter, weighted = (Scatter(spike**k * along + rest, design, p) for k in (1, 2))
            first, second = (
                pair_means(gram, design).norm_product for gram in (spike * along, rest)
            )
            square = spike**2 + p - 1
            for name, found, null in [
                (
                    "Intraclass",
                    statistics.ecdm_scales(scatter, first + second / (p - 1), first**2),
                    calibration.pair_null(calibration.ecdm_law, scatter),
                ),
                (
                    "Known",
                    statistics.ecdm_known(scatter, weighted.pair_means.norm_sum, square),
                    calibration.known_null(scatter, weighted, square),
                ),
            ]:
                default, published = rate([null.above(found.excess)]), special.ndtr(-found.value)
                columns[f"N = {n}"][f"`{name}`, {spike}"] = (
                    f"{default:.1f} / {rate([published]):.1f}"
                )
    print_table("Structure and eigenvalue", columns)


def power() -> None:
    """Print `hd.power` / simulation."""
    settings = {
        "N = 6: 100 of 1e9 are 4,000": (6, 10**9, 4000, 100),
        "N = 6: 1 of 1e9 is 50,000": (6, 10**9, 50_000, 1),
        "N = 20: 1 of 180 is 8": (20, 180, 8, 1),
        "N = 60: 90 of 180 are 1.4": (60, 180, 1.4, 90),
        "N = 60: 100 of 1e9 are 800": (60, 10**9, 800, 100),
        "N = 60: 1 of 1e9 is 9,000": (60, 10**9, 9000, 1),
    }
    columns: dict[str, dict[str, str]] = defaultdict(dict)
    for name, (n, p, value, count) in settings.items():
        for (hypothesis, method), seen in rates(gaussian_batches([n], p, value, count)).items():
            if method != "srivastava_lrt":
                told = hd.power(
                    hypothesis,
                    method=method,
                    eigenvalues=[value] * count,
                    n_features=p,
                    n_samples=n,
                )
                columns[name][label((hypothesis, method))] = f"{100 * told:.0f} / {seen:.0f}"
    print_table("Test", columns)


def plans() -> None:
    """Print the size that a pilot of 6 plans for a power of 90%, and the default test's power."""
    p = 10**9
    pilot = hd.Summary.from_gram(draw_grams(np.random.default_rng(0), 1, 6, p)[0], p)
    columns: dict[str, dict[str, str]] = defaultdict(dict)
    aims = {"min_effect": (5e8, 1e8), "spike_exponent": (0.485, 0.445)}
    for option, value in [(aim, own) for aim in aims for own in aims[aim]]:
        count = 1000 if option == "min_effect" else 1
        for name in ("chi_square", "asymptotic"):
            plan = hd.plan_sphericity(pilot, calibration=name, **{option: value})
            spike = 1 + math.sqrt(plan.min_effect / count)
            seen = rates(gaussian_batches([plan.n_total], p, spike, count))["sphericity", "ecdm"]
            columns[f"`{name}`"][f"`{option}={value:g}`"] = f"N = {plan.n_total}: {seen:.0f}"
    print_table("Plan", columns)


def coverage() -> None:
    """Print the 95% interval's coverage, and the median estimate over the truth."""
    spectra = {
        "1,000 of 1": (1000, 1, 0),
        "1 of 1,000 is 30": (1000, 30, 1),
        "1 of 1,000 is 300": (1000, 300, 1),
        "100 of 1e7 are 20,000": (10**7, 20_000, 100),
    }
    columns: dict[str, dict[str, str]] = defaultdict(dict)
    for n, is_t in [(6, False), (15, False), (40, False), (15, True), (40, True)]:
        for name, (p, value, count) in spectra.items():
            truth = (p + count * (value - 1)) ** 2 / (p + count * (value**2 - 1))
            batches = [*gaussian_batches([n], p, value, count, is_t=is_t)]
            each = (Scatter(gram, batch.design, p) for batch in batches for gram in batch.gram)
            low, high = np.transpose([dimension_interval(scatter, 0.95) for scatter in each])
            covered = 100 * np.mean((low <= truth) & (truth <= high))
            ratio = min(np.median(np.concatenate([*map(dimension, batches)])), p) / truth
            column = columns[f"{'t(5), ' * is_t}N = {n}"]
            column[f"{name}: {truth:,.0f}"] = f"{covered:.0f} ({ratio:.2f})"
    print_table("Eigenvalues: dimension", columns)


if __name__ == "__main__":
    run_parts(features, unwarned, real, wishart, structures, power, plans, coverage)
