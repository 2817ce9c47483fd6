"""Who owns which products, and whose profits they care about."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import cross, id_codes, places
from admblp.design.layout import ranks
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.names import find_column, id_key, id_keys
from admblp.gmm.labels import aligned
from admblp.runtime.trees import Codes, Floats


class Ownership(NamedTuple):
    """The `firms`, `stakes` and `game` of `model.Products`, in the user's row order."""

    firms: Codes  # (N,) codes within each market
    stakes: Floats | None  # (N, F)
    game: Any = None


def read_ownership(table: pd.DataFrame, markets: Codes, ownership: Any = None) -> Ownership:
    """Ownership from a column's name, one weight on rivals, weights between firms, or rows of matrices."""
    if isinstance(ownership, pd.DataFrame) and (names := matrix_columns(ownership)):
        ownership = _in_order(ownership[names], table, markets)
    if not isinstance(ownership, str | Real | Mapping | pd.DataFrame | None):
        return _from_rows(table, markets, ownership)
    codes, ids = id_codes(table, ownership if isinstance(ownership, str) else "firm_ids")
    present = cross(markets, codes)
    first = np.unique(present, return_index=True)[1]
    local = ranks(markets[first])
    if isinstance(ownership, str | None):
        return Ownership(local[present], None)
    # The last column, of zeros, stands for the slots that a market does not fill.
    weights = np.column_stack([_profit_weights(ownership, ids), np.zeros(len(ids))])
    slots = np.full((markets.max() + 1, local.max() + 1), -1)
    slots[markets[first], local] = codes[first]
    return Ownership(local[present], weights[codes[:, None], slots[markets]])


def matrix_columns(table: pd.DataFrame) -> list[str]:
    """PyBLP's `ownership0`, `ownership1`, ..., which hold each product's row of its market's matrix."""
    names = (find_column(table.columns, f"ownership{k}") for k in itertools.count())
    return [str(name) for name in itertools.takewhile(bool, names)]


def _in_order(given: pd.DataFrame, table: pd.DataFrame, markets: Codes) -> NDArray:
    """A table of rows of ownership matrices, by its index."""
    at = aligned(pd.Series(np.arange(len(given)), given.index), table.index, "ownership")
    if len(given) != len(table) or (at.groupby(markets).diff() < 0).any():
        raise DataError(
            "The ownership table has other rows than the products, or another order within a market, so it "
            "is unclear which product each of its columns stands for. Build it again from these products."
        )
    return given.to_numpy()[at]


def column_rows(table: pd.DataFrame, markets: Codes) -> Floats | None:
    """(N, J) the rows in a table's ownership columns; None if they say no more than `firm_ids` does."""
    names, sizes = matrix_columns(table), np.bincount(markets)
    rows = table[names].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    beyond = np.arange(len(names)) >= sizes[markets][:, None]
    if (bad := (sizes[markets] > len(names)) | (beyond & (np.nan_to_num(rows) != 0)).any(axis=1)).any():
        raise DataError(
            f"The columns ownership0 to {names[-1]} do not have one entry for each product of the market in "
            f"{places(table, bad)}. Build them again if rows were added or removed, or drop them to use "
            "firm_ids."
        )
    stakes = _from_rows(table, markets, rows).stakes
    assert stakes is not None
    if "firm_ids" not in table:
        return stakes
    firms, slots = id_codes(table, "firm_ids")[0], np.full((len(sizes), sizes.max()), -1)
    slots[markets, ranks(markets)] = firms
    return None if np.array_equal(stakes, slots[markets] == firms[:, None]) else stakes


def among(rows: Floats, markets: Codes, kept: NDArray[np.bool_]) -> Floats:
    """Rows (N, J) of ownership matrices, closed up over the products that are not `kept` (N,)."""
    gone = np.zeros((markets.max() + 1, max(rows.shape[1], np.bincount(markets).max())), dtype=bool)
    gone[markets, ranks(markets)] = ~kept
    gone = gone[markets, : rows.shape[1]]
    return np.take_along_axis(np.where(gone, np.nan, rows), np.argsort(gone, axis=1, kind="stable"), axis=1)


def _profit_weights(given: Real | Mapping | pd.DataFrame, ids: pd.Index) -> Floats:
    """(firms, firms) the weight of each column's profit to each row's firm."""
    if isinstance(given, Real):
        if isinstance(given, bool) or not 0 <= float(given) <= 1:
            raise ModelError(
                f"One number as ownership is the weight on every rival's profit, from 0 for competition to 1 "
                f"for a cartel, not {given!r}."
            )
        return np.where(np.eye(len(ids), dtype=bool), 1.0, float(given))
    if isinstance(given, pd.DataFrame):
        given = {(row, other): value for row, values in given.iterrows() for other, value in values.items()}
    position = {key: k for k, key in enumerate(id_keys(ids.to_series()).tolist())}
    weights = np.eye(len(ids))
    for pair, weight in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(weight, int | float | np.number)):
            raise ModelError(
                f"Profit weights are written {{(firm, other): weight}}, not {{{pair!r}: {weight!r}}}."
            )
        for firm in pair:
            if id_key(firm) not in position:
                raise ModelError(f"ownership names the unknown firm {firm!r}. {suggestion(firm, position)}")
        weights[position[id_key(pair[0])], position[id_key(pair[1])]] = weight
    if not np.isfinite(weights).all() or (np.diag(weights) <= 0).any():
        raise ModelError(
            "Profit weights must be finite, and positive on each firm's own profit. Correct them."
        )
    return weights


def _from_rows(table: pd.DataFrame, markets: Codes, given: Any) -> Ownership:
    sizes, own = np.bincount(markets), ranks(markets)
    try:
        rows = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or len(rows) != len(table) or rows.shape[1] < sizes.max():
        raise ModelError(
            "ownership must be a column's name, a number, profit weights by pair of firms, or an array of "
            f"shape ({len(table)}, {sizes.max()}) with each product's row of its market's matrix; not "
            f"{rows.shape}."
        )
    stakes = np.where(np.arange(sizes.max()) < sizes[markets][:, None], rows[:, : sizes.max()], 0.0)
    if (bad := ~np.isfinite(stakes).all(axis=1) | ~(stakes[np.arange(len(own)), own] > 0)).any():
        raise DataError(
            f"ownership is missing, or gives a product's own profit no weight, in {places(table, bad)}. Its "
            "columns (ownership0, ...) must follow the order of each market's rows."
        )
    return Ownership(own, stakes)
