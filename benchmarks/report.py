"""The time of a report from a summary of many samples, in eigendecompositions of that summary.

python -m benchmarks.report [groups] [one_term] [three_terms]
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import hdcov_dask as hd
from benchmarks.measure import best_seconds, run_parts, show
from hdcov_dask.maths.nulls import draw_grams


def study(n: int, p: int = 100_000) -> tuple[hd.Summary, dict[str, Any]]:
    """Draw four groups that lie apart, and six continuous factors: nine spikes in all."""
    rng = np.random.default_rng(0)
    sheet = {"group": rng.permutation(np.resize([*"abcd"], n)), "age": rng.uniform(20, 80, n)}
    sheet["batch"] = rng.choice([*"uvw"], n)
    means = np.equal.outer(sheet["group"], [*"abcd"]) * np.sqrt(p / 10)
    scores = np.hstack([means, rng.standard_normal((n, 6)) * np.sqrt(p / np.geomspace(10, 100, 6))])
    gram = draw_grams(rng, 1, n, p)[0] + scores @ scores.T
    return hd.Summary.from_gram(gram, p), sheet


def measure(label: str, n: int = 2000, **options: Any) -> None:
    """Each report starts from a copy of the summary, which has kept nothing of the last."""
    (summary, sheet), found = study(n), []
    times = best_seconds(
        {
            "eigh": lambda: np.linalg.eigh(summary.gram),
            "report": lambda: found.append(
                hd.report(replace(summary), design=sheet, rng=0, **options).spikes.n_spikes
            ),
        },
        repeats=2,
    )
    show(f"{label}, N = {n:,}, {found[0]} spikes: seconds", times["report"])
    show(f"  over one eigh ({times['eigh']:.2f} s)", times["report"] / times["eigh"], "<= 20")


def groups() -> None:
    measure("Four groups", groups="group")


def one_term() -> None:
    measure("Four groups, also as a term", groups="group", formula="group")


def three_terms() -> None:
    measure("Four groups and three terms", groups="group", formula="group + batch + age")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.AssumptionWarning)
    run_parts(groups, one_term, three_terms)
