"""Files whose cells carry their own types: Parquet, Stata and Excel."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from admblp.errors import DataError, listing, suggestion
from admblp.files.cells import MISSING, parse_columns, parse_ids
from admblp.files.headers import SAMPLE_ROWS, find_header, no_header
from admblp.files.names import id_columns, id_key, id_keys, tidy_headers
from admblp.files.sizes import Allowance

# The rows of a sheet that are not blank, by their row number.
_Sheet = dict[int, list[Any]]


@contextlib.contextmanager
def _reading(file: str, kind: str) -> Iterator[None]:
    """Word a reader's failure; on a damaged file these libraries raise errors of almost any type."""
    try:
        with warnings.catch_warnings():
            # They concern styles, partial labels and Latin-1 text, none of which changes a value.
            warnings.simplefilter("ignore")
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{file} cannot be read as {kind} file ({str(error).strip()[:120]}). It may be cut short or in "
            "another format: save it again, or correct its extension."
        ) from error


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """An Arrow table in pandas, with decimal types as ordinary numbers."""
    for k, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            # By way of text, because Arrow's direct cast can be off in the last digit.
            text = table.column(k).cast(pa.string())
            with contextlib.suppress(pa.ArrowInvalid):
                text = text.cast(pa.float64() if field.type.scale else pa.int64())
            table = table.set_column(k, field.name, text)
    return table.to_pandas()


def read_parquet(data: bytes, file: str, labels: Collection[str], allowance: Allowance) -> pd.DataFrame:
    """The table in a Parquet file. A named index becomes columns."""
    import pyarrow.parquet

    with _reading(file, "a Parquet"):
        source = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        allowance.admit_parquet(source)
        table = from_arrow(source.read())
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(named) if named else table).reset_index(drop=True)
    table.columns = tidy_headers(table.columns, file)
    return _widen(table, id_columns(table.columns, labels))


def read_stata(data: bytes, file: str, labels: Collection[str], encoding: str | None) -> pd.DataFrame:
    """The table in a Stata file. Ids take the text of their value labels; other columns keep their codes."""
    with _reading(file, "a Stata"):
        options = {"convert_dates": False, "convert_categoricals": False}
        with pd.read_stata(io.BytesIO(data), iterator=True, **options) as reader:
            table, has_labels = reader.read(), bool(reader.value_labels())
            # pandas has no public way to the display formats, which alone mark a date.
            for name, form in zip(table.columns, reader._fmtlist, strict=True):
                table[name] = _stata_dates(table[name], form)
        ids = id_columns(table.columns, labels)
        for name in ids if has_labels else ():
            # pandas refuses labels that repeat. Those would merge distinct ids, so the codes stay.
            with contextlib.suppress(ValueError):
                named = pd.read_stata(io.BytesIO(data), columns=[name], convert_dates=False)[name]
                if isinstance(named.dtype, pd.CategoricalDtype):
                    table[name] = id_keys(named)

    unicode = re.match(rb"<stata_dta><header><release>(11[89]|1[2-9]\d)", data)
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            codes, words = pd.factorize(table[name])
            words = [(word if unicode else _recode(word, encoding, file, name)).strip() for word in words]
            text = pa.array(words, pa.string()).take(codes)
            table[name] = parse_ids(text) if name in ids else text.to_pandas().replace("", np.nan)
    return _widen(table, ids)


def _stata_dates(cells: pd.Series, form: str) -> pd.Series:
    """Days and clock times as dates. Years, halves, quarters, months and weeks keep Stata's numbers."""
    if not (kind := re.match(r"%-?(t?d|t[cC])", form)) or cells.dtype.kind not in "iuf":
        return cells
    counts = np.floor(cells.to_numpy(dtype=float)).astype("m8[D]" if kind[1][-1] == "d" else "m8[ms]")
    return pd.Series(np.datetime64("1960-01-01", "ms") + counts, cells.index)


def _recode(word: str, encoding: str | None, file: str, column: str) -> str:
    """Before version 14 Stata wrote the computer's code page unmarked, and pandas takes it for Latin-1."""
    raw = word.encode("latin-1")
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            return raw.decode(candidate)
    raise DataError(
        f"{file}, column '{column}': {raw!r} is not {encoding or 'Windows-1252'} text. "
        "Name the encoding, as in admblp.read_table(path, encoding='cp1250')."
    )


