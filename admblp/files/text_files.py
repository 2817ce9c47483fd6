"""Delimited text files: their encoding, separator and rows."""

import codecs
import csv
import functools
import io
import itertools
import re
import statistics
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from admblp.errors import DataError
from admblp.files.cells import Cells, parse_columns
from admblp.files.headers import SAMPLE_ROWS, find_header, no_header
from admblp.files.names import id_columns, tidy_headers

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Ties go to the earlier: commas and spaces also turn up inside cells.
_SEPARATORS = "\t;|, "
_ONE_COLUMN = "\x1f"
_NAME_ENCODING = "Save it as UTF-8, or name its encoding, as in admblp.read_table(path, encoding='cp1250')."


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    header_line: int


def read_text(
    data: bytes, file: str, labels: Collection[str], encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    """The table in the bytes of a delimited text file."""
    data = to_utf8(data, file, encoding)
    layout = _find_layout(data, file)
    columns = _split_quickly(data, layout) or _split_carefully(data, layout, file)
    names = tidy_headers(layout.header, file)
    used = {
        name: cells
        for name, given, cells in zip(names, layout.header, columns, strict=True)
        if given or pc.any(pc.not_equal(cells, "")).as_py()
    }

    def locate(row: int) -> str:
        line, _ = next(itertools.islice(_rows(data, layout.separator, layout.header_line), row, None))
        return f"{file}, line {line}"

    usual = "." if layout.separator == "," else None
    return pd.DataFrame(parse_columns(used, id_columns(used, labels), locate, decimal, usual), copy=False)


def to_utf8(data: bytes, file: str, encoding: str | None) -> bytes:
    """The text as UTF-8 with plain line feeds."""
    encoding = encoding or _detect_encoding(data, file)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + " ").splitlines())
        raise DataError(
            f"{file}, line {line}: the byte 0x{data[error.start]:02X} is not {encoding}. {_NAME_ENCODING}"
        ) from None
    if "\0" in text:
        raise DataError(f"{file} holds zero bytes, so it is damaged or is not a text file. {_NAME_ENCODING}")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a").encode()


