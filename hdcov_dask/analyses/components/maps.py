"""Where among the features the first components of a report lie."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.results import Figure, Result, Study, in_words
from hdcov_dask.core.errors import InputError

_N_COMPONENTS = 2
_N_NAMED = 5


@dataclass(frozen=True, repr=False)
class ComponentMaps(Result):
    """The loadings of each component, in each variable, as they are drawn."""

    fields: Sequence[xr.DataArray]

    def to_dict(self) -> dict[str, Any]:
        leaders = [
            {"component": int(field["component"]), "features": names}
            for field in self.fields
            if (names := _leaders(field))
        ]
        return {"largest": leaders}

    def _findings(self, study: Study) -> Iterator[str]:
        for own in self.to_dict()["largest"]:
            yield f"Component {own['component']} weighs most on {in_words(own['features'])}."

    def _figures(self, study: Study) -> Iterator[Figure]:
        for field in self.fields:
            title = f"The features of component {int(field['component'])}"
            title += f": {field.name}" * (len({own.name for own in self.fields}) > 1)
            caption = "Each feature's weight. Those of one sign rise and fall together."
            draw = partial(plotting.draw_field, field=field, title="")
            yield Figure(title, caption, draw, is_detail=field.ndim == 1)


def _leaders(field: xr.DataArray) -> list[str]:
    """Name the features of largest weight, if they have names and are all there."""
    names = field[field.dims[0]].to_numpy()
    if field.ndim > 1 or names.dtype.kind not in "OTU" or "one_in" in field.attrs:
        return []
    sizes = np.nan_to_num(np.abs(field.to_numpy()))
    return [str(names[at]) for at in np.argsort(-sizes, kind="stable")[:_N_NAMED] if sizes[at]]


def component_maps_in_report(study: Study) -> ComponentMaps | None:
    """Read the data again, if the features were asked for."""
    if study.top_features is None or study.results["pca"] is None:
        return None
    return study.attempt("features of the components", _read, study)


def _read(study: Study) -> ComponentMaps:
    study.require_data()
    maps, fields = study.results["pca"].components.head(component=_N_COMPONENTS), []
    for variable in plotting.first_variables(maps):
        for own in variable:
            with suppress(InputError):  # a single feature makes no figure
                field = plotting.one_field(own, None, keep_peaks=True)
                fields.append(plotting.thinned(field, keep_peaks=False))
    return ComponentMaps(compute(*fields))
