"""A published table, and the comparison of one of its cells with a simulation."""

import csv
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, TypeAlias

import numpy as np

from hdcov_dask.core.types import Floats, Mask

Row: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Cell:
    """Our mean beside the published one."""

    ours: float
    published: float
    spread: float
    """The standard deviation of one replication."""
    replications: int
    published_replications: int
    digits: int = 3

    @classmethod
    def of_mean(cls, values: Floats, published: float, theirs: int, *, digits: int) -> "Cell":
        """Compare the mean of our replications with a mean of `theirs` replications."""
        return cls(values.mean(), published, values.std(ddof=1), len(values), theirs, digits)

    @classmethod
    def of_rate(cls, rejected: Mask, published: float, theirs: int) -> "Cell":
        """Compare two rates of rejection, with the variance of the pooled rate."""
        rate = (rejected.sum() + published * theirs) / (len(rejected) + theirs)
        return cls(rejected.mean(), published, math.sqrt(rate * (1 - rate)), len(rejected), theirs)

    @property
    def differs(self) -> bool:
        """Whether the two are over three standard errors apart, beyond the paper's rounding."""
        error = self.spread * math.sqrt(1 / self.replications + 1 / self.published_replications)
        return abs(self.ours - self.published) > 3 * error + math.pow(10, -self.digits) / 2

    def __str__(self) -> str:
        numbers = self.ours, self.spread / math.sqrt(self.replications), self.published
        text = "{} ± {} ({})".format(*(f"{number:.{self.digits}f}" for number in numbers))
        return f"**{text}**" if self.differs else text


@dataclass(frozen=True)
class Table(ABC):
    """A table of a paper, and the experiment behind it."""

    keys: ClassVar[tuple[str, ...]]
    """The columns that define a row."""

    paper: str
    number: str
    title: str

    @property
    def name(self) -> str:
        return f"{self.paper}{self.number}"

    def rows(self, *, full: bool) -> list[Row]:
        """Return the published rows: all, or those that are quick to simulate."""
        lines = Path(__file__).with_name(f"{self.paper}.csv").read_text().splitlines()
        number = self.number.removesuffix("-reread")
        own = (row for row in csv.DictReader(lines) if row.pop("table") == number)
        rows = [{key: float(text) for key, text in row.items() if text} for row in own]
        return [row for row in rows if full or self.is_quick(row)]

    def is_quick(self, row: Row) -> bool:
        """Tell whether a row is run by default."""
        return True

    @abstractmethod
    def simulate(self, row: Row, replications: int, rng: np.random.Generator) -> dict[str, Cell]:
        """Run the row's experiment, and compare each column."""