def _widen(table: pd.DataFrame, ids: Collection[str]) -> pd.DataFrame:
    """Store numbers in 64 bits: the square of an age overflows the byte that Stata keeps it in."""
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize < 8:
            if dtype.kind != "f":
                table[name] = table[name].astype(np.int64)
            elif name in ids:
                # Widening would turn the id 1990.1 into 1990.0999755859375.
                table[name] = parse_ids(pa.array(id_keys(table[name]).tolist(), pa.string()))
            else:
                table[name] = table[name].astype(np.float64)
    return table


def read_excel(
    data: bytes,
    file: str,
    labels: Collection[str],
    name: str,
    decimal: str | None,
    sheet: str | int | None,
    allowance: Allowance,
) -> pd.DataFrame:
    """The table on one sheet of a workbook."""
    import openpyxl

    with _reading(file, "an Excel"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            allowance.admit_zip(archive)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with contextlib.closing(book):
            page = _choose_sheet(book.worksheets, file, name, sheet)
            place, width = f"{file}, sheet '{page.title}'", 0
            rows: _Sheet = {}
            for number, row in _filled_rows(page):
                # One cell far to the right widens every row.
                before, width = len(rows) * width, max(width, len(row))
                rows[number] = row
                allowance.spend(8 * (len(rows) * width - before))
    if not rows:
        raise DataError(f"{place} is empty. Choose another with admblp.read_table(path, sheet=...).")
    return _sheet_table(rows, place, labels, decimal)


def _choose_sheet(pages: list[Any], file: str, name: str, sheet: str | int | None) -> Any:
    titles = [page.title for page in pages]
    if sheet is None:
        used = [page for page in pages if page.sheet_state == "visible" and any(_filled_rows(page))]
        named = [page for page in used if page.title.strip().lower() == name.lower()]
        used = named or list(filter(_holds_table, used)) or used or pages[:1]
        if len(used) > 1:
            raise DataError(
                f"{file} has several sheets with data: {listing(repr(page.title) for page in used)}. "
                f"Call one '{name}', or choose with admblp.read_table(path, sheet={used[0].title!r})."
            )
        return used[0]
    if sheet in titles:
        return pages[titles.index(sheet)]
    if isinstance(sheet, int) and 0 <= sheet < len(pages):
        return pages[sheet]
    raise DataError(f"{file} has no sheet {sheet!r}. {suggestion(sheet, titles)}")


def _holds_table(page: Any) -> bool:
    """Whether a sheet has numbers in its first rows, as data do and a page of notes does not."""
    rows = itertools.islice(_filled_rows(page), SAMPLE_ROWS)
    cells = (value for _, row in rows for value in row if value is not None)
    return any(re.fullmatch(r"[^a-zA-Z]*\d[^a-zA-Z]*", str(value)) for value in cells)


def _filled_rows(page: Any) -> Iterator[tuple[int, list[Any]]]:
    # Some programs record too small a size for the sheet, which would cut rows off.
    page.reset_dimensions()
    for number, cells in enumerate(page.iter_rows(), 1):
        row = [_cell_value(cell) for cell in cells]
        if any(value is not None for value in row):
            yield number, row


def _cell_value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip() or None
    # The format 000 is how a spreadsheet keeps the zeros of the id 007.
    if type(value) is int and set(cell.number_format) == {"0"} and len(cell.number_format) > len(str(value)):
        return str(value).zfill(len(cell.number_format))
    return value


def _sheet_table(rows: _Sheet, place: str, labels: Collection[str], decimal: str | None) -> pd.DataFrame:
    width = max(map(len, rows.values()))
    numbers, grid = list(rows), [row + [None] * (width - len(row)) for row in rows.values()]
    sample = [[_text(value, ".") for value in row] for row in grid[:SAMPLE_ROWS]]
    top = find_header(sample)
    if top is None:
        raise no_header(f"{place}, row {numbers[0]}", sample[0])
    columns = {
        name: [row[k] for row in grid[top + 1 :]]
        for k, name in enumerate(tidy_headers(sample[top], place))
        if any(row[k] is not None for row in grid[top:])
    }
    ids = id_columns(columns, labels)
    typed, text = {}, {}
    for name, values in columns.items():
        present = [None if isinstance(value, str) and value in MISSING else value for value in values]
        kinds = set(map(type, present)) - {type(None)}
        if name not in ids and kinds and (kinds <= {int, float} or kinds == {datetime.datetime}):
            typed[name] = pd.Series(present)
        else:
            mark = "." if name in ids else decimal or "."
            text[name] = pa.array([_text(value, mark) for value in values], pa.string())
    typed |= parse_columns(text, ids, lambda row: f"{place}, row {numbers[top + 1 + row]}", decimal, None)
    return pd.DataFrame({name: typed[name] for name in columns})


def _text(value: Any, mark: str) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return id_key(value).replace(".", mark)
