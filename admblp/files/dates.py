"""Which columns hold dates. A date is no number: its unit and origin depend on who stored it."""

import datetime
import re

import numpy as np
import pandas as pd

from admblp.errors import DataError
from admblp.files.names import id_keys

_SAMPLE = 100
_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = r"(0?[1-9]|[12]\d|3[01])"
_YEAR = r"(1[6-9]|2[01])\d\d"
_WRITTEN = re.compile(
    rf"({_YEAR}[-/.]{_DAY}[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d"
    rf"|{_DAY}[- ]?{_MONTH}[- ]?({_YEAR}|\d\d)|{_MONTH} {_DAY},? {_YEAR})([T ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def holds_dates(series: pd.Series) -> bool:
    """Whether a column holds dates, times or durations, as any library's type or as text."""
    if series.dtype.kind in "biufmM":
        return series.dtype.kind in "mM"
    cells = series.iloc[:_SAMPLE].dropna()
    cells = cells if len(cells) else series.dropna().iloc[:_SAMPLE]
    dated = [
        isinstance(cell, _TYPES) or (isinstance(cell, str) and bool(_WRITTEN.fullmatch(cell.strip())))
        for cell in cells
    ]
    return 2 * sum(dated) > len(dated)


def not_a_number(what: str, name: str) -> DataError:
    """The error for dates where numbers are needed. `what` words the column that is called `name`."""
    return DataError(
        f"{what} holds dates or durations, which are not numbers. Make a column in the unit that you mean, "
        f"such as pandas.to_datetime(table['{name}']).dt.year, or write C({name}) for an indicator of each "
        f"date, or compare it in a formula, as in I({name} >= '2020-01-31')."
    )


def moments(dates: pd.Series | str) -> np.ndarray | None:
    """Dates (N,), or one (1,), in a form that can be ordered; None unless typed or in ISO spelling."""
    keys, codes = np.unique(id_keys(pd.Series(dates)), return_inverse=True)
    try:
        parsed = [datetime.datetime.fromisoformat(key) for key in keys]
    except ValueError:
        return None
    # A time with a zone counts by its own clock, as the date that it is compared with does.
    return np.array([moment.replace(tzinfo=None) for moment in parsed], "datetime64[us]")[codes]
