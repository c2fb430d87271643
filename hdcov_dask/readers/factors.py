"""The options that have a value for each feature: the weights, and the mask."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import name_key
from hdcov_dask.core.options import Data, ReadOptions, TableOptions
from hdcov_dask.core.samples import narrowed
from hdcov_dask.core.types import Mask
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.affines import check_affines
from hdcov_dask.matrix.boxes import boxes_of, tile, whole
from hdcov_dask.matrix.decoding import decode
from hdcov_dask.matrix.features import align
from hdcov_dask.matrix.orientation import FILE, Labelled
from hdcov_dask.matrix.sources import closed_after
from hdcov_dask.readers.tables.files import is_table, open_table, peel, read_content

Opener: TypeAlias = Callable[[Data, ReadOptions], list[Labelled]]

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def with_factors(matrix: Matrix, open_file: Opener) -> Matrix:
    """Lay the weights and the mask on the features' grids."""
    options, fields = matrix.options, matrix.fields
    if options.weights is not None:
        aligned = align(options.weights, matrix, what="weights")
        if any(own.dtype.kind not in "biuf" for own in aligned):
            raise InputError("The weights must be real numbers.")
        fields = tuple(replace(f, weights=own) for f, own in zip(fields, aligned, strict=True))
    if options.mask is not None:
        masks = _masks(options.mask, matrix, open_file)
        fields = tuple(replace(f, mask=own) for f, own in zip(fields, masks, strict=True))
    return replace(matrix, fields=fields)


def _masks(mask: Any, matrix: Matrix, open_file: Opener) -> list[Any]:
    is_name = isinstance(mask, str) and any(mask in own.context.variables for own in matrix.fields)
    if isinstance(mask, str | os.PathLike) and not is_name:
        if "://" not in str(mask) and not Path(mask).expanduser().exists():
            raise InputError(
                f"mask={os.fspath(mask)!r} is neither a file nor a variable over the features. "
                f"Those are: {listing(matrix.fields[0].context.variables) or 'none'}."
            )
        reading = ReadOptions(sample_dim=FILE, storage_options=matrix.options.storage_options)
        mask = (
            _of_table(mask, reading)
            if is_table(mask)
            else _of_array(open_file(mask, reading), matrix)
        )
    if isinstance(mask, list | tuple | set | pd.Index) and all(isinstance(x, str) for x in mask):
        return _of_names({*map(name_key, mask)}, matrix)
    aligned = align(mask, matrix, what="mask's values")
    aligned = [narrowed(own) if isinstance(own, np.ndarray) else own for own in aligned]
    if any(own.dtype.kind not in "biuf" for own in aligned):
        raise InputError(
            "A mask holds true for the features to keep and false for the rest, or is a list of "
            "the names to keep: convert it, as with astype(bool) or tolist()."
        )
    return aligned


def _of_array(found: list[Labelled], matrix: Matrix) -> Mask | xr.DataArray:
    """Read the one array of a file, into a byte for each feature."""
    if found[1:]:
        raise InputError("mask matches several files: give one, which covers all the features.")
    array, source = found[0], found[0].source
    check_affines(matrix.fields[0].context, array.context, "The affines of the data and the mask")
    keep = np.empty(source.shape, dtype=bool)
    with closed_after(source.close):
        for box in boxes_of(tile(whole(source.shape), source.edges, 2**22)):
            stored = source.peek(box)
            values = decode(stored.reshape(1, -1), array.decoding).reshape(stored.shape)
            keep[box] = (values != 0) & (values == values)
        if array.dims is None:
            return keep
        coords = {dim: array.context[dim] for dim in array.dims if dim in array.context.coords}
        return xr.DataArray(keep, coords, array.dims).squeeze(drop=True).load()


def _of_table(path: Any, options: ReadOptions) -> Any:
    """Read a column of names to keep, a column of truth values, or names beside those."""
    with open_table(path, options.storage_options) as stream:
        blocks = read_content(stream, TableOptions(), holds_text=True).blocks
        rows = [row.cells(row.extent) for row in peel(blocks)[0] if not row.is_bare_comment()]
        truths = [_TRUTH.get(row[-1].lower()) for row in rows]
        if rows[1:] and None not in truths[1:] and len(rows[-1]) <= 2:
            start = truths[0] is None  # a header
            names = [row[0] for row in rows[start:]]
            return pd.Series(truths[start:], names) if rows[-1][1:] else np.array(truths[start:])
        if not rows or any(row[1:] for row in rows):
            raise InputError(
                "A mask in a table is one column of the names to keep, or of 1 and 0 with or "
                "without the features' names before it: remove any other columns."
            )
    return [row[0] for row in rows]


def _of_names(names: set[str], matrix: Matrix) -> list[Mask]:
    masks, found = [], set[str]()
    for field in matrix.fields:
        if field.dims[1:] or field.dims[0] not in field.context.coords:
            raise InputError(
                "The mask lists names, but the features have none along one dimension: give true "
                "or false for each feature."
            )
        own = pd.Index([*map(name_key, field.context[field.dims[0]].to_numpy())])
        masks.append(own.isin(names))
        found.update(own[masks[-1]])
    if not found:
        raise InputError(
            f"No name in the mask ({listing(sorted(names), 3)}) is that of a feature "
            f"({listing(own, 3)}): name them alike in both, or check sample_dim."
        )
    if absent := sorted(names - found):
        warn(f"The mask names {listing(absent)}, which the data does not have.")
    return masks
