"""The size of the identity and sphericity tests, and `hd.power` beside simulation, as Markdown."""

from collections.abc import Iterable

import numpy as np

import hdcov_dask as hd
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths.nulls import batch_sizes, draw_grams
from hdcov_dask.maths.scatter import Scatter

REPLICATIONS = 10_000
TESTS = [(hypothesis, method) for hypothesis in METHODS for method in METHODS[hypothesis]]
NULLS = {
    "N = 10, p = 1e9": ([10], 10**9),
    "N = 30, p = 1,000": ([30], 1000),
    "N = 60, p = 10": ([60], 10),
    "N = 60, p = 1e9": ([60], 10**9),
    "22 + 38, p = 1e9": ([22, 38], 10**9),
    "12 groups of 5, p = 1e9": ([5] * 12, 10**9),
}
ALTERNATIVES = {
    "90 of 180 are 1.4": ([1.4] * 90, 180),
    "1 of 180 is 4": ([4.0], 180),
    "100 of 1e9 are 800": ([800.0] * 100, 10**9),
    "1 of 1e9 is 9,000": ([9000.0], 10**9),
}


def rejections(sizes: list[int], p: int, spikes: list[float]) -> dict[tuple[str, str], float]:
    """Return each test's rate at level 0.05, for Gaussian groups with some equal spikes."""
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    usable = (test for test in TESTS if test[1] != "srivastava_lrt" or p > len(codes))
    rates = dict.fromkeys(usable, 0.0)
    for count in batch_sizes(REPLICATIONS, len(codes) ** 2):
        grams = draw_grams(rng, count, len(codes), p - len(spikes))
        if spikes:
            grams += spikes[0] * draw_grams(rng, count, len(codes), len(spikes))
        scatter = Scatter(grams, Design.of(codes), p)
        for hypothesis, name in rates:
            method = METHODS[hypothesis][name]
            pvalues = (method.tail(scatter, z).value for z in method.statistic(scatter).value)
            rates[hypothesis, name] += sum(value <= 0.05 for value in pvalues) / REPLICATIONS
    return rates


def print_table(columns: Iterable[str], rows: dict[tuple[str, str], list[str]]) -> None:
    header = ["Test", *columns]
    body = ([f"{hypothesis} `{name}`", *cells] for (hypothesis, name), cells in rows.items())
    for cells in (header, ["---"] * len(header), *body):
        print("|", " | ".join(cells), "|")
    print()


def main() -> None:
    sizes: dict[tuple[str, str], list[str]] = {test: [] for test in TESTS}
    for groups, p in NULLS.values():
        rates = rejections(groups, p, [])
        for test, cells in sizes.items():
            cells.append(f"{rates[test]:.3f}" if test in rates else "refused")
    print_table(NULLS, sizes)

    powers: dict[tuple[str, str], list[str]] = {t: [] for t in TESTS if t[1] != "srivastava_lrt"}
    for spikes, p in ALTERNATIVES.values():
        rates = rejections([60], p, spikes)
        for (hypothesis, name), cells in powers.items():
            power = hd.power(
                hypothesis, method=name, eigenvalues=spikes, n_features=p, n_samples=60
            )
            cells.append(f"{power:.2f} / {rates[hypothesis, name]:.2f}")
    print_table(ALTERNATIVES, powers)


if __name__ == "__main__":
    main()
