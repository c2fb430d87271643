"""Speed of `anova`, and speed and memory of its effects beside nilearn's permuted_ols.

python -m benchmarks.anova [terms] [effects] [memory]
"""

from pathlib import Path
from typing import Any

import numpy as np

import hdcov_dask as hd
from benchmarks.measure import best_seconds, in_new_process, run_parts, seconds, show
from benchmarks.spiked import spiked_summary
from benchmarks.stores import stored
from hdcov_dask.tools.simulate import simulated


def sheet(n: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    levels = {"condition": "ab", "batch": "abcd", "sex": "fm"}
    factors = {name: rng.choice([*own], n) for name, own in levels.items()}
    return factors | {"age": rng.uniform(20, 80, n)}


def terms(n: int = 200, n_resamples: int = 9999) -> None:
    """The terms have 6 columns, with 9 products among them, and there are three views."""
    summary, rng = spiked_summary(n, 10**7), np.random.default_rng(0)
    rows, matrix = rng.random((n_resamples, n)), rng.random((n, n))
    times = best_seconds(
        {
            "anova": lambda: hd.anova(summary, "condition + batch + sex + age", design=sheet(n)),
            "bare": lambda: [(rows @ matrix).shape for _ in range(3 * (6 + 9))],
        }
    )
    show(f"Four terms, {n_resamples:,} permutations, N = {n}: seconds", times["anova"], "2")
    show("  over the bare matrix products", times["anova"] / times["bare"])


def effects(n: int = 100, p: int = 200_000, n_resamples: int = 999) -> None:
    """Time both from an array in memory to the p-values of all features, on all cores."""
    from nilearn.mass_univariate import permuted_ols

    design, x, found = sheet(n), np.random.default_rng(1).standard_normal((n, p)), {}
    tested = 1.0 * (design["condition"] == "b")[:, None]
    x[:, :1000] += tested * np.linspace(0, 1.5, 1000)

    def ours() -> None:
        result = hd.anova(x, "condition + age", design=design, n_resamples=n_resamples, rng=0)
        found["ours"] = result.effects("condition").compute()

    def theirs() -> None:
        options = {"n_perm": n_resamples, "n_jobs": -1, "random_state": 0, "output_type": "dict"}
        found["theirs"] = permuted_ols(tested, x, design["age"][:, None], **options)

    own, peer = best_seconds({"ours": ours}, 3)["ours"], seconds(theirs)
    show(f"Effects, {n} x {p:,}, {n_resamples} permutations: seconds", own)
    show(f"  times faster than nilearn ({peer:.0f} s)", peer / own, ">= 10")
    for name, values in {
        "statistic": found["theirs"]["t"][0],
        "pvalue": 10 ** -found["theirs"]["logp_max_t"][0],
    }.items():
        show(f"  largest difference in {name}", float(np.abs(found["ours"][name] - values).max()))


def save_effects(path: Path) -> None:
    result = hd.anova(path, "condition + age", design=sheet(100), n_resamples=99, rng=0)
    result.save_effects(path.with_name("effects.zarr"), "condition")


def memory() -> None:
    for p in (500_000, 5_000_000):
        with stored(simulated(100, p).drop_vars("sample")) as path:
            _, peak = in_new_process(save_effects, path)
        show(f"Peak MB with the effects written to zarr, p = {p:,}", peak / 1e6, "flat")


if __name__ == "__main__":
    run_parts(terms, effects, memory)
