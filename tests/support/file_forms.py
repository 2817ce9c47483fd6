"""Writes one table in each of the forms in which people save theirs.

`FORMS[name](table, folder)` returns the path. Every form keeps each number exactly.
"""

import csv
import gzip
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd


def _cell(value: object, decimal: str, thousands: str, missing: str) -> str:
    if pd.isna(value):
        return missing
    if not isinstance(value, int | float):
        return str(value)
    return f"{value:,}".translate({ord("."): decimal, ord(","): thousands})


def write_text(
    table: pd.DataFrame,
    folder: Path,
    *,
    suffix: str = ".csv",
    separator: str = ",",
    decimal: str = ".",
    thousands: str = "",
    missing: str = "",
    encoding: str = "utf-8",
    line_end: str = "\n",
    quoting: int = csv.QUOTE_MINIMAL,
    above: str = "",
    between: str = "",
    rename: Callable[[str], str] = str,
) -> Path:
    text = io.StringIO()
    text.write(above)
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerow(map(rename, table.columns))
    groupings = ["" if name.endswith("_ids") else thousands for name in table.columns]
    for k, row in enumerate(table.itertuples(index=False)):
        writer.writerow(_cell(v, decimal, g, missing) for v, g in zip(row, groupings, strict=True))
        if k % 2:
            text.write(between.format(separators=separator * (len(row) - 1)))
    data = text.getvalue().encode(encoding)
    path = folder / f"table{suffix}"
    path.write_bytes(gzip.compress(data) if suffix.endswith(".gz") else data)
    return path


def write_parquet(table: pd.DataFrame, folder: Path, *, indexed: bool = False) -> Path:
    path = folder / "table.parquet"
    (table.set_index(table.columns[0]) if indexed else table).to_parquet(path)
    return path


def write_stata(table: pd.DataFrame, folder: Path, *, version: int = 118, labelled: bool = False) -> Path:
    """With `labelled`, text ids become codes with value labels, and 0/1 columns get labels."""
    value_labels = {}
    if labelled:
        numeric = table.select_dtypes("number").columns
        value_labels = {c: {0: "no", 1: "yes"} for c in numeric if set(table[c]) == {0, 1}}
        table = table.astype({c: "category" for c in table if c.endswith("_ids") and c not in numeric})
    path = folder / "table.dta"
    table.to_stata(path, write_index=False, version=version, value_labels=value_labels)
    return path


def write_excel(table: pd.DataFrame, folder: Path, *, decorated: bool = False) -> Path:
    """With `decorated`, the table has a title, a margin, blank rows and a sheet of notes before it."""
    book = openpyxl.Workbook()
    page = book.active
    top, left, step = (4, 2, 2) if decorated else (1, 1, 1)
    if decorated:
        page["A1"], page["A2"], page["B2"] = "Sales by market", "Year", 2024
        book.create_sheet("Notes", 0)["A1"] = "Collected in 2024"
    for i, row in enumerate([table.columns, *table.itertuples(index=False)]):
        for j, value in enumerate(row):
            if not pd.isna(value):
                cell = page.cell(top + step * i, left + j, value)
                if isinstance(value, float):
                    # openpyxl would write 16 digits, one fewer than a double needs.
                    cell.value, cell.data_type = repr(value), "n"
    path = folder / "table.xlsx"
    book.save(path)
    return path


FORMS: dict[str, Callable[[pd.DataFrame, Path], Path]] = {
    "csv": write_text,
    "tsv": partial(write_text, suffix=".tsv", separator="\t"),
    "pipes": partial(write_text, suffix=".txt", separator="|"),
    "spaces": partial(write_text, suffix=".txt", separator=" ", missing="NA"),
    "gzip": partial(write_text, suffix=".csv.gz"),
    "all quoted": partial(write_text, quoting=csv.QUOTE_ALL),
    "byte-order mark": partial(write_text, encoding="utf-8-sig"),
    "utf-16": partial(write_text, suffix=".txt", separator="\t", encoding="utf-16", line_end="\r\n"),
    "utf-16 unmarked": partial(write_text, encoding="utf-16-be"),
    "windows-1252": partial(write_text, encoding="cp1252"),
    "decimal commas": partial(write_text, separator=";", decimal=","),
    "quoted decimal commas": partial(write_text, decimal=","),
    "thousands commas": partial(write_text, thousands=","),
    "thousands points": partial(write_text, separator=";", decimal=",", thousands="."),
    "thousands spaces": partial(write_text, separator=";", decimal=",", thousands="\u202f"),
    "thousands apostrophes": partial(write_text, separator=";", thousands="'"),
    "crlf": partial(write_text, line_end="\r\n"),
    "cr": partial(write_text, line_end="\r"),
    "title": partial(write_text, above="Sales by market, 2024\nSource: scanner data\n\n"),
    "declared separator": partial(write_text, separator=";", above="sep=;\n"),
    "blank rows": partial(write_text, above="\n", between="\n{separators}\n"),
    "rows of spaces": partial(write_text, between="  \n"),
    "upper-case headers": partial(write_text, rename=str.upper),
    "headers with spaces": partial(write_text, rename=lambda name: f" {name.replace('_', ' ').title()} "),
    "stata's missing": partial(write_text, missing="."),
    "parquet": write_parquet,
    "parquet with an index": partial(write_parquet, indexed=True),
    "stata": write_stata,
    "stata latin-1": partial(write_stata, version=114),
    "stata value labels": partial(write_stata, labelled=True),
    "stata latin-1 value labels": partial(write_stata, version=117, labelled=True),
    "excel": write_excel,
    "excel with a title": partial(write_excel, decorated=True),
}
