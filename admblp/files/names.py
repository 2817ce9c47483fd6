"""When two column names, or two ids, are the same."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from admblp.errors import DataError, listing

_RUN_TOGETHER_IDS = {"marketids", "firmids", "productids", "nestingids", "clusteringids", "agentids"}
_WHOLE_FLOAT = re.compile(r"(0|-?[1-9]\d*)\.0")
_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.+Z-]*")


def _loose(name: object) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFC", str(name))).casefold()


def find_column(columns: Iterable[str], wanted: str) -> str | None:
    """The column called `wanted`, or else the only one that differs in case, spaces and underscores."""
    every = list(columns)
    matches = [column for column in every if column == wanted]
    matches = matches or [column for column in every if _loose(column) == _loose(wanted)]
    if len(matches) > 1:
        raise DataError(
            f"Several columns could be '{wanted}': {listing(map(repr, matches))}. "
            f"Rename them so that exactly one is called '{wanted}'."
        )
    return matches[0] if matches else None


def id_columns(columns: Iterable[str], labels: Collection[str]) -> set[str]:
    """Which of a file's columns hold ids: those in `labels` and those that end in `_ids`."""
    every = list(columns)
    # An exact name claims its own column only, so the id "Year" leaves the number "year" alone.
    loose = {_loose(label) for label in labels if label not in every} | _RUN_TOGETHER_IDS
    return {c for c in every if c in labels or _loose(c) in loose or c.lower().endswith("_ids")}


def tidy_headers(headers: Iterable[object], file: str) -> list[str]:
    """A file's headers, trimmed and with underscores for inner spaces. A blank one gets its position."""
    texts = [
        unicodedata.normalize("NFC", str(h)).replace("\ufeff", "").replace("\u200b", "") for h in headers
    ]
    names = ["_".join(text.split()) or f"column_{k}" for k, text in enumerate(texts, 1)]
    for name, count in Counter(names).items():
        if count > 1:
            places = listing(k for k, other in enumerate(names, 1) if other == name)
            raise DataError(f"{file}: columns {places} are all called '{name}'. Give each its own name.")
    return names


def id_keys(values: pd.Series | np.ndarray) -> np.ndarray:
    """The canonical text (N,) of ids (N,), the same whichever format they came from; "" where missing."""
    if isinstance(values, np.ndarray):
        values = values.ravel()
        values = pd.Series(values.astype(object) if values.dtype.kind == "S" else values)
    codes, found = values.array.factorize()
    distinct = np.asarray(found)
    if distinct.dtype.kind in "iu":
        keys = distinct.astype(str).tolist()
    else:
        keys = [id_key(value) for value in distinct]
    # A missing id has the code -1, which picks the last entry.
    return np.array([*keys, ""], dtype=str)[codes]


def id_key(value: object) -> str:
    """The canonical text of one id."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value.strip())
        if _WHOLE_FLOAT.fullmatch(text):
            return text[:-2]
        if not _ISO_MOMENT.fullmatch(text):
            return text
        try:
            value = datetime.datetime.fromisoformat(text)
        except ValueError:
            return text
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat(sep=" ").replace(" 00:00:00", "")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
