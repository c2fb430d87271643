"""Getting a summary for an analysis, from data or from a summary."""

from collections.abc import Sequence

from hdcov_dask.core.design import Design
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.engine.compute.structures import Structure
from hdcov_dask.engine.summarize import summarize
from hdcov_dask.readers.labels import resolve_groups
from hdcov_dask.summary import Summary, is_saved_summary, load_summary


def collect(
    data: Data,
    *,
    sample_dim: SampleDim = None,
    groups: Groups = None,
    structures: Sequence[Structure] = (),
) -> tuple[Summary, Design]:
    """Return the summary of `data`, reading it once if it is not one, and its groups."""
    if is_saved_summary(data):
        data = load_summary(data)
    if not isinstance(data, Summary):
        data = summarize(data, sample_dim=sample_dim, groups=groups, structures=structures)
    return data, resolve_groups(groups, data.samples)
