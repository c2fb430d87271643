"""Tables and DataFrames."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.matrix.orientation import Labelled, Orientation
from hdcov_dask.readers import datasets
from hdcov_dask.readers.tables import is_table, read_frame, read_table


def recognises(thing: Data) -> bool:
    return isinstance(thing, pd.DataFrame) or (isinstance(thing, str | Path) and is_table(thing))


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    side: Any = options.sample_dim
    if isinstance(side, list | tuple) and len(side) == 1:
        side = side[0]
    shared: dict[str, Any] = {
        "sample_dim": side,
        "groups": options.groups,
        "options": options.table,
    }
    if isinstance(thing, pd.DataFrame):
        table = read_frame(thing, **shared)
    else:
        table = read_table(thing, storage_options=options.storage_options, **shared)
    (array,) = datasets.open_arrays(table.data, options)
    return [replace(array, orientation=Orientation(("sample",), table.orientation, table.guessed))]
