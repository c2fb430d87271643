"""PLINK 1 filesets: the calls of a .bed, labelled by its .fam and its .bim.

The formats are those of www.cog-genomics.org/plink/1.9/formats.
"""

import csv
import io
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.identity import digest, file_stamp
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import Box, column_edges
from hdcov_dask.matrix.joining import COUNTED_ALLELE
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import FileSource

BLOCK_BYTES = 2**22
"""So much of a .bim is in memory at a time."""

_MAGIC, _VARIANT_MAJOR = b"\x6c\x1b", b"\x01"
_NO_CALL = 3
_TEXT = np.dtypes.StringDType()
_BIM: dict[str, tuple[int, Any]] = {
    "variant": (1, _TEXT),
    "chromosome": (0, _TEXT),
    "position": (3, np.int64),
    COUNTED_ALLELE: (4, _TEXT),
    "allele_2": (5, _TEXT),
}
_SAME_SET = "Take the .bed, .bim and .fam from one run of PLINK, and copy them again in full."


def recognises(thing: Data) -> bool:
    return isinstance(thing, Path) and thing.suffix.lower() == ".bed"


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    bed, fam, bim = (p.resolve() for p in (thing, *map(thing.with_suffix, (".fam", ".bim"))))
    _check_format(bed)
    for path in (fam, bim):
        if not path.is_file():
            raise InputError(f"{thing} needs {path.name} beside it: copy that too.")
    samples, blocks = _samples(fam), _blocks(bim)
    shape = (len(samples["sample"]), sum(block.n_lines for block in blocks))
    _check_size(bed, *shape)
    coords = {name: ("sample", own) for name, own in samples.items()}
    variants = {name: ("variant", _lazy_column(bim, blocks, *how)) for name, how in _BIM.items()}
    context = xr.Dataset(coords=xr.Coordinates(coords | variants, indexes={}))
    like = np.broadcast_to(np.int8(0), shape)
    source = FileSource(bed, partial(_read, bed, shape), like, column_edges(shape))
    return [Labelled(source, None, ("sample", "variant"), context, decoding=(("mask", _NO_CALL),))]


