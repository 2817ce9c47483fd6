"""Any table that a user hands over, as a pandas DataFrame."""

import os
import re
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from admblp.errors import DataError, listing
from admblp.files.names import find_column, id_keys
from admblp.files.sizes import Allowance

__all__ = ["find_column", "id_keys", "read_table"]

_MATRICES = ("nodes", "demand_instruments", "supply_instruments")
_TOTAL = re.compile(r"\s*(grand |sub)?(total|sum\b|summe|somme|gesamt|insgesamt|totaal|all\b)", re.IGNORECASE)
_FORMATS = "CSV, TSV, Parquet, Stata (.dta) or Excel (.xlsx)"
_OTHER_FORMATS = {
    *(".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".rds", ".rdata", ".mat", ".json"),
    *(".feather", ".arrow", ".pkl", ".pickle", ".npy", ".npz", ".h5", ".zip", ".bz2", ".xz", ".zst"),
}


def read_table(
    source: Any,
    *,
    labels: Collection[str] = (),
    name: str = "products",
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table from memory or from a file, keeping every row and its order.

    Args:
        source: A pandas, polars or Arrow table, a dict of columns, a NumPy structured array, or the
            path of a CSV, TSV, text, Parquet, Stata or Excel file, which may be gzipped.
        labels: Columns of a file that hold ids, besides those that end in `_ids`. They are not parsed
            as numbers, so "007" is not 7 and "NA" is not missing.
        name: What messages call the table, and the sheet to read from a workbook with several.
        encoding: The encoding of a text file or an old Stata file, such as "cp1250". Default: detected.
        decimal: The decimal mark of numbers written as text, "." or ",". Default: detected.
        sheet: The name of an Excel sheet, or its position counted from 0.

    Raises:
        DataError: The table is malformed or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(source, pd.DataFrame):
        table = source.copy(deep=False)
    elif isinstance(source, str | os.PathLike):
        labels = [labels] if isinstance(labels, str) else labels
        table = _from_file(Path(source).expanduser(), labels, name, encoding, decimal, sheet)
    elif isinstance(source, np.ndarray) and source.dtype.names:
        table = _from_columns({field: source[field] for field in source.dtype.names}, name)
    elif isinstance(source, Mapping):
        table = _from_columns(source, name)
    else:
        table = _from_other_library(source, name)
    _refuse_totals(table, name)
    return table


def _refuse_totals(table: pd.DataFrame, name: str) -> None:
    """A last row of totals could pass for a market. The word alone proves nothing: Total is a brand too."""
    last = table.iloc[-1] if len(table) > 3 else ()
    if not (words := [cell for cell in last if isinstance(cell, str) and _TOTAL.match(cell)]):
        return
    for column, cells in table.select_dtypes("number").items():
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        above = np.nan_to_num(values[:-1])
        if above.min() >= 0 and np.count_nonzero(above) > 2 and 0.999 < values[-1] / above.sum() < 1.001:
            raise DataError(
                f"The last row of the {name}, '{words[0]}', is a row of totals: its '{column}' is the sum of "
                "those above. Delete it."
            )


def _from_file(
    path: Path,
    labels: Collection[str],
    name: str,
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    from admblp.files import binary_files, text_files

    (data, allowance), file = _contents(path, name), str(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS or data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{file} is password-protected or in an unsupported format. Save it as {_FORMATS}.")
    if encoding is not None:
        try:
            "a".encode(encoding)
        except LookupError:
            raise DataError(f"Unknown encoding {encoding!r}. Use a name like 'utf-8' or 'cp1250'.") from None

    if suffix in (".xlsx", ".xlsm") or data.startswith(b"PK\x03\x04"):
        table = binary_files.read_excel(data, file, labels, name, decimal, sheet, allowance)
    elif sheet is not None:
        raise DataError(f"{file} is not an Excel workbook, so it has no sheet {sheet!r}. Leave out sheet=.")
    elif suffix in (".parquet", ".pq") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        table = binary_files.read_parquet(data, file, labels, allowance)
    elif suffix == ".dta" or data.startswith(b"<stata_dta>"):
        table = binary_files.read_stata(data, file, labels, encoding)
    else:
        table = text_files.read_text(data, file, labels, encoding, decimal)
    if table.empty:
        raise DataError(f"{file} has no rows of data. It needs a header and a row for each of the {name}.")
    return table


def _contents(path: Path, name: str) -> tuple[bytes, Allowance]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open the {name} file {path}: {error.strerror}. Check the path.") from None
    allowance = Allowance(str(path), len(data))
    try:
        return allowance.gunzip(data) if data.startswith(b"\x1f\x8b") else data, allowance
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is a damaged gzip file ({error}). Copy or compress it again.") from None


def _from_columns(source: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """A dict of columns, in which a matrix (N, K) stands for K numbered columns, as in PyBLP."""
    columns: dict[str, Any] = {}
    for key, value in source.items():
        for column, values in _split(str(key), value, name).items():
            if column in columns:
                raise DataError(f"The {name} give the column '{column}' twice. Keep one of them.")
            columns[column] = values
    lengths = {len(values): column for column, values in columns.items()}
    if len(lengths) > 1:
        found = listing(f"'{column}' has {length:,}" for length, column in lengths.items())
        raise DataError(f"The columns of the {name} must have the same number of rows, but {found}.")
    indexed = {column: values.index for column, values in columns.items() if isinstance(values, pd.Series)}
    first = next(iter(indexed), "")
    for column, index in indexed.items():
        if not index.equals(indexed[first]):
            raise DataError(
                f"The columns '{first}' and '{column}' of the {name} have different indexes, so it is "
                "unclear which rows belong together. Align them, or pass arrays to pair them by position."
            )
    return pd.DataFrame(columns).infer_objects()


def _split(key: str, value: Any, name: str) -> dict[str, Any]:
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return {f"{key}0" if key in _MATRICES else key: value}
    try:
        array = np.asarray(value)
    except ValueError:
        raise DataError(f"The rows of '{key}' in the {name} differ in length. Pass a matrix.") from None
    if array.dtype.kind == "U":
        # NumPy would turn the NaN in a list of text into the word "nan".
        array = np.asarray(value, dtype=object)
    elif array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    if array.ndim not in (1, 2):
        raise DataError(
            f"'{key}' in the {name} has shape {array.shape}. Pass a column or matrix with every row."
        )
    matrix = array[:, None] if array.ndim == 1 else array
    if matrix.shape[1] == 1 and key not in _MATRICES:
        return {key: matrix[:, 0]}
    return {f"{key}{k}": column for k, column in enumerate(matrix.T)}


def _from_other_library(source: Any, name: str) -> pd.DataFrame:
    import narwhals
    import pyarrow

    from admblp.files.binary_files import from_arrow

    table = narwhals.from_native(source, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if isinstance(table, narwhals.DataFrame):
        return from_arrow(table.to_arrow())
    if isinstance(source, pyarrow.RecordBatch | pyarrow.RecordBatchReader):
        return from_arrow(pyarrow.table(source))
    raise DataError(
        f"The {name} must be a table with named columns, not {type(source).__name__}. Pass a pandas, polars "
        f"or Arrow table, a dict of columns, a structured array, or the path of a {_FORMATS} file."
    )
