"""Counts and intensities: their logarithms, and the samples' totals by which they are scaled."""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.samples import as_option, label_text
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.schedule.run import run
from hdcov_dask.matrix import Matrix
from hdcov_dask.summary.terms import Origin

_WIDELY = 2.0
"""Totals that differ by this factor make the first component."""


def normalized(matrix: Matrix, *, n_new: int = 0, progress: bool | None = None) -> Matrix:
    """Make `normalize` the last step of the decoding. What needs the samples' totals reads them.

    The totals are over the features that the pass will keep. `n_new` is as in `Job`.
    """
    kind, n = matrix.options.normalize, matrix.n_samples
    if kind is None:
        return matrix
    ones, zeros = np.ones(n), np.zeros(n)
    if kind == "log":
        return _logged(matrix, ones, 1 / np.log(2), zeros)
    if kind == "clr":
        sums = _totals(_logged(matrix, ones, 1.0, zeros), n_new, progress)
        return _logged(matrix, ones, 1.0, sums[:-1] / max(1, sums[-1]))
    totals = _totals(_logged(matrix, None, 1.0, zeros), n_new, progress)[:-1]
    if (empty := matrix.samples.to_numpy()[totals <= 1e-12 * totals.max()]).size:
        raise InputError(
            f"Sample {listing(map(label_text, empty))} has no counts to scale by: leave it out "
            f"with drop_samples={[*map(as_option, empty)]} (--drop-samples)."
        )
    return _logged(matrix, 1e6 / totals, 1 / np.log(2), zeros)


def _logged(matrix: Matrix, scales: Floats | None, unit: float, shifts: Floats) -> Matrix:
    """Decode as unit * ln(scale x + 1) - shift. With no scales, only refuse what is negative."""
    fields = []
    for field in matrix.fields:
        layouts, start = [], 0
        for layout in field.layouts:
            own = slice(start, start := start + layout.n_samples)
            step = "logarithm", (None if scales is None else scales[own], unit, shifts[own])
            others = (other for other in layout.decoding if other[0] != step[0])
            layouts.append(replace(layout, decoding=(*others, step)))
        fields.append(replace(field, layouts=tuple(layouts)))
    return replace(matrix, fields=tuple(fields))


def _totals(matrix: Matrix, n_new: int, progress: bool | None) -> Floats:
    """Return each sample's sum, and last the number of features."""
    fields = tuple(replace(field, weights=None) for field in matrix.fields)
    plain = replace(matrix, fields=fields, options=replace(matrix.options, standardize=False))
    reduction = Reduction({"sums": (matrix.n_samples + 1,)}, _add_totals, itemgetter("sums"))
    sums: Floats = run(Job(plain, [reduction], n_new=n_new), progress=progress)[0]
    return sums


def _add_totals(state: State, panel: Panel) -> None:
    parts = [own.sum(axis=1) for own in (panel.values, panel.new_values) if own is not None]
    state["sums"] += np.append(np.concatenate(parts) + panel.means.sum(), panel.kept.sum())


def depth_ratio(matrix: Matrix, gram: Floats, origin: Origin) -> float | None:
    """Return the largest total over the smallest, if these are raw counts and it is wide.

    It is taken from a few thousand features, which are read only if the pass gives cause: samples
    whose products with their mean differ, and with each other are not negative. Standardizing hides
    that, and then the type must serve.
    """
    field = max(matrix.fields, key=lambda field: field.size)
    source, depths = field.sources[0], origin.squared_norm + origin.products
    if matrix.options.standardize:
        has_cause = not source.is_chunked or (
            source.dtype.kind in "iu" and source.dtype.itemsize > 1
        )
    else:
        least = min(
            (row + depths).min() + own for row, own in zip(gram, origin.products, strict=True)
        )
        has_cause = depths.max() > 1.5 * depths.min() > 0 and least > -1e-6 * depths.max()
    if matrix.options.normalize is not None or not has_cause:
        return None
    values = field.peek(4096).astype(np.float64)
    values = values[:, np.isfinite(values).all(axis=0)]
    totals = values.sum(axis=1)
    if np.median(totals) < 200 or values.min() < 0 or values.max() <= 2 or np.any(values % 1):
        return None  # too few to tell, no counts, or genotypes
    ratio = float(totals.max() / max(1, totals.min()))
    return ratio if ratio >= _WIDELY else None
