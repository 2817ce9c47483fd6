"""Columns of a table as checked arrays. Errors name the column, the rows and the remedy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.errors import DataError, ModelError, listing, suggestion
from admblp.files.dates import holds_dates, not_a_number
from admblp.files.names import find_column, id_keys
from admblp.runtime.trees import Codes, Floats

# Closer to collinear than this, a matrix of cross-products cannot be inverted in double precision.
COLLINEAR = 1e-7


def column(table: pd.DataFrame, wanted: str, name: str = "products") -> pd.Series:
    """The column called `wanted`, ignoring case, spaces and underscores if need be."""
    found = find_column(table.columns, wanted)
    if found is None:
        if f"{wanted}@0" in table.columns:
            raise DataError(f"'{wanted}' is a column of the pairs, not of the {name}. Use it in `pairwise`.")
        if wanted[:2] in ("i.", "c.") and (bare := find_column(table.columns, wanted[2:])):
            meant = f"C({bare})" if wanted[0] == "i" else bare
            raise DataError(f"The {name} have no column '{wanted}'. For Stata's {wanted}, write {meant}.")
        own = [known for known in table.columns if "@" not in str(known)]
        raise DataError(f"The {name} have no column '{wanted}'. {suggestion(wanted, own)}")
    return table[found]


def places(table: pd.DataFrame, bad: Any) -> str:
    """Words for the rows where `bad` (N,) is true: their index labels and their markets."""
    rows = np.flatnonzero(bad)
    text = f"row{'s' * (len(rows) > 1)} {listing(table.index[rows])}"
    if "market_ids" not in table.columns or not len(
        markets := table["market_ids"].iloc[rows].dropna().unique()
    ):
        return text
    return f"{text} (market{'s' * (len(markets) > 1)} {listing(markets)})"


def finite(values: Floats, table: pd.DataFrame, what: str, remedy: str) -> Floats:
    """`values` (N,), unless some are missing or infinite."""
    if not np.isfinite(values).all():
        state, bad = (
            ("missing (NaN)", np.isnan(values)) if np.isnan(values).any() else ("infinite", np.isinf(values))
        )
        raise DataError(f"{what} is {state} in {places(table, bad)}. {remedy}")
    return values


def numeric(table: pd.DataFrame, wanted: str, name: str = "products") -> Floats:
    """(N,) a column of finite numbers."""
    series = column(table, wanted, name)
    if holds_dates(series):
        raise not_a_number(f"'{wanted}' in the {name}", wanted)
    if series.dtype.kind not in "biuf":
        numbers = pd.to_numeric(series.astype(object), errors="coerce")
        if (text := (numbers.isna() & series.notna()).to_numpy()).any():
            raise DataError(
                f"'{wanted}' in the {name} must hold numbers, but has text such as {series[text].iloc[0]!r} "
                f"in {places(table, text)}. Correct those cells, or write C({wanted}) for categories."
            )
        series = numbers
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return finite(
        values, table, f"'{wanted}' in the {name}", "Fill in the values, or remove those rows yourself."
    )


def id_codes(table: pd.DataFrame, wanted: str, name: str = "products") -> tuple[Codes, pd.Index]:
    """A column of ids as codes (N,), and the id of each code. Their order does not depend on the rows'."""
    raw, found = column(table, wanted, name).array.factorize()
    keys = id_keys(pd.Series(found))
    if (missing := np.append(keys == "", True)[raw]).any():
        raise DataError(
            f"'{wanted}' in the {name} is missing in {places(table, missing)}. Give every row an id."
        )
    distinct, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    try:
        order = np.argsort(distinct.astype(float), kind="stable")
    except ValueError:
        order = np.arange(len(distinct))
    return np.argsort(order)[merged][raw], pd.Index(np.asarray(found)[first[order]], name=wanted)


def cross(first: Codes, second: Codes) -> Codes:
    """A code (N,) for each pair of codes that occurs, in the order of the pairs."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second, sort=True)[0]


def _triangle(matrix: Floats) -> Floats:
    """A small matrix with unit columns at the same angles as those of (N, K)."""
    # Blocks that fit the cache are several times faster than one tall factorisation.
    blocks = [np.linalg.qr(matrix[at : at + 8192], mode="r") for at in range(0, len(matrix), 8192)]
    small = np.linalg.qr(np.vstack(blocks), mode="r")
    norms = np.linalg.norm(small, axis=0)
    return small / np.where(norms > 0, norms, 1.0)


def _dependent(small: Floats) -> list[int]:
    basis, found = small[:, :0], []
    for position, rest in enumerate(small.T):
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) < COLLINEAR:
            found.append(position)
        else:
            basis = np.column_stack([basis, rest / length])
    return found


def dependent_columns(matrix: Floats) -> list[int]:
    """The columns of (N, K) that are combinations of those before them."""
    return _dependent(_triangle(matrix)) if matrix.size else []


def require_independent(matrix: Floats, names: Sequence[str], what: str, absorbed: bool) -> None:
    """Raise an error that names collinear columns of (N, K), if there are any."""
    if not (dependent := dependent_columns(matrix)):
        return
    small, causes = _triangle(matrix), []
    for position in dependent:
        earlier = [k for k in range(position) if k not in dependent]
        weights = np.linalg.lstsq(small[:, earlier], small[:, position], rcond=None)[0]
        others = [f"'{names[k]}'" for k, weight in zip(earlier, weights, strict=True) if abs(weight) > 1e-6]
        causes.append(
            f"'{names[position]}' is " + (f"a combination of {listing(others, 8)}" if others else "all zeros")
        )
    after = " once the fixed effects are absorbed" * absorbed
    raise ModelError(
        f"The {what} are collinear{after}: {'; '.join(causes[:5])}. Drop one column of each set."
    )
