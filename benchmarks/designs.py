"""Size and power in studies with batches, covariates, pairs and many groups.

    python -m benchmarks.designs [--study NAME] [--runs N]

The Gram matrices are exact draws, and p is 1e3 and 1e7 in turn. The study "covariance-power"
takes a quarter of the runs. "real" reads the folder that HDCOV_REFERENCE names.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdcov_dask as hd
from benchmarks.spiked_validation import REFERENCE, Row, Studies, main, rates
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.nulls import draw_grams

N_RESAMPLES = 199


@dataclass(frozen=True)
class Condition:
    """How samples vary about their means. Sizes are for 1,000 features, and grow as sqrt(p)."""

    spikes: tuple[float, ...] = ()
    is_t: bool = False
    """Makes the samples multivariate t(5)."""
    spread: float = 1
    """Multiplies the marked samples."""
    shift: float = 0
    """The squared distance by which it moves them."""

    def gram(self, marked: Floats, means: Floats, p: int, rng: Generator) -> Floats:
        """Draw X X', where `means` has each sample's mean in a few features of their own."""
        n, gain = len(marked), (p / 1000) ** 0.25
        scales = np.sqrt(3 / rng.chisquare(5, n)) if self.is_t else np.ones(n)
        scales *= np.where(marked, self.spread, 1)
        means = np.column_stack([means, math.sqrt(self.shift) * marked])
        k = len(self.spikes)
        strong = rng.standard_normal((n, k + means.shape[1])) * scales[:, None]
        strong[:, :k] *= gain * np.sqrt(self.spikes)
        strong[:, k:] += gain * means
        noise = draw_grams(rng, 1, n, p - strong.shape[1])[0] * np.outer(scales, scales)
        return strong @ strong.T + noise


TWO = (400, 100)
CONDITIONS = {
    "plain": Condition(),
    "spikes": Condition(TWO),
    "t(5)": Condition(is_t=True),
    "unequal spreads": Condition(spread=1.5),
    "all three": Condition(TWO, is_t=True, spread=1.5),
}


class Study(NamedTuple):
    """A sheet whose column "group" is tested, the samples that differ, and the other effects."""

    sheet: dict[str, Any]
    marked: Floats
    means: Floats
    covariates: str | None = None
    strata: str | None = None


def batch_and_age(n: int, rng: Generator) -> Study:
    """The group goes with both the batch and the age, and each of those has a large effect."""
    batch, age = np.arange(n) % (3 if n > 12 else 2), rng.standard_normal(n)
    group = np.argsort(np.argsort(age + batch / 2 + rng.standard_normal(n))) < 0.4 * n
    sheet = {"group": group, "batch": batch.astype(str), "age": age}
    return Study(sheet, 1.0 * group, 10 * np.column_stack([np.eye(3)[batch], age]), "batch + age")


def four_groups(n: int, rng: Generator) -> Study:
    sizes = {12: (3, 3, 3, 3), 20: (3, 4, 5, 8), 45: (5, 8, 12, 20), 100: (10, 20, 30, 40)}[n]
    group = np.repeat(range(4), sizes)
    return Study({"group": group.astype(str)}, 1.0 * (group == 0), np.zeros((n, 0)))


def pairs(n: int, rng: Generator) -> Study:
    pair, group = np.divmod(np.arange(n), 2)
    return Study(
        {"group": group, "pair": pair}, 1.0 * group, 10 * np.eye(n // 2)[pair], None, "pair"
    )


def interaction(n: int, rng: Generator) -> Study:
    """The smallest cell of a 2 x 2 design, given both main effects."""
    a, b = np.arange(n) < n // 3, np.arange(n) % 2 == 0
    return Study({"group": a & b, "a": a, "b": b}, 1.0 * (a & b), 10.0 * np.c_[a, b], "a + b")


Plan = tuple[Callable[[int, Generator], Study], int]
DESIGNS: dict[str, Plan] = {
    f"{name}, N = {n}": (make, n)
    for name, make, sizes in [
        ("batch + age", batch_and_age, (12, 48, 100)),
        ("four groups", four_groups, (12, 45, 100)),
        ("pairs", pairs, (12, 20)),
        ("interaction", interaction, (12, 24)),
    ]
    for n in sizes
}


def draw(plan: Plan, condition: Condition, p: int, rng: Generator) -> tuple[hd.Summary, Study]:
    study = plan[0](plan[1], rng)
    return hd.Summary.from_gram(condition.gram(study.marked, study.means, p, rng), p), study


def rejects(plan: Plan, condition: Condition, p: int, rng: Generator) -> bool:
    """Make the test of one term of `anova`."""
    summary, study = draw(plan, condition, p, rng)
    options = {"design": study.sheet, "covariates": study.covariates, "strata": study.strata}
    return (
        hd.mean_test(summary, "group", n_resamples=N_RESAMPLES, rng=rng, **options).pvalue <= 0.05
    )


def by_condition(
    outcome: Callable[[Any, Any, int, Generator], float],
    conditions: dict[str, Any],
    setting: Any,
    runs: int,
    rng: Generator,
) -> Row:
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        return rates(
            [
                {name: outcome(setting, own, p, rng) for name, own in conditions.items()}
                for _ in range(runs // 2)
                for p in (10**3, 10**7)
            ]
        )


def covariances_differ(
    setting: tuple[tuple[int, ...], str], condition: Condition, p: int, rng: Generator
) -> bool:
    """The groups' means differ. For proportionality, so do their scales."""
    sizes, hypothesis = setting
    group = np.repeat(range(len(sizes)), sizes)
    if hypothesis == "proportional":
        condition = replace(condition, spread=1.5 * condition.spread)
    means = 10 * np.eye(len(sizes))[group]
    if condition.shift:  # stands for a spike that each group has in a direction of its own
        means = means * (1 + rng.normal(0, math.sqrt(condition.shift) / 10, (len(group), 1)))
    gram = replace(condition, shift=0).gram(1.0 * (group == 0), means, p, rng)
    options = {"hypothesis": hypothesis, "n_resamples": N_RESAMPLES, "rng": rng}
    return hd.covariance_test(hd.Summary.from_gram(gram, p), group, **options).pvalue <= 0.05


