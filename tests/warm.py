"""Imported once by the server that forks the tests' processes, to load the code and kernels."""

import gc

import dask
import numpy as np

import hdcov_dask as hd
import hdcov_dask.cli.scheduler
import tests.processes  # noqa: F401

with dask.config.set(scheduler="sync"):
    hd.summarize(
        np.random.default_rng(0).normal(size=(12, 200)),
        structures=[hd.Diagonal(), hd.Blocks(np.arange(200) // 5)],
    )
gc.freeze()  # or each process's first collection would copy all pages
