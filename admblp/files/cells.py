"""Columns of text cells to ids, numbers or text, in whole-column operations."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from admblp.errors import DataError

Cells: TypeAlias = pa.Array | pa.ChunkedArray
# Words the place of a data row, counted from 0, for a message: "sales.csv, line 12".
Locate = Callable[[int], str]

MISSING = frozenset(
    {"", ".", "..", "-", "–", "—", "NA", "N/A", "n/a", "na", "n.a.", "NaN", "nan", "NAN", "NULL", "null"}
    | {"None", "<NA>", "\\N", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
_GROUPING = " '’\u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹"
_PROBE = 1000


def _number_pattern(mark: str, other: str) -> str:
    group = f"[{other}{_GROUPING}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = f"{_NUMBER['.']}|{_NUMBER[',']}"


def parse_columns(
    columns: Mapping[str, Cells], ids: Collection[str], locate: Locate, decimal: str | None, usual: str | None
) -> dict[str, pd.Series]:
    """Give each column of trimmed text (N,) its type.

    A column such as 1.234 that reads either way takes the decimal mark that the other columns prove.
    `usual` is the mark to assume when they prove none; without it that is an error.
    """
    parsed: dict[str, pd.Series] = {}
    undecided: dict[str, Cells] = {}
    proven: set[str] = set()
    for name, text in columns.items():
        if name in ids:
            parsed[name] = parse_ids(text)
            continue
        cells = _blank(text, MISSING)
        if _all_match(cells, r"\d+") and _any_match(cells, r"0\d+|\d{19,}"):
            # Zero-padded or very long digits are codes, which numbers could no longer tell apart.
            parsed[name] = cells.to_pandas()
            continue
        cells, readings = _readings(cells, [decimal] if decimal else [".", ","])
        if not readings:
            _reject_damaged_numbers(name, text, cells, locate, decimal)
            parsed[name] = _parse_words(text)
        elif len(readings) == 1:
            proven.update(readings)
            parsed[name] = next(iter(readings.values())).to_pandas()
        elif pc.any(pc.not_equal(readings["."], readings[","])).as_py():
            undecided[name] = cells
        else:
            parsed[name] = readings["."].to_pandas()

    for name, cells in undecided.items():
        if len(proven) == 1:
            mark = next(iter(proven))
        elif usual and not proven and not _any_match(cells, ".*,.*"):
            mark = usual
        else:
            row = _first(_matches(cells, ".*[.,].*"))
            raise DataError(
                f"{locate(row)}, column '{name}': in '{columns[name][row]}' the mark could separate decimals "
                "or thousands. Give the decimal mark: admblp.read_table(path, decimal='.') or decimal=','."
            )
        parsed[name] = _to_numbers(cells, mark).to_pandas()
    return {name: parsed[name] for name in columns}


def parse_ids(text: Cells) -> pd.Series:
    """Ids (N,) as text, or as integers where that loses nothing."""
    cells = _blank(text, {"", "."})
    if not cells.null_count:
        if _all_match(cells, r"0|-?[1-9]\d{0,17}"):
            return cells.cast(pa.int64()).to_pandas()
        if _all_match(cells, r"(0|-?[1-9]\d{0,17})\.0"):
            return pc.utf8_slice_codeunits(cells, 0, -2).cast(pa.int64()).to_pandas()
    return cells.to_pandas()


def _parse_words(text: Cells) -> pd.Series:
    flags = _blank(text, MISSING)
    if _all_match(flags, "(?i:true|false)"):
        truth = pc.equal(pc.utf8_lower(flags), "true")
        return (truth.cast(pa.float64()) if truth.null_count else truth).to_pandas()
    return _blank(text, {""}).to_pandas()


def _readings(cells: Cells, marks: list[str]) -> tuple[Cells, dict[str, Cells]]:
    """The cells without their number formats, and their values under each mark that suits them all."""
    readings = {}
    if "." in marks and (plain := _plain_numbers(cells)) is not None:
        readings["."] = plain
        if _all_match(cells, r"[+-]?\d+"):
            return cells, dict.fromkeys(marks, plain)
    elif "," in marks and (plain := _plain_decimal_commas(cells)) is not None:
        readings[","] = plain
    else:
        cells = _without_formats(cells)
    for mark in marks:
        if mark not in readings and _all_match(cells, _NUMBER[mark]):
            readings[mark] = _to_numbers(cells, mark)
    return cells, readings


def _plain_numbers(cells: Cells) -> Cells | None:
    """The values of cells written as a program would write them, correctly rounded."""
    try:
        # A cast is slow to fail, so most text is turned away on its first rows.
        cells[:_PROBE].cast(pa.float64())
        if not cells.null_count and _all_match(cells, r"-?\d{1,18}"):
            return cells.cast(pa.int64())
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _plain_decimal_commas(cells: Cells) -> Cells | None:
    if _any_match(cells[:_PROBE], r".*[^\d,eE+-].*") or pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    return _plain_numbers(pc.replace_substring(cells, ",", "."))


def _to_numbers(cells: Cells, mark: str) -> Cells:
    grouping = _GROUPING + ("," if mark == "." else ".")
    if _any_match(cells, f".*[{grouping}].*"):
        cells = pc.replace_substring_regex(cells, f"[{grouping}]", "")
    return _plain_numbers(pc.replace_substring(cells, ",", "."))


def _without_formats(cells: Cells) -> Cells:
    """Undo a spreadsheet's number formats: one currency sign, percentages and other minus signs."""
    if not _any_match(cells, f".*[{_CURRENCY}%−].*|\\(.*\\)|.*\\d-"):
        return cells
    space = "[ \u00a0\u202f]*"
    cells = pc.replace_substring(cells, "−", "-")
    # Only the first sign found goes, so a column that mixes currencies is not read as one number.
    sign = next((sign for sign in _CURRENCY if pc.any(pc.match_substring(cells, sign)).as_py()), None)
    if sign:
        cells = pc.replace_substring_regex(cells, f"{space}[{sign}]{space}", "")
    cells = pc.replace_substring_regex(cells, r"^\(([\d.,].*)\)$|^([\d.,].*\d|\d)-$", r"-\1\2")
    # An exponent keeps 1.1% exactly 0.011, which a division would not.
    return pc.replace_substring_regex(cells, f"{space}%$", "e-2")