def associated(setting: tuple[int, bool], condition: Condition, p: int, rng: Generator) -> bool:
    """The same samples have the larger spread in both sets. A shift stands for a shared spike."""
    (n, is_adjusted), shared = setting, math.sqrt(condition.shift) * rng.standard_normal(setting[0])
    study = batch_and_age(n, rng)
    means = np.column_stack([study.means * is_adjusted, shared])
    grams = (replace(condition, shift=0).gram(study.marked, means, p, rng) for _ in range(2))
    options = {"design": study.sheet, "covariates": study.covariates} if is_adjusted else {}
    summaries = (hd.Summary.from_gram(gram, p) for gram in grams)
    return hd.association_test(*summaries, n_resamples=99, rng=rng, **options).pvalue <= 0.05


def on_residuals(n: int, runs: int, rng: Generator) -> Row:
    """Run the other analyses on 1,000 features of noise, beneath the effects of batch and age."""
    rows: dict[str, list[dict[str, bool]]] = {"plain": [], "t(5)": []}
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        for _, (name, outcomes) in zip(range(2 * runs), [*rows.items()] * runs, strict=True):
            study = batch_and_age(n, rng)
            x = rng.standard_normal((n, 1000))
            x *= np.sqrt(3 / rng.chisquare(5, (n, 1))) if name == "t(5)" else 1
            x[:, :4] += study.means
            options: dict[str, Any] = {"covariates": study.covariates}
            summary = hd.summarize(x, design=study.sheet, **options)
            (split,) = hd.cluster(summary, 2, n_resamples=99, rng=rng, **options).splits
            tests = hd.identity_test, hd.sphericity_test, hd.diagonal_test
            outcomes.append(
                {test.__name__[:-5]: test(summary, **options).pvalue <= 0.05 for test in tests}
                | {
                    "a spike": hd.count_spikes(summary, **options) > 0,
                    "a split": split.pvalue <= split.threshold,
                    "an outlier": hd.outliers(summary, **options).n_outliers > 0,
                }
            )
    plain, heavy = map(rates, rows.values())
    return {name: f"{plain[name]} / {heavy[name]}" for name in plain}


def any_feature(plan: Plan, condition: Condition, p: int, rng: Generator) -> bool:
    """Tell whether any of 500 features has a family-wise p-value of at most 0.05."""
    study = plan[0](plan[1], rng)
    x = rng.standard_normal((plan[1], 500)) * np.where(study.marked, condition.spread, 1)[:, None]
    x += rng.standard_normal((len(x), len(condition.spikes))) @ rng.normal(
        0, 0.5, (len(condition.spikes), 500)
    )
    x *= np.sqrt(3 / rng.chisquare(5, (len(x), 1))) if condition.is_t else 1
    x[:, : study.means.shape[1]] += study.means
    formula = " + ".join(filter(None, ["group", study.covariates]))
    result = hd.anova(x, formula, design=study.sheet, strata=study.strata, n_resamples=99, rng=rng)
    return bool(result.effects("group")["pvalue"].min() <= 0.05)


