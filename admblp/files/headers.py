"""Finds the header among the first rows of a text file or a sheet."""

import re
import statistics
from collections.abc import Sequence

from admblp.errors import DataError
from admblp.files.cells import MISSING

SAMPLE_ROWS = 200
_TITLE_ROWS = 5
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The position of the header among rows of trimmed cells, none of them blank; None if it has none.

    A title differs from a header in filling fewer cells than the data, and a row of data in its numbers.
    """
    filled = [sum(map(bool, row)) for row in rows]
    numbers = [[cell for cell in row if _NUMBER.fullmatch(cell)] for row in rows]
    usual = statistics.median_high(filled)
    first = next(k for k, count in enumerate(filled) if count >= usual)
    if not numbers[first]:
        return _below_wide_title(rows, numbers, first)
    # Columns without a name, such as a saved index, leave the header shorter than the data.
    for k in reversed(range(first)):
        if not numbers[k] and 2 * filled[k] > usual:
            return k
    # Above two columns, a title such as "Sales, 2024" is as wide as the data.
    for k in range(first + 1, min(first + _TITLE_ROWS, len(rows) - 1)) if usual == 2 else ():
        if filled[k] == 2 and not numbers[k] and not MISSING.intersection(filter(None, rows[k])):
            return k if all(numbers[k + 1 :]) else None
    named_by_years = 2 * len(numbers[first]) < filled[first] and all(map(str.isdigit, numbers[first]))
    return first if named_by_years and not any(numbers[:first]) else None


def _below_wide_title(rows: Sequence[Sequence[str]], numbers: Sequence[Sequence[str]], first: int) -> int:
    """Step over comments, and over a title whose commas give it more cells than the data have."""
    width = statistics.mode(len(row) for row in reversed(rows))
    while first + 2 < len(rows) and not numbers[first + 1] and sum(map(bool, rows[first + 1])) >= width - 1:
        if len(rows[first]) == width and not rows[first][0].startswith("# "):
            break
        first += 1
    return first


def no_header(place: str, row: Sequence[str]) -> DataError:
    """The error for a table that starts with data."""
    return DataError(
        f"{place} holds '{', '.join(row)[:60]}', and no header with a name for each column was found. "
        "Add a row of column names above the data."
    )
