"""A summary on disk: a zarr group that xarray opens. docs/formats.md describes it."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from hdcov_dask.core.checked_store import CheckedStore
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.samples import labelled_samples, storable
from hdcov_dask.core.storage import StrPath, is_zarr, replacing
from hdcov_dask.summary.audit import audit_from_dict
from hdcov_dask.summary.averaging import Averaging
from hdcov_dask.summary.terms import (
    MOMENTS,
    Origin,
    Term,
    design_from_variables,
    design_to_variables,
)

FORMAT = "hdcov_dask.summary"
VERSION = 2

_OWN_NAMES = ("gram", "origin_products", "sample", "other_sample")


def is_summary(path: StrPath) -> bool:
    """Tell whether a local path holds a summary.

    Parameters
    ----------
    path
        Any path, which need not exist.

    Returns
    -------
    bool
        Whether `Summary.save` or ``hdcov summarize`` wrote it.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> hd.is_summary("no such folder")
    False
    """
    folder = Path(path).expanduser()
    try:
        return is_zarr(folder) and zarr.open(folder, mode="r").attrs.get("format") == FORMAT
    except (OSError, ValueError):
        return False  # whoever opens it as data will say what is wrong with it


def write(summary: Any, path: StrPath, *, overwrite: bool) -> None:
    """Store a summary atomically."""
    gram, samples, origin, terms = summary.gram, summary.samples, summary._origin, summary._terms
    variables = {"gram": xr.Variable(("sample", "other_sample"), gram)}
    if origin is not None:
        variables["origin_products"] = xr.Variable("sample", origin.products)
    variables |= design_to_variables(summary._design, "audit")
    if (averaging := summary._averaging) is not None:
        variables["averaged_names"] = xr.Variable("averaged_sample", storable(averaging.names))
        variables["averaged_weights"] = xr.Variable(
            ("sample", "averaged_sample"), averaging.weights
        )
    for index, term in enumerate(terms.values()):
        variables |= term.to_variables(f"term{index}")
    stored_as = {
        _stored_name(name, index, samples.dims[0]): name
        for index, name in enumerate(samples.coords)
    }
    coords = {key: _stripped(samples.coords[name]) for key, name in stored_as.items()}
    attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "n_features": summary.n_features,
        "sample_dim": str(samples.dims[0]),
        "coordinates_stored_as": {key: str(name) for key, name in stored_as.items()},
        "audit": summary.audit.to_dict(),
        "origin_squared_norm": origin and float(origin.squared_norm),
        "terms": [{"key": key, "additive": term.additive} for key, term in terms.items()],
        "lost_terms": dict(summary._lost),
        "reading_options": dict(summary._options),
        "fingerprints": summary._fingerprints,
        "grid": summary._grid,
    }
    # Version 2 of zarr's format has a settled way to store text and consolidated metadata.
    with replacing(path, overwrite=overwrite) as scratch:
        dataset = xr.Dataset(variables, coords, attrs)
        dataset.to_zarr(scratch, zarr_format=2, write_empty_chunks=True)


def read(path: StrPath) -> dict[str, Any]:
    """Return the fields of the summary that `write` stored, in this or an earlier version."""
    if not is_summary(path):
        raise InputError(
            f"{os.fspath(path)} is not a saved summary: give the local path that Summary.save or "
            "`hdcov summarize` wrote, copied in full. For data, use hd.summarize."
        )
    folder = Path(path).expanduser().resolve()  # zarr mistakes a root that is named as an array
    group = zarr.open_group(folder, mode="r")
    if group.attrs["format_version"] not in range(1, VERSION + 1):
        raise InputError(
            f"{os.fspath(path)} has summary format {group.attrs['format_version']}, and this "
            f"release reads up to {VERSION}: upgrade hdcov_dask."
        )
    try:
        for name, array in group.arrays():
            if array.nchunks_initialized < array.nchunks:
                raise FileNotFoundError(f"chunks of {name} are missing")
        store = CheckedStore(group.store, group.array_values())
        return _contents(xr.open_zarr(store, chunks=None).load())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The summary at {os.fspath(path)} is damaged ({error}): copy or compute it again."
        ) from error


def _contents(dataset: xr.Dataset) -> dict[str, Any]:
    attrs = dataset.attrs
    dim, gram = attrs["sample_dim"], dataset["gram"].to_numpy()
    coords = {
        name: xr.Variable(dim, dataset[key].to_numpy(), dataset[key].attrs)
        for key, name in attrs["coordinates_stored_as"].items()
    }
    origin = None
    if attrs["origin_squared_norm"] is not None:
        origin = Origin(dataset["origin_products"].to_numpy(), attrs["origin_squared_norm"])
    terms = {
        entry["key"]: Term.from_variables(dataset, f"term{index}", additive=entry["additive"])
        for index, entry in enumerate(attrs["terms"])
    }
    # Version 1 has no fingerprints or grid, and keeps the groups only with the moments.
    design = terms[MOMENTS].design if MOMENTS in terms else None
    design, averaging = design_from_variables(dataset, "audit") or design, None
    if "averaged_weights" in dataset.data_vars:
        averaging = Averaging(*(dataset[f"averaged_{own}"].to_numpy() for own in Averaging._fields))
    return {
        "gram": gram,
        "n_features": attrs["n_features"],
        "samples": labelled_samples(dim, len(gram), coords),
        "audit": audit_from_dict(attrs["audit"]),
        "_origin": origin,
        "_terms": terms,
        "_lost": attrs["lost_terms"],
        "_options": attrs["reading_options"],
        "_design": design,
        "_averaging": averaging,
        "_fingerprints": tuple(map(tuple, attrs.get("fingerprints", ()))),
        "_grid": None if attrs.get("grid") is None else tuple(map(tuple, attrs["grid"])),
    }


def _stored_name(name: Hashable, index: int, dim: Hashable) -> str:
    """Keep a coordinate's name unless it is no safe file name or could collide with ours."""
    if name == dim:
        return "sample"
    text = str(name)
    safe = text.isidentifier() and not text.startswith(
        ("term", "coordinate", "audit_", "averaged_", "_")
    )
    return text if safe and text not in _OWN_NAMES else f"coordinate{index}"


def _stripped(coord: xr.DataArray) -> xr.Variable:
    """Strip a coordinate to its values and the attributes that describe them."""
    kept = ("long_name", "standard_name", "units")
    attrs = {name: str(value) for name, value in coord.attrs.items() if name in kept}
    order = (
        {"categories": [*map(str, coord.attrs["categories"])]}
        if "categories" in coord.attrs
        else {}
    )
    return xr.Variable("sample", storable(coord.to_numpy()), attrs | order)
