"""A DataFrame as a table for people to read, in text or HTML."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from admblp.display.spelling import printable, spelt
from admblp.display.typesetting import Grid, figures, html_table, one_line, p_value, text_width, wrap

# Columns that share a precision along each row, and the formats of some that do not.
_ESTIMATES = (
    "estimate",
    "mean",
    "value",
    "variance",
    "effect",
    "weight",
    "target",
    "fitted",
    "truth",
    "median",
)
_SPREADS, _ENDS = ("se", "sd"), ("lower", "upper", "2.5%", "97.5%", "low", "high")
_FORMATS = {"z": "z.2f", "statistic": "z.2f", "r_hat": ".3f", "ess_bulk": ",.0f", "ess_tail": ",.0f"}


def in_percent(table: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """The table with those of these fractions that it has as percentages, under new headings."""
    return table.assign(**{name: 100 * table[name] for name in names if name in table}).rename(columns=names)


def _name(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _alike(values: Any) -> list[str]:
    """Figures to one precision: four digits of the largest, and up to two more to show the smallest."""
    values = np.asarray(values, float)
    sizes, style = np.abs(values[np.isfinite(values) & (values != 0)]), "z.0f"
    if len(sizes):
        top, bottom = (math.floor(math.log10(size)) for size in (sizes.max(), sizes.min()))
        decimals = max(0, 3 - top, min(1 - bottom, 5 - top))
        style = f"z,.{decimals}f" if -6 <= top < 12 else "z.3e"
    return ["n/a" if np.isnan(value) else format(value, style) for value in values]


def _column(name: Any, cells: pd.Series) -> list[str]:
    if pd.api.types.is_float_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
        if name in ("p", "pvalue"):
            return list(map(p_value, values))
        if name in _FORMATS:
            return ["n/a" if np.isnan(value) else format(value, _FORMATS[name]) for value in values]
        # Optima may differ only in their later digits.
        return [f"{value:.7g}" for value in values] if name == "objective" else _alike(values)
    return [
        ("yes" if own else "no") if isinstance(own, bool | np.bool_) else "" if own is None else str(own)
        for own in cells
    ]


def _cells(table: pd.DataFrame, fixed: Collection[Any]) -> list[list[str]]:
    """The rows, without their labels."""
    names, numeric = list(table.columns), list(map(pd.api.types.is_float_dtype, table.dtypes))
    if len(table) > 1 and all(numeric) and set(table.index) <= set(names):
        # A matrix has one unit, and its columns have the user's names.
        return np.reshape(_alike(table.to_numpy().ravel()), table.shape).tolist()
    columns = [_column(name, table.iloc[:, k]) for k, name in enumerate(names)]
    rows = [[column[k] for column in columns] for k in range(len(table))]
    known = (*_ESTIMATES, *_SPREADS, *_ENDS)
    together = [names.index(name) for name in known if name in names and numeric[names.index(name)]]
    spread = next((j for j, k in enumerate(together) if names[k] in _SPREADS), None)
    for key, row, values in zip(table.index, rows, table.iloc[:, together].to_numpy(float), strict=True):
        texts = _alike(values) if spread is None else figures(values.tolist(), values[spread])
        for k, text in zip(together, texts, strict=True):
            row[k] = "" if spread is None and text == "n/a" and names[k] in _ENDS else text
        if spread and key in fixed:
            row[:] = [""] * len(row)
            row[together[0]], row[together[spread]] = texts[0], "fixed"
    return rows


def _corner(table: pd.DataFrame) -> str:
    return ", ".join(str(name) for name in table.index.names if name is not None)


def frame_html(table: pd.DataFrame, most: int | None = None, fixed: Collection[Any] = ()) -> str:
    """A DataFrame's first `most` rows. Those labelled in `fixed` have no uncertainty, and say so."""
    cells = _cells(table.iloc[:most], fixed)
    rows = [[_name(key), *row] for key, row in zip(table.index[:most], cells, strict=True)]
    notes = [f"The first {len(rows):,} of {len(table):,} rows."] * (len(rows) < len(table))
    return html_table(Grid([_corner(table), *map(_name, table.columns)], [rows], [], notes, []))


def _on_the_point(cells: list[str]) -> list[str]:
    """Figures with room after them, so that their decimal points line up when they are set right."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    most = max(tails, default=0)
    return [
        cell + " " * (most - tail) * any(map(str.isdigit, cell))
        for cell, tail in zip(cells, tails, strict=True)
    ]


def table_text(table: pd.DataFrame, fixed: Collection[Any] = ()) -> str:
    """A table as it appears in summaries: words to the left, and figures on their decimal points."""
    rows = _cells(table, fixed)
    columns = [([_corner(table)], list(map(_name, table.index)), False)]
    for k, (name, kind) in enumerate(table.dtypes.items()):
        cells, heading = [row[k] for row in rows], spelt(_name(name))
        lines = wrap(heading, max([9, *map(len, cells)])) if " " in heading else [heading]
        numeric = pd.api.types.is_numeric_dtype(kind)
        columns.append((lines, _on_the_point(cells) if numeric else cells, numeric))
    depth, padded = max(len(lines) for lines, _, _ in columns), []
    for lines, cells, right in columns:
        texts = [printable(one_line(text)) for text in [*[""] * (depth - len(lines)), *lines, *cells]]
        width = max(map(text_width, texts))
        gaps = [" " * (width - text_width(text)) for text in texts]
        padded.append([gap + text if right else text + gap for gap, text in zip(gaps, texts, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