def _read(path: Path, shape: tuple[int, int], box: Box) -> Array:
    """Count the first allele. A variant is a row of bytes, each with four calls from its low end.

    bed-reader does the same, but holds the GIL and takes several times as long as the whole pass.
    """
    _check_length(path, *shape)
    (samples, variants), width = box, -(-shape[0] // 4)
    n_bytes = width * (variants.stop - variants.start)
    stored = np.fromfile(path, np.uint8, n_bytes, offset=3 + width * variants.start)
    inverted = ~stored.reshape(-1, width).T.copy()
    # The bits 00, 10 and 11 are two copies, one and none. 01 is no call.
    high, low = inverted >> 1 & 0b01010101, inverted & 0b01010101
    packed = high + low + 2 * (high & ~low)
    calls = np.empty((width, 4, packed.shape[1]), np.uint8)
    for place in range(4):
        np.bitwise_and(packed >> 2 * place, 0b11, out=calls[:, place])
    return calls.view(np.int8).reshape(4 * width, -1)[samples]


def _check_format(bed: Path) -> None:
    with bed.open("rb") as file:
        start = file.read(3)
    if not start.startswith(_MAGIC) or len(start) < 3:
        raise InputError(
            f"{bed} does not start as PLINK's .bed does. If it is damaged, copy it again. If it is "
            "a table of genomic intervals, give it a name that ends in .tsv."
        )
    if start[2:] != _VARIANT_MAJOR:
        raise InputError(
            f"{bed} is stored by sample, as the oldest PLINK did: rewrite it with "
            f"plink2 --bfile {bed.with_suffix('')} --make-bed --out NEW."
        )


def _check_length(bed: Path, n_samples: int, n_variants: int) -> None:
    if (size := bed.stat().st_size) != (needed := 3 + -(-n_samples // 4) * n_variants):
        raise InputError(
            f"{bed} has {size:,} bytes, but the {n_samples:,} samples of its .fam and the "
            f"{n_variants:,} variants of its .bim take {needed:,}. One is cut short or of another "
            f"set. {_SAME_SET}"
        )


def _check_size(bed: Path, n_samples: int, n_variants: int) -> None:
    """A byte holds four calls, so a .fam that lacks a sample may show only in the spare bits."""
    _check_length(bed, n_samples, n_variants)
    if n_samples % 4:
        width = -(-n_samples // 4)
        start = np.fromfile(bed, np.uint8, width * min(n_variants, 1000), offset=3)
        if np.unique(start[width - 1 :: width] >> 2 * (n_samples % 4)).size > 1:
            raise InputError(
                f"{bed} has calls of more than the {n_samples:,} samples of its .fam. {_SAME_SET}"
            )


def _parsed(path: Path, content: bytes, **options: Any) -> pd.DataFrame:
    try:
        table: pd.DataFrame = pd.read_csv(
            io.BytesIO(content), sep=r"\s+", header=None, na_filter=False, quoting=csv.QUOTE_NONE,
            encoding_errors="replace", **options,
        )  # fmt: skip
    except ValueError as error:
        raise InputError(f"{path} is damaged ({str(error).strip()}). {_SAME_SET}") from error
    return table


def _six_columns(path: Path, content: bytes) -> pd.DataFrame:
    table = _parsed(path, content, dtype=object)
    if table.shape[1] != 6 or (table[5] == "").any():
        raise InputError(f"Not every line of {path} has PLINK's six columns. {_SAME_SET}")
    return table


def _samples(fam: Path) -> dict[str, Array]:
    """Give the columns PLINK's own titles, and NaN for its codes of what is unknown."""
    table = _six_columns(fam, fam.read_bytes())
    family, names, father, mother, sex, phenotype = (table[at] for at in range(6))
    columns = {"sample": names, "FID": family, "PAT": father, "MAT": mother}
    if not names.is_unique:  # which they need be only within a family
        columns |= {"sample": family + "_" + names, "IID": names}
    columns["SEX"] = pd.to_numeric(sex.where(sex.isin(["1", "2"])))
    known = phenotype.where(~phenotype.isin(["-9", "NA", "nan"]))
    if known.dropna().isin(["0", "1", "2"]).all() and (known == "2").any():
        known = known.where(known != "0")  # beside controls and cases
    numbers = pd.to_numeric(known, errors="coerce")
    columns["PHENOTYPE"] = numbers if numbers.count() == known.count() else known
    return {name: own.to_numpy() for name, own in columns.items()}


class _Block(NamedTuple):
    start: int
    n_bytes: int
    n_lines: int


def _blocks(bim: Path) -> list[_Block]:
    """Count the lines, and note where each few megabytes of them lie."""
    blocks, start = [], 0
    with bim.open("rb") as file:
        while content := file.read(BLOCK_BYTES) + file.readline():
            if lines := content.strip():
                ends = (lines[: lines.find(b"\n") + 1], lines[lines.rfind(b"\n") + 1 :])
                _six_columns(bim, b"".join(ends))
                blocks.append(_Block(start, len(content), lines.count(b"\n") + 1))
            start += len(content)
    if not blocks:
        raise InputError(f"{bim} is empty. {_SAME_SET}")
    return blocks


def _lazy_column(bim: Path, blocks: list[_Block], column: int, dtype: Any) -> da.Array:
    name = f"hdcov-bim-{digest(file_stamp(bim), column, blocks)}"
    graph = {
        (name, at): Task((name, at), partial(_column, bim, block, column, dtype))
        for at, block in enumerate(blocks)
    }
    chunks = (tuple(block.n_lines for block in blocks),)
    return da.Array(graph, name, chunks, meta=np.empty(0, dtype))


def _column(bim: Path, block: _Block, column: int, dtype: Any) -> Array:
    with bim.open("rb") as file:
        file.seek(block.start)
        content = file.read(block.n_bytes)
    table = _parsed(bim, content, usecols=[column], dtype=object if dtype == _TEXT else dtype)
    if len(table) != block.n_lines:
        raise InputError(f"{bim} has changed since it was opened: summarize the data again.")
    values: Array = table[column].to_numpy().astype(dtype)
    return values
