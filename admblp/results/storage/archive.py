"""Plain values, arrays and tables in a ZIP file of JSON, .npy and Parquet. docs/saving.md has the format."""

import datetime
import decimal
import io
import json
import math
import re
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from admblp.display.cautions import Caution
from admblp.files.sizes import Allowance
from admblp.gmm.labels import Labels, label_index

# The key that marks a JSON object as something other than a dict.
TAG = "$"
_SCALARS: dict[str, Any] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
}


class Reader(zipfile.ZipFile):
    """An archive that expands no further than its size allows."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.allowance = Allowance(name, file.seek(0, io.SEEK_END))
        super().__init__(file)
        self.allowance.admit_zip(self)
        self._seen: set[str] = set()

    def member(self, name: str) -> bytes:
        """A file's bytes, and no more of them than it declares."""
        size = self.getinfo(name).file_size
        self.allowance.spend(size * (name in self._seen))
        self._seen.add(name)
        with self.open(name) as stream:
            return stream.read(size + 1)


def write_member(archive: zipfile.ZipFile, name: str, data: bytes | memoryview) -> str:
    """Add a file with no time stamp, so that equal results give equal archives."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    archive.writestr(member, data, zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED)
    return name


def encode(value: Any, archive: zipfile.ZipFile) -> Any:
    """A value as strict JSON. Its arrays and tables are written to the archive."""
    if isinstance(value, pd.DataFrame):
        return _write_table(value, archive)
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        name = f"arrays/{len(archive.filelist)}.npy"
        return {TAG: "array", "file": write_member(archive, name, buffer.getbuffer())}
    if isinstance(value, Caution):
        return {TAG: "warning", "code": value.code, "text": str(value)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != TAG for key in value):
            return {key: encode(item, archive) for key, item in value.items()}
        return {TAG: "pairs", "items": [encode(list(pair), archive) for pair in value.items()]}
    if isinstance(value, list | tuple):
        items = [encode(item, archive) for item in value]
        return items if isinstance(value, list) else {TAG: "tuple", "items": items}
    return _scalar(value)


def _scalar(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        return {TAG: "timestamp", "value": pd.Timestamp(value).isoformat()}
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    match value:
        case float() if not math.isfinite(value):
            return {TAG: "float", "value": str(value)}
        case int() | float():
            return value
        case datetime.date():
            return {TAG: "date", "value": value.isoformat()}
        case decimal.Decimal():
            return {TAG: "decimal", "value": str(value)}
        case bytes():
            return {TAG: "bytes", "value": value.hex()}
    # Any other object in a cell counts by its text, as it does when it is an id.
    return str(value)


def decode(value: Any, archive: Reader) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    match value.get(TAG):
        case None:
            return {key: decode(item, archive) for key, item in value.items()}
        case "array":
            return _read_array(archive.member(value["file"]))
        case "table":
            return _read_table(value, archive)
        case "warning":
            return Caution(value["code"], value["text"])
        case "pairs":
            return dict(decode(value["items"], archive))
        case "tuple":
            return tuple(decode(value["items"], archive))
    return _SCALARS[value[TAG]](value["value"])


def _read_array(data: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    # NumPy would set aside whatever the header asks for.
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError(f"an array lacks the values of its shape {shape}")
    return npy.read_array(io.BytesIO(data), allow_pickle=False)


def _write_table(table: pd.DataFrame, archive: zipfile.ZipFile) -> dict[str, Any]:
    index, parts = table.index, [table.iloc[:, k] for k in range(table.shape[1])]
    entry = {TAG: "table", "columns": _axis(table.columns, archive), "index": _axis(index, archive, False)}
    if not isinstance(index, pd.RangeIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        parts += [pd.Series(level, dtype=level.dtype) for level in levels]
    stored = [_storable(part.reset_index(drop=True), archive) for part in parts]
    frame = pd.DataFrame({str(k): cells for k, (cells, _) in enumerate(stored)})
    buffer = io.BytesIO()
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), buffer, compression="zstd")
    name = write_member(archive, f"tables/{len(archive.filelist)}.parquet", buffer.getbuffer())
    return entry | {"types": [kind for _, kind in stored], "file": name}


def _axis(index: pd.Index, archive: zipfile.ZipFile, inline: bool = True) -> dict[str, Any]:
    entry = {"names": encode(list(index.names), archive), "labels": isinstance(index, Labels)}
    if isinstance(index, pd.RangeIndex):
        return entry | {"range": [index.start, index.stop, index.step]}
    return entry | ({"values": encode(list(index), archive)} if inline else {})


def _storable(cells: pd.Series, archive: zipfile.ZipFile) -> tuple[pd.Series, dict[str, Any]]:
    """A column in a form that Parquet keeps exactly, and what it takes to restore it."""
    dtype = cells.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = encode(pd.DataFrame(index=dtype.categories), archive)
        return cells.cat.codes, {"dtype": "category", "categories": levels, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.SparseDtype):
        return _storable(cells.sparse.to_dense(), archive)
    mixed = str(dtype) == "object" and pd.api.types.infer_dtype(cells, skipna=False) != "string"
    if mixed or dtype.kind == "c":
        texts = [json.dumps(encode(cell, archive)) for cell in cells]
        return pd.Series(texts, dtype=object), {"dtype": "json"}
    return cells, {"dtype": str(dtype)}


def _restored(cells: pd.Series, kind: Mapping[str, Any], archive: Reader) -> pd.Series:
    match dtype := kind["dtype"]:
        case "category":
            levels = decode(kind["categories"], archive).index
            return pd.Series(pd.Categorical.from_codes(cells, levels, kind["ordered"]))
        case "json":
            return pd.Series([decode(json.loads(text), archive) for text in cells], dtype=object)
    # Parquet has no unit of seconds, and pandas may read plain text as its own string type.
    if unit := re.match(r"(?:datetime|timedelta)64\[(\w+)", dtype):
        return cells.dt.as_unit(unit[1])
    return cells.astype(object) if dtype == "object" else cells


def _read_table(entry: Mapping[str, Any], archive: Reader) -> pd.DataFrame:
    source = pq.ParquetFile(pa.BufferReader(archive.member(entry["file"])))
    archive.allowance.admit_parquet(source)
    frame = source.read(use_threads=False).to_pandas()
    parts = [_restored(frame[str(k)], kind, archive) for k, kind in enumerate(entry["types"])]
    columns = _index(entry["columns"], [], archive)
    index = _index(entry["index"], parts[len(columns) :], archive)
    table = pd.DataFrame(dict(enumerate(parts[: len(columns)])), pd.RangeIndex(len(index)))
    table.index, table.columns = index, columns
    return table


def _index(entry: Mapping[str, Any], levels: list[pd.Series], archive: Reader) -> pd.Index:
    names = decode(entry["names"], archive)
    if "range" in entry:
        index = pd.RangeIndex(*entry["range"])
        archive.allowance.spend(len(index))
    elif "values" in entry:
        index = pd.Index(decode(entry["values"], archive), tupleize_cols=len(names) > 1)
    elif len(levels) > 1:
        index = pd.MultiIndex.from_arrays(levels)
    else:
        index = pd.Index(levels[0], dtype=levels[0].dtype)
    index = label_index(index) if entry["labels"] else index
    index.names = names
    return index
