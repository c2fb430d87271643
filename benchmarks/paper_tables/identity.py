"""Tables 1 to 12 of Fisher (2012) and 1 to 8 of Qian et al. (2020): level 0.05, p = c n."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from benchmarks.paper_tables.populations import (
    NORMAL,
    STUDENT_8,
    UNIFORM,
    Distribution,
    chi_square,
    draw_gram_batches,
    padded,
)
from benchmarks.paper_tables.tables import Cell, Row, Table
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.trace_powers import QIAN

Spectrum: TypeAlias = Callable[[int, int], Floats]
"""The variances, given n and p."""

_ALPHA = 0.05


def _ones(n: int, p: int) -> Floats:
    return np.ones(p)


def _printed_qian(scatter: Scatter) -> Floats:
    """Return T with the biased a_6 of their section 2, whose terms in tr(S) centring removes."""
    n, p = scatter.dof, scatter.n_features
    deviations = scatter.eigenvalues - scatter.eigenvalues.mean(axis=-1, keepdims=True)
    t2, t3, t4, t6 = ((deviations**k).sum(axis=-1) for k in (2, 3, 4, 6))
    sixth = t6 - (6 * t2 * t4 + 3 * t3**2) / n + 7 * t2**3 / n**2
    return np.asarray(((sixth - 2 * scatter.trace_power(3)) / p + 1) / QIAN.null_error(n, p))


@dataclass(frozen=True)
class Rejections(Table):
    """How often each statistic exceeds the normal critical value, on n + 1 samples."""

    keys = ("c", "n")

    distribution: Distribution = NORMAL
    spectrum: Spectrum = _ones
    kurtosis_known: bool = False
    their_replications: int = 1000
    two_sided: bool = False
    printed_qian: bool = False

    def is_quick(self, row: Row) -> bool:
        return row["n"] <= 100

    def simulate(self, row: Row, replications: int, rng: np.random.Generator) -> dict[str, Cell]:
        cells = {}
        for method, z in self.statistics(row, self.spectrum, replications, rng).items():
            pvalues = 2 * special.ndtr(-np.abs(z)) if self.two_sided else special.ndtr(-z)
            cells[method] = Cell.of_rate(pvalues < _ALPHA, row[method], self.their_replications)
        return cells

    def statistics(
        self, row: Row, spectrum: Spectrum, replications: int, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Draw the row's statistics, all from the same data."""
        n, p = int(row["n"]), int(row["c"] * row["n"])
        kurtosis = self.distribution.kurtosis * self.kurtosis_known
        draws: dict[str, list[Floats]] = {name: [] for name in row if name not in self.keys}
        for grams in draw_gram_batches(rng, replications, n + 1, self.distribution, spectrum(n, p)):
            scatter = Scatter(grams, Design.one_group(n + 1), p)
            for name, values in draws.items():
                method = METHODS["identity"][name]
                printed = self.printed_qian and name == "qian"
                z = _printed_qian(scatter) if printed else method.statistic(scatter).value
                values.append(z - method.null_mean(scatter, kurtosis))
        return {name: np.concatenate(values) for name, values in draws.items()}


class AdjustedPower(Rejections):
    """Fisher's power study, which takes each critical value from a simulation of the null."""

    def simulate(self, row: Row, replications: int, rng: np.random.Generator) -> dict[str, Cell]:
        null = self.statistics(row, _ones, replications, rng)
        cells = {}
        for method, z in self.statistics(row, self.spectrum, replications, rng).items():
            rejected = z > np.quantile(null[method], 1 - _ALPHA)
            cell = Cell.of_rate(rejected, row[method], self.their_replications)
            # The critical value is random too. A bootstrap shows how much that adds.
            resampled = rng.choice(null[method], (200, replications))
            rates = (z > np.quantile(resampled, 1 - _ALPHA, axis=1, keepdims=True)).mean(axis=1)
            added = rates.std() * math.sqrt(replications)
            cells[method] = replace(cell, spread=math.hypot(cell.spread, added))
        return cells


def _leading(*variances: float) -> Spectrum:
    return lambda n, p: padded([*variances], p)


def _equal_shares(*variances: float) -> Spectrum:
    return lambda n, p: np.repeat(np.array(variances, dtype=float), p // len(variances))


def _c_spikes(n: int, p: int) -> Floats:
    return padded([3.5] * (p // n), p)


def _evenly_spread(n: int, p: int) -> Floats:
    """Stand in for Fisher's draw from the uniform distribution, which he does not print."""
    return 0.5 + (np.arange(p, dtype=np.float64) + 0.5) / p


_size, _power = partial(Rejections, "fisher"), partial(AdjustedPower, "fisher")
_qian = partial(Rejections, "qian", kurtosis_known=True, their_replications=10_000)
_DATA = {"normal": NORMAL, "uniform": UNIFORM, "t(8)": STUDENT_8, "chi-square(7)": chi_square(7)}

AS_DESCRIBED = (
    _size("1", "size"),
    _power("2", "power when c variances are 3.5", spectrum=_c_spikes),
    _power("3", "power when three variances are 4, 3 and 2", spectrum=_leading(4, 3, 2)),
    _power("4a", "power when one variance is 4.404", spectrum=_leading(4.404)),
    _power("4b", "power when one variance is 4.40425", spectrum=_leading(4.40425)),
    _power("5", "power when all variances are 1.5", spectrum=_equal_shares(1.5)),
    _power("6", "power when all variances are 0.5", spectrum=_equal_shares(0.5)),
    _power("7", "power when the variances are uniform on (0.5, 1.5)", spectrum=_evenly_spread),
    _power("8", "power when half are 0.5 and half 1.5", spectrum=_equal_shares(0.5, 1.5)),
    _size("9", "size, uniform data", UNIFORM),
    _power("10", "power when c variances are 3.5, uniform data", UNIFORM, _c_spikes),
    _size("11", "size, t(8) data", STUDENT_8),
    _size("12", "size, chi-square(7) data", chi_square(7)),
    *(
        _qian(str(number), f"size, {name} data", distribution)
        for number, (name, distribution) in enumerate(_DATA.items(), 1)
    ),
    *(
        _qian(
            str(number),
            f"power when half the variances are 1.6, {name} data",
            distribution,
            _equal_shares(1.6, 1),
        )
        for number, (name, distribution) in enumerate(_DATA.items(), 5)
    ),
)

# Other readings of the tables that disagree. They were found afterwards, so they are evidence for
# an explanation, and no validation.
REREAD = (
    _power("4a-reread", "power when two variances are 4 and 0.404", spectrum=_leading(4, 0.404)),
    _power("4b-reread", "the same for 4 and 0.40425", spectrum=_leading(4, 0.40425)),
    _qian("1-reread", "size, normal data, T as printed", printed_qian=True),
    *(
        _qian(
            f"{number}-reread",
            f"1.8 for 1.6, T as printed, {'one' if name == 'normal' else 'two'}-sided, {name} data",
            distribution,
            _equal_shares(1.8, 1),
            two_sided=name != "normal",
            printed_qian=True,
        )
        for number, (name, distribution) in enumerate(_DATA.items(), 5)
    ),
)
