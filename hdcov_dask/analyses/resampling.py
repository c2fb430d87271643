"""The random numbers of the procedures that resample."""

from typing import TypeAlias

import numpy as np

from hdcov_dask.core.errors import InputError

Seed: TypeAlias = int | np.random.Generator | None


def generator(rng: Seed) -> np.random.Generator:
    """Return the generator itself, a seeded one, or for None a fresh one."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a non-negative whole number or a NumPy generator, got {rng!r}."
        ) from error