def _detect_encoding(data: bytes, file: str) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if even + odd > len(data[:2000]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "utf-8"
    valid = data.decode("utf-8", "ignore")
    # Accented letters in a code page seldom form UTF-8 by chance, so this is UTF-8, intact or not.
    if not valid.isascii() and 2 * len(valid.encode()) - len(valid) >= len(data):
        return "utf-8"
    # Western words never have this many accented letters in a row; Cyrillic, Greek and Asian ones do.
    if foreign := re.search(rb"[\x80-\xff]{4}", data):
        line = len(data[: foreign.end()].splitlines())
        raise DataError(
            f"{file}, line {line}: '{foreign[0].decode('cp1252', 'replace')}' suggests text in neither "
            f"UTF-8 nor Windows-1252. {_NAME_ENCODING}"
        )
    return "cp1252"


def _rows(data: bytes, separator: str, skip: int = 0, file: str = "") -> Iterator[tuple[int, list[str]]]:
    """The last line number and trimmed cells of each row that is not blank. `file` turns on quote checks."""
    lines = itertools.islice(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"), skip, None)
    padding = " \n" if separator == " " else "\n"
    # The csv module rejects padding after a closing quote, which does no harm.
    padded = re.compile(f'" +(?={re.escape(separator)}|$)')
    tidy = (padded.sub('"', line.strip(padding)) + "\n" for line in lines)
    reader = csv.reader(tidy, delimiter=separator, skipinitialspace=True, strict=bool(file))
    done = skip
    try:
        for row in reader:
            done = skip + reader.line_num
            if any(cells := [cell.strip() for cell in row]):
                yield done, cells
    except csv.Error:
        if file:
            raise DataError(
                f"{file}, line {done + 1}: a quotation mark opens a cell and does not close it. "
                'Close it, and write a quotation mark inside a quoted cell twice ("").'
            ) from None


def _find_layout(data: bytes, file: str) -> _Layout:
    """The separator that gives the first rows the most even widths, and the header under it."""
    declared = re.match(rb'"?sep=([ -~\t])"?\n', data, re.IGNORECASE)
    samples = {
        separator: list(itertools.islice(_rows(data, separator, int(bool(declared))), SAMPLE_ROWS))
        for separator in (declared[1].decode() if declared else _SEPARATORS + _ONE_COLUMN)
    }
    if not any(samples.values()):
        raise DataError(f"{file} is empty. It needs a header and rows of data.")

    def evenness(separator: str) -> float:
        widths = [len(row) for _, row in samples[separator]]
        width = statistics.mode(reversed(widths)) if widths else 0
        # Spaces separate columns only where nothing else does.
        return 0 if width < 2 else 0.5 if separator == " " else widths.count(width)

    ranked = sorted(filter(evenness, samples), key=evenness, reverse=True)
    for separator in [*ranked, *samples.keys() & {_ONE_COLUMN}] or samples:
        sample = samples[separator]
        position = find_header([row for _, row in sample]) if sample else None
        if position is None:
            continue
        line, header = sample[position]
        if separator in (" ", _ONE_COLUMN) and not declared and re.search("[\t;|,]", "".join(header)):
            if separator == " " or ranked:
                continue
            # The rows below lack the header's separator; reading with it names the first such row.
            separator = max("\t;|,", key=header[0].count)
            header = header[0].split(separator)
        return _Layout(separator, _fit_header(header, [row for _, row in sample[position + 1 :]]), line)
    line, row = next(sample[0] for sample in samples.values() if sample)
    raise no_header(f"{file}, line {line}", row)


def _fit_header(header: list[str], rows: list[list[str]]) -> list[str]:
    """Account for NumPy's "# ", a separator that ends each row, and the row numbers that R leaves unnamed."""
    header = header[1:] if header[0] == "#" and rows and len(rows[0]) < len(header) else header
    header = [header[0].removeprefix("# "), *header[1:]]
    if rows and all(len(row) == len(header) + 1 for row in rows):
        if not any(row[-1] for row in rows):
            return [*header, ""]
        if all(row[0] == str(k) for k, row in enumerate(rows, 1)):
            return ["", *header]
    return header


def _split_quickly(data: bytes, layout: _Layout) -> list[Cells] | None:
    """The trimmed columns (N,) of a regular file, or None if it needs a closer look."""
    quoted = b'"' in data
    if layout.separator == " " or (quoted and f'{layout.separator} "'.encode() in data):
        return None
    start = sum(map(len, itertools.islice(io.BytesIO(data), layout.header_line)))
    names = [str(k) for k in range(len(layout.header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets an unclosed quotation mark swallow the rows below it.
    if quoted and any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in table.columns):
        return None
    columns = [pc.utf8_trim_whitespace(cells) for cells in table.columns]
    filled = functools.reduce(pc.or_, (pc.not_equal(cells, "") for cells in columns))
    return columns if pc.all(filled).as_py() else [cells.filter(filled) for cells in columns]


def _split_carefully(data: bytes, layout: _Layout, file: str) -> list[Cells]:
    """The trimmed columns (N,), read row by row so that a fault is reported with its line."""
    width = len(layout.header)
    named = max(k for k, name in enumerate(layout.header, 1) if name or k == 1)
    columns: list[list[str]] = [[] for _ in range(width)]
    for line, row in _rows(data, layout.separator, layout.header_line, file):
        if len(row) < named or any(row[width:]):
            remedy = (
                f"Put quotation marks around cells that contain {layout.separator!r}."
                if len(row) > width
                else "Complete the row, or delete it if it is a note."
            )
            raise DataError(
                f"{file}, line {line}: '{layout.separator.join(row)[:60]}' has {len(row)} cell(s), but the "
                f"header on line {layout.header_line} has {width}. {remedy}"
            )
        for column, cell in zip(columns, itertools.chain(row, itertools.repeat("")), strict=False):
            column.append(cell)
    return [pa.array(column, pa.string()) for column in columns]
