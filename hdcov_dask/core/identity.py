"""When two things are the same: digests of values and options, and stamps of files.

A digest depends on plain values alone, never on a path or on the name or repr of a class, so that
it stays the same when a store is moved or the code is rearranged.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdcov_dask.core.samples import label_text
from hdcov_dask.core.types import Array

_PIECE = 2**22


def digest(*values: Any) -> str:
    """Digest numbers, text, bytes and arrays, in any nesting of lists and mappings."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=_spelled).encode()).hexdigest()


def combined(stamps: Sequence[Any]) -> str | None:
    """Digest stamps, unless one of them is None for not being known."""
    return None if any(stamp is None for stamp in stamps) else digest(stamps)


def digest_of_numbers(contents: Iterable[Any]) -> str:
    """Digest texts and arrays of real numbers, whatever their shapes, types and chunks.

    The keys of stored terms are made of this, so it must not change.
    """
    total = hashlib.sha256()
    for content in contents:
        if isinstance(content, str):
            total.update(content.encode())
            continue
        total.update(str(content.size).encode())
        rows = content if content.ndim else content.reshape(1)
        step = max(1, _PIECE * len(rows) // max(1, rows.size), getattr(rows, "chunksize", [0])[0])
        for start in range(0, len(rows), step):
            total.update(np.ascontiguousarray(rows[start : start + step], "<f8").tobytes())
    return total.hexdigest()


def digest_of_labels(labels: Array) -> str:
    """Digest labels, whatever type holds their text."""
    return digest(labels if labels.dtype.kind in "biuf" else [*map(label_text, labels.flat)])


def file_stamp(path: Path) -> str:
    """Return what changes when a file is written anew or swapped, and not when it is moved."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return "absent"
    return f"{status.st_size}@{status.st_mtime_ns}#{status.st_ino}"


def _spelled(value: Any) -> Any:
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, range):
        return [*value]
    return (
        value.item() if isinstance(value, np.generic) else [value.shape, digest_of_numbers([value])]
    )
