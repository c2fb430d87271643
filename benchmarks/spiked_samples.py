"""False and missed spikes, clusters and outliers.

    python -m benchmarks.spiked_samples [--study NAME] [--runs N]

The Gram matrices are exact draws, whatever p is. Studies of power take a quarter of the runs. The
studies "real" and "shuffled" read the folder that HDCOV_REFERENCE names.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import hdcov_dask as hd
from benchmarks.spiked_validation import (
    REFERENCE,
    Row,
    Studies,
    main,
    rates,
    read_expression,
    summary_of,
)
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.neighbours import gross_outliers
from hdcov_dask.maths.nulls import draw_grams


@dataclass(frozen=True)
class Setting:
    """Noise of variance 1, and some stronger directions.

    Their variances and squared distances are given for 1,000 features. They grow with the root of
    the number of features, and so keep their strength beside the noise.
    """

    spikes: tuple[float, ...] = ()
    n_features: int = 1000
    dof: float | None = None
    """Makes the samples multivariate t."""
    noisy: tuple[float, ...] = ()
    """Multiplies the first samples."""
    along: tuple[float, ...] = ()
    """Puts the first samples this many standard deviations along the first spike."""
    sizes: tuple[int, ...] = ()
    """Of clusters, among the first samples. Any others make one more."""
    distance: float = 0
    """Between any two clusters, squared."""

    def labels(self, n: int) -> Ints:
        return np.repeat(range(len(self.sizes) + 1), [*self.sizes, n - sum(self.sizes)])

    def draw(self, n: int, rng: Generator) -> hd.Summary:
        scales = np.sqrt((self.dof - 2) / rng.chisquare(self.dof, n)) if self.dof else np.ones(n)
        scales[: len(self.noisy)] *= self.noisy
        k, m = len(self.spikes), len(self.sizes) + 1
        gain = (self.n_features / 1000) ** 0.25
        strong = rng.standard_normal((n, k + m)) * scales[:, None]
        strong[: len(self.along), 0] = self.along
        strong[:, :k] *= gain * np.sqrt(self.spikes)
        strong[:, k:] += gain * math.sqrt(self.distance / 2) * np.eye(m)[self.labels(n)]
        noise = draw_grams(rng, 1, n, self.n_features - k - m)[0] * np.outer(scales, scales)
        return hd.Summary.from_gram(strong @ strong.T + noise, self.n_features)


def at_both_sizes(settings: dict[str, Setting]) -> dict[str, Setting]:
    return {
        f"{name}, p = 1e{power}": replace(setting, n_features=10**power)
        for name, setting in settings.items()
        for power in (3, 7)
    }


TWO, DECAYING = (400, 100), tuple(100 / j for j in range(1, 41))
ONE_POPULATION = {
    "noise": Setting(),
    "two spikes": Setting(TWO),
    "t(5)": Setting(dof=5),
    "t(5) with two spikes": Setting(TWO, dof=5),
    "one noisy sample": Setting(noisy=(3,)),
    "one noisy sample with two spikes": Setting(TWO, noisy=(3,)),
}
GAUSSIAN = at_both_sizes({"noise": Setting(), "two spikes": Setting(TWO)}) | {
    "one spike of 100,000": Setting((100_000,)),
    "40 eigenvalues of 100 / j": Setting(DECAYING),
}
CLEAR = Setting(sizes=(20,), distance=256)
CLUSTERS = {
    "20 + 20": (40, CLEAR),
    "20 + 20, one noisy sample": (40, replace(CLEAR, noisy=(3,))),
    "20 + 20, one sample 10 times as noisy": (40, replace(CLEAR, noisy=(10,))),
    "20 + 20, t(5)": (40, replace(CLEAR, dof=5)),
    "20 + 20, beneath spikes of 600 and 300": (40, replace(CLEAR, spikes=(600, 300))),
    "20 + 20, beside an equally strong spike": (40, replace(CLEAR, spikes=(64,))),
    "6 + 34": (40, replace(CLEAR, sizes=(6,))),
    "5 + 5": (10, replace(CLEAR, sizes=(5,))),
    "five clusters of 12": (60, Setting(sizes=(12,) * 4, distance=512)),
    "20 + 20, squared distance 50": (40, replace(CLEAR, distance=50)),
}
OUTLIERS = {
    "one noisy sample": Setting(noisy=(3,)),
    "one noisy sample with two spikes": Setting(TWO, noisy=(3,)),
    "the same at p = 1e7": Setting(TWO, 10**7, noisy=(3,)),
    "two noisy samples with two spikes": Setting(TWO, noisy=(3, 3)),
    "the same, but one is 100 times as noisy": Setting(TWO, noisy=(3, 100)),
    "one sample 6 standard deviations along a spike": Setting(TWO, along=(6,)),
    "two samples 8 standard deviations along it": Setting(TWO, along=(8, 8)),
    "one sample off by a squared 2,000, two spikes": Setting(TWO, sizes=(1,), distance=2000),
    "two samples off together by 4,000, two spikes": Setting(TWO, sizes=(2,), distance=4000),
}
GROUPS = {
    f"{size} samples off together by {distance:,}, two spikes": Setting(
        TWO, sizes=(size,), distance=distance
    )
    for size in (4, 6)
    for distance in (200, 4000)
}
GROSS: dict[str, Callable[[Generator, tuple[int, int]], Floats]] = {
    "one spike of 1,000,000": lambda rng, shape: rng.normal(size=shape) * [1000, *[1] * 99],
    "t(3) features": lambda rng, shape: rng.standard_t(3, shape),
    "multivariate t(3)": lambda rng, shape: (
        rng.normal(size=shape) / np.sqrt(rng.chisquare(3, (shape[0], 1)))
    ),
    "lognormal features, sigma = 2": lambda rng, shape: rng.lognormal(0, 2, shape),
    "Cauchy features": lambda rng, shape: rng.standard_cauchy(shape),
}


def by_size(
    outcome: Callable[[Setting, hd.Summary, Generator], float],
    sizes: Sequence[int],
    setting: Setting,
    runs: int,
    rng: Generator,
) -> Row:
    return rates(
        [
            {f"N = {n}": outcome(setting, setting.draw(n, rng), rng) for n in sizes}
            for _ in range(runs)
        ]
    )


def counts(setting: Setting, runs: int, rng: Generator) -> Row:
    """Tell how often the count is right, and in brackets the published one."""
    row = {}
    for n in (10, 15, 20, 40):
        summaries = (setting.draw(n, rng) for _ in range(runs))
        found = [(hd.count_spikes(s), hd.count_spikes(s, method="aoshima_yata")) for s in summaries]
        right = np.mean(np.equal(found, len(setting.spikes)), axis=0)
        row[f"N = {n}"] = "{:.1%} ({:.0%})".format(*right)
    return row


def is_split(summary: hd.Summary, rng: Generator) -> bool:
    """Make the first test, which alone decides that and holds its size with 199 draws."""
    (split,) = hd.cluster(summary, 2, n_resamples=199, rng=rng).splits
    return split.pvalue <= split.threshold


def cascade(n: int, runs: int, rng: Generator) -> Row:
    summaries = (Setting((400,)).draw(n, rng) for _ in range(runs))
    found = [hd.cluster(summary, n_resamples=199, rng=rng).n_clusters for summary in summaries]
    return rates([{"2 clusters": count == 2, "more": count > 2} for count in found])


def agreement(case: tuple[int, Setting], runs: int, rng: Generator) -> Row:
    (n, setting), row = case, {}
    for power in (3, 7):
        summaries = (replace(setting, n_features=10**power).draw(n, rng) for _ in range(runs // 4))
        found = (hd.cluster(summary, n_resamples=399, rng=rng).labels for summary in summaries)
        indices = [adjusted_rand_score(setting.labels(n), labels) for labels in found]
        row[f"p = 1e{power}"] = f"{np.mean(indices):.2f}"
    return row


def flags_any(setting: Setting, summary: hd.Summary, rng: Generator) -> bool:
    return hd.outliers(summary).n_outliers > 0


def flags_all_planted(setting: Setting, summary: hd.Summary, rng: Generator) -> bool:
    n_planted = len(setting.noisy) + len(setting.along) + sum(setting.sizes)
    return bool(hd.outliers(summary).is_outlier.to_numpy()[:n_planted].all())


def outliers_found(setting: Setting, runs: int, rng: Generator) -> Row:
    return by_size(flags_all_planted, (6, 10, 20, 60), setting, runs // 4, rng)


def gross(draw: Callable[[Generator, tuple[int, int]], Floats], runs: int, rng: Generator) -> Row:
    """Tell how often the audit would name a sample of 100 features."""

    def warns(n: int) -> bool:
        return bool(gross_outliers(summary_of(draw(rng, (n, 100))).gram).any())

    return rates([{f"N = {n}": warns(n) for n in (4, 6, 10, 20, 60)} for _ in range(runs)])


def real(name: str, runs: int, rng: Generator) -> Row:
    """Analyse the data, and 20 of its samples of which one has its features shuffled."""
    x, classes = read_expression(name)
    summary = summary_of(x)
    found = hd.cluster(summary, rng=rng)

    def finds_shuffled() -> bool:
        some = rng.choice(x, 20, replace=False)
        rng.shuffle(some[0])
        return bool(hd.outliers(summary_of(some)).is_outlier[0])

    published = hd.count_spikes(summary, method="aoshima_yata")
    return {
        "spikes": f"{hd.count_spikes(summary)} ({published})",
        "clusters": " + ".join(map(str, found.sizes)),
        "adjusted Rand": f"{adjusted_rand_score(classes, found.labels):.2f}",
        "outliers": str(hd.outliers(summary).n_outliers),
    } | rates([{"shuffled sample found": finds_shuffled()} for _ in range(runs // 4)])


def shuffled(name: str, runs: int, rng: Generator) -> Row:
    """Make 20 real samples null: mixed by a random rotation, or with each feature shuffled."""
    x, _ = read_expression(name)

    def rotated(some: Floats) -> Floats:
        mixed: Floats = stats.ortho_group.rvs(20, random_state=rng) @ (some - some.mean(axis=0))
        return mixed

    outcomes = []
    for _ in range(runs):
        some = rng.choice(x, 20, replace=False)
        mixed, apart = summary_of(rotated(some)), summary_of(rng.permuted(some, axis=0))
        outcomes.append(
            {
                "rotated: split": is_split(mixed, rng),
                "rotated: outlier": hd.outliers(mixed).n_outliers > 0,
                "shuffled: spike": hd.count_spikes(apart) > 0,
                "shuffled: split": is_split(apart, rng),
                "shuffled: outlier": hd.outliers(apart).n_outliers > 0,
            }
        )
    return rates(outcomes)


REAL = {name: name for name in ("colon", "leukemia", "all") if REFERENCE}
STUDIES: Studies = {
    "counts": (
        counts,
        ONE_POPULATION | {"spikes of 0.4 p and 0.1 p, p = 1e7": Setting((4e4, 1e4), 10**7)},
    ),
    "splits": (
        partial(by_size, lambda _, summary, rng: is_split(summary, rng), (10, 20, 60)),
        at_both_sizes(ONE_POPULATION),
    ),
    "cascade": (cascade, {"200 samples, one spike of 400": 200}),
    "clusters": (agreement, CLUSTERS),
    "flags": (partial(by_size, flags_any, (6, 10, 20, 60)), GAUSSIAN | {"t(5)": Setting(dof=5)}),
    "groups": (partial(by_size, flags_any, (20, 60)), GROUPS),
    "outliers": (outliers_found, OUTLIERS),
    "gross": (gross, GROSS),
    "real": (real, REAL),
    "shuffled": (shuffled, REAL),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
