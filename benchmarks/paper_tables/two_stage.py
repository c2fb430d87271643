"""Tables 1 to 4 of Yata, Aoshima and Nakayama (2018), through the public functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hdcov_dask as hd
from benchmarks.paper_tables.populations import NORMAL, Distribution, chi_square, padded
from benchmarks.paper_tables.tables import Cell, Row, Table
from hdcov_dask.analyses.covariance.power import required_samples
from hdcov_dask.core.types import Floats

_THEIR_REPLICATIONS = 1000


@dataclass(frozen=True)
class Design:
    """What the experimenter asks for, and the features' distribution."""

    min_effect: Callable[[int], float]
    alpha: float
    power: float
    distribution: Distribution


@dataclass(frozen=True)
class TwoStage(Table):
    """A pilot of m samples, the samples that its plan asks for, and the test of them all."""

    keys = ("p", "m")

    design: Design
    leading: Callable[[int], list[float]]
    """The variances that are not 1, given p."""

    def simulate(self, row: Row, replications: int, rng: np.random.Generator) -> dict[str, Cell]:
        p, design = int(row["p"]), self.design
        variances = padded(self.leading(p), p)
        trials = [self._trial(int(row["m"]), variances, rng) for _ in range(replications)]
        sizes = np.array([trial.n_samples for trial in trials], dtype=float)
        rejected = np.array([trial.pvalue < design.alpha for trial in trials])
        ideal = required_samples(
            float(variances @ variances),
            design.min_effect(p),
            alpha=design.alpha,
            power=design.power,
        )
        errors = (sizes / ideal - 1) ** 2
        return {
            "mean N": Cell.of_mean(sizes, row["mean_n"], _THEIR_REPLICATIONS, digits=2),
            "MSE of N/C": Cell.of_mean(errors, row["mse"], _THEIR_REPLICATIONS, digits=4),
            "rejected": Cell.of_rate(rejected, row["rejected"], _THEIR_REPLICATIONS),
        }

    def _trial(self, m: int, variances: Floats, rng: np.random.Generator) -> hd.TestResult:
        """Draw the features themselves, since the second stage must extend the first."""
        p, design = len(variances), self.design

        def draw(count: int) -> Floats:
            return design.distribution.draw(rng, (count, p)) * np.sqrt(variances)

        pilot = draw(m)
        plan = hd.plan_sphericity(
            hd.Summary.from_gram(pilot @ pilot.T, p),
            min_effect=design.min_effect(p),
            alpha=design.alpha,
            power=design.power,
            calibration="asymptotic",
        )
        x = np.concatenate([pilot, draw(plan.n_more)])
        return hd.sphericity_test(hd.Summary.from_gram(x @ x.T, p), calibration="asymptotic")


_SPHERICITY = Design(lambda p: p ** (2 / 3), 0.01, 0.8, chi_square(5))
_SPIKES = Design(lambda p: 5 / 6 * p**0.75, 0.05, 0.9, NORMAL)

TABLES = (
    TwoStage("yata", "1", "size at level 0.01, chi-square(5) data", _SPHERICITY, lambda p: []),
    TwoStage(
        "yata",
        "2",
        "power (0.8 planned) when 1.2 p^(2/3) variances are 2, chi-square(5) data",
        _SPHERICITY,
        lambda p: [2] * math.ceil(1.2 * p ** (2 / 3)),
    ),
    TwoStage(
        "yata", "3", "size at level 0.05 with fixed spikes 3 and 2", _SPIKES, lambda p: [3, 2]
    ),
    TwoStage(
        "yata",
        "4",
        "power (0.9 planned) with spikes 1 + p^(3/8) and 1 + p^(1/4)",
        _SPIKES,
        lambda p: [1 + p**0.375, 1 + p**0.25],
    ),
)
