"""Tables as CSV and Excel files, in which names and ids stay text.

Released manuals import `write_table` from here, so it does not move to `output`.
"""

import csv
import datetime
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from admblp.display.typesetting import one_line
from admblp.errors import DataError, require_choice
from admblp.runtime.checkpoints import atomic

EXCEL_ROWS, EXCEL_COLUMNS = 1_048_576, 16_384
_FORMULA = re.compile(r"(?![-+][\d.]+\Z)\s*[=+\-@]")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, unless that only counts the rows."""
    if table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table))):
        return table
    return table.reset_index(allow_duplicates=True)


def _inert(value: Any) -> Any:
    # Quotes do not stop a spreadsheet from running a CSV cell as a formula. An apostrophe does.
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_table(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a .csv or .xlsx file, whole or not at all."""
    require_choice("file type", suffix := Path(path).suffix.lower(), [".csv", ".xlsx"])
    if suffix == ".xlsx":
        write_workbook({Path(path).stem: table}, path)
        return
    table = _flat(table).rename(columns=_inert)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            cells = [_inert(value) for value in table.iloc[:, position]]
            table.isetitem(position, pd.Series(cells, table.index, dtype=object))
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    with atomic(path) as file:
        # Excel reads UTF-8 only after a byte-order mark, which other programs are spared where possible.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _excel_value(value: Any) -> Any:
    """The value if Excel can hold it, or else its text."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    # Excel keeps 15 digits, which would change a long id.
    if (isinstance(value, int) and abs(value) < 1e15) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None:
        return value
    return one_line(value)


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: str | os.PathLike) -> None:
    """Write an Excel file with a sheet for each table, whole or not at all."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value := _excel_value(value), str):
            return value
        text = WriteOnlyCell(sheet, value)
        text.data_type, text.number_format = "s", "@"
        return text

    tables = {name: _flat(table) for name, table in sheets.items()}
    for name, table in tables.items():
        if len(table) >= EXCEL_ROWS or table.shape[1] > EXCEL_COLUMNS:
            raise DataError(f"The table '{name}' is too large for an Excel sheet. Write it as CSV.")
    with atomic(path) as file:
        book = Workbook(write_only=True)
        for name, table in tables.items():
            sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]']", "_", one_line(name))[:28])
            sheet.freeze_panes = "A2"
            for number, (header, values) in enumerate(table.head(200).items(), 1):
                texts = [header, *(value for value in values if isinstance(value, str))]
                longest = max(len(str(text)) for text in texts)
                sheet.column_dimensions[get_column_letter(number)].width = min(max(longest + 2, 12), 60)
            sheet.append([cell(sheet, header) for header in table.columns])
            for row in table.itertuples(index=False, name=None):
                sheet.append([cell(sheet, value) for value in row])
        book.save(file)
