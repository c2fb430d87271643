"""Rejections by this package and by PERMANOVA, on the same Euclidean distances.

    python -m benchmarks.permanova [--runs N]

PERMANOVA is adonis2 of the R package vegan, which Debian has as r-cran-vegan.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdcov_dask as hd
from benchmarks.designs import DESIGNS, N_RESAMPLES, TWO, Condition, Plan, draw
from benchmarks.spiked_validation import Row, Studies, main

_SCRIPT = """
suppressMessages(library(vegan))
set.seed(0)
given <- commandArgs(trailingOnly = TRUE)
sheets <- read.csv("sheets.csv", stringsAsFactors = TRUE)
distances <- file("distances", "rb")
for (sheet in split(sheets, sheets$run)) {
  n <- nrow(sheet)
  d <- as.dist(matrix(readBin(distances, "double", n * n), n))
  for (name in intersect(c("group", "batch", "pair"), names(sheet))) {
    sheet[[name]] <- factor(sheet[[name]])
  }
  plan <- how(nperm = as.integer(given[2]))
  if (!is.null(sheet$pair)) setBlocks(plan) <- sheet$pair
  found <- suppressMessages(adonis2(as.formula(given[1]), sheet, permutations = plan, by = "terms"))
  cat(found["group", "Pr(>F)"], "\\n")
}
"""


def side_by_side(setting: tuple[Plan, Condition], runs: int, rng: Generator) -> Row:
    row = {}
    for power in (3, 7):
        draws = [draw(*setting, 10**power, rng) for _ in range(runs)]
        covariates, strata = draws[0][1].covariates, draws[0][1].strata
        options = {"covariates": covariates, "strata": strata, "n_resamples": N_RESAMPLES}
        with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
            ours = [hd.mean_test(s, "group", design=d.sheet, rng=rng, **options) for s, d in draws]
        with tempfile.TemporaryDirectory() as folder:
            sheets = [pd.DataFrame(d.sheet).assign(run=run) for run, (_, d) in enumerate(draws)]
            pd.concat(sheets).to_csv(Path(folder, "sheets.csv"), index=False)
            np.array([s.distances() for s, _ in draws]).tofile(Path(folder, "distances"))
            Path(folder, "script.R").write_text(_SCRIPT)
            formula = "d ~ " + " + ".join(filter(None, [covariates, strata, "group"]))
            command = ["Rscript", "script.R", formula, str(N_RESAMPLES)]
            theirs = subprocess.check_output(command, cwd=folder, text=True).split()
        both = np.array([[test.pvalue for test in ours], [*map(float, theirs)]])
        row[f"p = 1e{power}"] = "{:.0f} / {:.0f}".format(*100 * np.mean(both <= 0.05, axis=1))
    return row


FOUR, COVARIATES = DESIGNS["four groups, N = 45"], DESIGNS["batch + age, N = 48"]
SETTINGS = {
    "No effect; the group of 5 has 1.5 times the spread": (FOUR, Condition(spread=1.5)),
    "No effect, given batch + age": (COVARIATES, Condition()),
    "A squared shift of 26, given batch + age": (COVARIATES, Condition(shift=26)),
    "The same under spikes": (COVARIATES, Condition(TWO, shift=26)),
    "The group of 5 shifted by 38": (FOUR, Condition(shift=38)),
    "Ten pairs, shifted by 20": (DESIGNS["pairs, N = 20"], Condition(shift=20)),
}
STUDIES: Studies = {"ours / adonis2": (side_by_side, SETTINGS)}

if __name__ == "__main__":
    main(STUDIES, __doc__)
