"""Which nest each product is in, at every level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import cross, id_codes, places
from admblp.errors import DataError, listing
from admblp.files.names import id_keys
from admblp.runtime.trees import Codes

# Ids that mostly keep to one outer nest are meant to, if at most this fraction of the rows are elsewhere.
STRAYS = 0.2


def read_nests(table: pd.DataFrame, names: Sequence[str]) -> tuple[Any, pd.Index]:
    """Codes (N,), or (N, L) for levels from the outside in; and the innermost nests' ids.

    An inner nest is a combination of ids, so that an origin may recur in every segment.
    """
    if len(names) < 2:
        return id_codes(table, names[0]) if names else (None, pd.Index([]))
    levels = [id_codes(table, names[0])[0]]
    for depth, name in enumerate(names[1:], 1):
        own = id_codes(table, name)[0]
        _require_nested(table, levels[-1], own, names[:depth], name)
        levels.append(cross(levels[-1], own))
    first = np.unique(levels[-1], return_index=True)[1]
    return np.column_stack(levels), _paths(table.iloc[first], names, "products")


def _paths(table: pd.DataFrame, names: Sequence[str], what: str) -> pd.Index:
    """(N,) each row's ids at all levels."""
    parts = (id_codes(table, name, what) for name in names)
    return pd.MultiIndex.from_arrays([id_keys(ids.to_series())[codes] for codes, ids in parts])


def _require_nested(table: pd.DataFrame, outer: Codes, own: Codes, above: Sequence[str], name: str) -> None:
    pairs = cross(outer, own)
    first, sizes = np.unique(pairs, return_index=True)[1], np.bincount(pairs)
    spans = np.bincount(own[first])
    if len(sizes) == outer.max() + 1:
        wide = spans[own] > 1
        where = f" Its ids span several of them in {places(table, wide)}." if wide.any() else ""
        raise DataError(
            f"The nests are not nested: '{name}' divides none of the nests of {listing(above)}.{where} List "
            "the levels from the widest to the narrowest, or drop one."
        )
    # Each id's home is the outer nest that has most of its rows.
    order = np.lexsort((-sizes, own[first]))
    stray = pairs != order[np.cumsum(spans) - spans][own]
    if np.mean(spans == 1) > 0.5 and 0 < stray.mean() <= STRAYS:
        raise DataError(
            f"The nests are not nested: most ids of '{name}' lie within one nest of {listing(above)}, but "
            f"are in another in {places(table, stray)}. Correct those rows. If they are right, make a column "
            "that joins the ids of both levels, and use it as the inner one."
        )


def added_nests(new: pd.DataFrame, names: Sequence[str], codes: Codes, ids: pd.Index) -> Codes:
    """(A, L) the codes of `new` products, given the `codes` (N, L) and the `ids` of `read_nests`."""
    found = ids.get_indexer(_paths(new, names, "added products"))
    if (found < 0).any():
        raise DataError(
            f"The added products in {places(new, found < 0)} have a combination of {listing(names)} that "
            "the data lack. Use an existing nest."
        )
    return codes[np.unique(codes[:, -1], return_index=True)[1][found]]
