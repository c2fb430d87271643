"""Whether numbers in the first row or column are names or data. In doubt, the user is asked."""

import re
from itertools import pairwise

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import option
from hdcov_dask.readers.tables.grid import is_counting
from hdcov_dask.readers.tables.names import is_identifier, stem
from hdcov_dask.readers.tables.rows import is_number_like

_CONVINCING = 4
"""So many numbers do not count up by chance."""


def first_row_is_names(
    line: int, top: tuple[str, list[str]], below: list[tuple[str, list[str]]]
) -> bool:
    """Judge a first row of numbers. Each row is given as its first cell and its other values."""
    corner, values = top
    names = [name for name, _ in below]
    is_named = bool(corner) and not is_number_like(corner)
    if is_named and names and stem(corner) == stem(names[0]):
        return False
    has_text_names = bool(names) and not any(map(is_number_like, names)) and any(names)
    if not corner and _are_distinct(values) and (has_text_names or _count_up(names)):
        return True
    stands_out = _are_whole(values) and _are_fractions([v for _, row in below for v in row])
    if stands_out and (_count_up(values) or _count_up([corner, *values])):
        return True
    breaks_series = is_named and len(names) > 1 and len(set(map(stem, names))) == 1
    is_plausible = _are_distinct(values) and (_are_whole(values) or _are_sorted(values))
    if stands_out or breaks_series or is_plausible or (has_text_names and not is_named):
        raise InputError(
            f"Line {line} ({listing([corner, *values[:3]])}, ...) may be the names of the columns "
            f"or data: pass {option('header', True)} or {option('header', False)}."
        )
    return False


def first_column_is_names(titles: list[str], column: list[str], others: list[str]) -> bool:
    """Judge the first column by its title and the next, its cells, and the values beside it."""
    numbers = [cell for cell in column if is_number_like(cell)]
    if 2 * len(numbers) < len(column) or (titles and (not titles[0] or is_identifier(titles[0]))):
        return True
    if not _are_whole(numbers) or (titles and stem(titles[0]) == stem(titles[1])):
        return False
    if _count_up(column) and (titles or _are_fractions(others)):
        return True
    if _are_distinct(column) or _are_fractions(others):
        raise InputError(
            f"The first column ({listing([*titles[:1], *column[:3]])}, ...) may be the names of "
            f"the rows or data: pass {option('row_names', True)} or "
            f"{option('row_names', False)}. If it holds group labels, name it in groups."
        )
    return False


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def _are_whole(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"-?\d+", cell) for cell in cells)


def _are_fractions(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if is_number_like(cell)]
    return 2 * sum(not _are_whole([cell]) for cell in numbers) > len(numbers)


def _count_up(cells: list[str]) -> bool:
    return len(cells) >= _CONVINCING and is_counting(cells)


def _are_sorted(cells: list[str]) -> bool:
    """Tell whether the cells rise or fall throughout, as wavelengths and times do."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len(cells) > _CONVINCING and len({a < b for a, b in pairwise(numbers)}) == 1