@cache
def leukaemias() -> tuple[hd.Summary, hd.Summary]:
    """Return the two halves of the probes, for the patients whose sex and age are known."""
    folder = Path(REFERENCE, "data")
    sheet = pd.read_csv(folder / "all_samples.csv", index_col=0).dropna(subset=["sex", "age"])
    table = pd.read_csv(folder / "all.tsv.gz", sep="\t", index_col=0)[sheet.index].T
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        first, second = (hd.summarize(table.iloc[:, k::2], design=sheet) for k in (0, 1))
    return first, second


def real(n: int, runs: int, rng: Generator) -> Row:
    """Draw patients, and make up labels: at random, or more often true in the T lineage."""
    first, second = leukaemias()
    whole, is_t = first + second, first.samples["lineage"].to_numpy() == "T"
    options: dict[str, Any] = {"n_resamples": N_RESAMPLES, "rng": rng}
    outcomes, given = [], "lineage + sex + age"
    while len(outcomes) < runs:
        b, t = rng.permutation(np.flatnonzero(~is_t)), rng.permutation(np.flatnonzero(is_t))
        chosen = np.concatenate([t[: min(n // 3, 30)], b])[:n]
        some, order = whole.select(chosen), rng.permutation(n)
        related = np.argsort(np.argsort(-1.5 * is_t[chosen] + rng.standard_normal(n))) < n / 3
        if related.tolist() == is_t[chosen].tolist():
            continue  # which no test can tell from the lineage
        # Patients of one lineage are swapped, so the two sets share nothing but the lineage.
        swapped = chosen[np.lexsort((order, ~is_t[chosen]))]
        other = hd.Summary.from_gram(second.gram[np.ix_(swapped, swapped)], second.n_features)
        with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
            tests = {
                "related label, no covariates": partial(hd.mean_test, some, related),
                "the same with covariates": partial(hd.mean_test, some, related, covariates=given),
                "four random groups": partial(hd.mean_test, some, order % 4, covariates=given),
                "equal covariances": partial(hd.covariance_test, some, order < n / 3),
                "proportional": partial(
                    hd.covariance_test, some, order < n / 3, hypothesis="proportional"
                ),
                "association": partial(
                    hd.association_test, first.select(chosen), other, covariates="lineage"
                ),
            }
            try:
                outcomes.append(
                    {name: test(**options).pvalue <= 0.05 for name, test in tests.items()}
                )
            except hd.InputError:
                continue  # a label that happens to be the sex
    return rates(outcomes)


def quarter(study: Callable[[Any, int, Generator], Row]) -> Callable[[Any, int, Generator], Row]:
    return lambda setting, runs, rng: study(setting, runs // 4, rng)


NOT_SPREAD = {k: replace(own, spread=1) for k, own in CONDITIONS.items() if k != "unequal spreads"}
DIFFERING = {"a scale of 1.1": Condition(spread=1.1), "spikes of their own": Condition(shift=400)}
GROUPS = {
    f"{' + '.join(map(str, sizes))}, {hypothesis}": (sizes, hypothesis)
    for sizes in [(6, 6), (10, 26), (10, 20, 30, 40)]
    for hypothesis in ("equal", "proportional")
}
SETS = {
    f"N = {n}{', batch + age' * is_adjusted}": (n, is_adjusted)
    for n, is_adjusted in [(12, False), (12, True), (36, True), (100, False)]
}
STUDIES: Studies = {
    "terms": (partial(by_condition, rejects, CONDITIONS), DESIGNS),
    "covariances": (partial(by_condition, covariances_differ, NOT_SPREAD), GROUPS),
    "covariance-power": (quarter(partial(by_condition, covariances_differ, DIFFERING)), GROUPS),
    "association": (
        partial(by_condition, associated, CONDITIONS | {"shared spike": Condition(shift=50)}),
        SETS,
    ),
    "residuals": (on_residuals, {f"N = {n}": n for n in (12, 48)}),
    "features": (
        partial(by_condition, any_feature, CONDITIONS),
        {
            name: DESIGNS[name]
            for name in ("batch + age, N = 48", "four groups, N = 45", "pairs, N = 20")
        },
    ),
    "real": (real, {f"N = {n}": n for n in (12, 36, 100) if REFERENCE}),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
