"""A DataFrame as an HTML table."""

from typing import Any

import numpy as np
import pandas as pd

from admblp.display.typesetting import Grid, figures, html_table

# Columns that share the precision of the estimate, and the formats of those that do not.
_LIKE_ESTIMATE = ("estimate", "mean", "se", "sd", "median", "lower", "upper", "2.5%", "97.5%")
_FORMATS = {"z": ".2f", "p": ".3f", "r_hat": ".3f", "ess_bulk": ",.0f", "ess_tail": ",.0f"}


def _name(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _cell(column: Any, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    return (
        "n/a"
        if np.isnan(value)
        else format(value, _FORMATS.get(column, ",.0f" if abs(float(value)) >= 1e3 else ".4g"))
    )


def frame_html(table: pd.DataFrame, most: int | None = None, fixed: Any = ()) -> str:
    """A DataFrame's first `most` rows. Those labelled in `fixed` have no uncertainty, and say so."""
    together, rows = [name for name in _LIKE_ESTIMATE if name in table], []
    spread = next((name for name in ("se", "sd") if name in table), None)
    for key, *values in table.iloc[:most].itertuples(name=None):
        row = dict(zip(table.columns, values, strict=True))
        cells = {name: _cell(name, value) for name, value in row.items()}
        if spread:
            cells |= zip(together, figures([row[name] for name in together], row[spread]), strict=True)
        if key in fixed:
            cells = dict.fromkeys(cells, "") | {"estimate": cells["estimate"], "se": "fixed"}
        rows.append([_name(key), *cells.values()])
    corner = ", ".join(str(name) for name in table.index.names if name is not None)
    notes = [f"The first {len(rows):,} of {len(table):,} rows."] * (len(rows) < len(table))
    return html_table(Grid([corner, *map(_name, table.columns)], [rows], [], notes, []))
