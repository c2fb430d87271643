"""The random numbers of the procedures that resample."""

import numbers
from typing import TypeAlias

import numpy as np

from hdcov_dask.core.errors import InputError

Seed: TypeAlias = "int | np.random.Generator | None"  # as text, or help() shows a private module


def generator(rng: Seed) -> np.random.Generator:
    """Return the generator itself, a seeded one, or for None a fresh one."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a non-negative whole number or a NumPy generator, got {rng!r}."
        ) from error


def seed_of(rng: Seed) -> int:
    """Return a seed that can be written down: the one given, or one drawn from `rng`."""
    source = generator(rng)
    return int(rng if isinstance(rng, numbers.Integral) else source.integers(2**32))