def _reject_damaged_numbers(
    name: str, text: Cells, cells: Cells, locate: Locate, decimal: str | None
) -> None:
    """Stop at a typo among numbers: left as text, the column would enter a formula as categories."""
    numeric = _matches(cells, _ANY_NUMBER)
    share = pc.mean(numeric).as_py() or 0.0
    # Whole numbers among words are often names, such as car models, so they need a larger majority.
    if share < (0.5 if _any_match(cells.filter(numeric), ".*[.,].*") else 0.9):
        return
    if share < 1:
        row, problem = _first(pc.invert(numeric)), "is not a number, unlike most of the column"
        remedy = "Correct the cell, or leave it empty if it is missing."
    else:
        mark = decimal or max(_NUMBER, key=lambda mark: pc.sum(_matches(cells, _NUMBER[mark])).as_py())
        row, problem = _first(pc.invert(_matches(cells, _NUMBER[mark]))), f"lacks the decimal mark '{mark}'"
        remedy = "Write the whole column with one decimal mark, and check decimal= if you gave it."
    raise DataError(
        f"{locate(row)}, column '{name}': '{text[row]}' {problem}. {remedy} "
        f"If the column holds names, use admblp.read_table(path, labels=['{name}'])."
    )


def _blank(cells: Cells, words: Collection[str]) -> Cells:
    missing = pc.is_in(cells, pa.array(list(words), cells.type))
    return pc.if_else(missing, pa.scalar(None, cells.type), cells) if pc.any(missing).as_py() else cells


def _matches(cells: Cells, pattern: str) -> Cells:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _all_match(cells: Cells, pattern: str) -> bool:
    return all(pc.all(_matches(part, pattern), min_count=0).as_py() for part in (cells[:_PROBE], cells))


def _any_match(cells: Cells, pattern: str) -> bool:
    return bool(pc.any(_matches(cells, pattern)).as_py())


def _first(flags: Cells) -> int:
    return pc.index(flags, True).as_py()
