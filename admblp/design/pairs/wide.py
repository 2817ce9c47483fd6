"""Columns with a value for each pair, which the agent table holds: one for each place in a market.

A user's are PyBLP's `distance0`, `distance1`, ...; those of a `pairs` table become `distance@0`, ...
Cells (N, D) are such a column by product, for the D agents of the product's market.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.layout import GRAIN, ranks
from admblp.errors import DataError, listing
from admblp.files.names import find_column
from admblp.runtime.memory import available, require
from admblp.runtime.trees import Codes, Floats

AVAILABILITY = "availability"
MARK = "@"
# Of products, where rows were dropped: the place that each had in its market.
PLACE = "@place"
# Of agents, where one set was copied to every market: who each is.
PERSON = "@person"

Cells = dict[str, Floats]


def stems(agents: pd.DataFrame | None, marked: bool = False) -> list[str]:
    """The names that the agents may have pair columns for; if `marked`, only those from a `pairs` table."""
    names = [] if agents is None else [name[:-1] for name in agents.columns if name.endswith("0")]
    own = [name[:-1] for name in names if name.endswith(MARK)]
    return own if marked else own + [name.rstrip("_ ") for name in names if MARK not in name and name]


def columns(agents: pd.DataFrame, stem: str) -> dict[int, str]:
    """The agents' columns of this name, by place."""
    marked = find_column(stems(agents, marked=True), stem)
    start = re.escape(marked + MARK) if marked else re.escape(stem).replace("_", "[ _]*") + "[ _]*"
    pattern = re.compile(start + r"(0|[1-9]\d*)", 0 if marked else re.IGNORECASE)
    return {int(match[1]): name for name in agents.columns if (match := pattern.fullmatch(name))}


def numbers(table: pd.DataFrame, names: Iterable[str]) -> Floats:
    """(R, K) columns, with NaN for all that is no number."""
    part = table[list(names)]
    if any(kind.kind not in "biuf" for kind in part.dtypes):
        part = part.astype(object).apply(pd.to_numeric, errors="coerce")
    return part.to_numpy(dtype=float, na_value=np.nan)


def restricts(agents: pd.DataFrame | None) -> bool:
    """Whether the agents have choice sets. PyBLP's columns give none if they hold only ones."""
    if agents is None or not find_column(set(stems(agents)), AVAILABILITY):
        return False
    values = agents[list(columns(agents, AVAILABILITY).values())]
    marked = find_column(stems(agents, marked=True), AVAILABILITY)
    return bool(marked or (values.notna() & ~values.isin([1])).any(axis=None))


def places_of(products: pd.DataFrame, markets: Codes) -> Codes:
    """(N,) each product's place in its market, as the user gave them."""
    return products[PLACE].to_numpy(dtype=int) if PLACE in products else ranks(markets)


def seats(rows: Codes, markets: Codes | None, count: int) -> tuple[Codes, NDArray[np.bool_]]:
    """Agents' `rows` (R,) as (count, D) by their `markets` (R,), and which entries are not padding."""
    if markets is None:
        return np.broadcast_to(rows, (count, len(rows))), np.ones((count, len(rows)), dtype=bool)
    sizes = np.bincount(markets, minlength=count)
    # As wide as any size class of a layout.
    depth = int(sizes.max() if sizes.min() == sizes.max() else -(-sizes.max() // GRAIN) * GRAIN)
    table = np.zeros((count, depth), dtype=int)
    table[markets, ranks(markets)] = rows
    return table, np.arange(depth) < sizes[:, None]


def read_cells(agents: pd.DataFrame, stem: str, seated: Codes, markets: Codes, places: Codes) -> Floats:
    """(N, D) for products in these `markets` and `places` (N,), and the agents' rows `seated` (T, D)."""
    found, count = columns(agents, stem), int(places.max()) + 1
    if missing := [f"{stem}{k}" for k in np.unique(places) if k not in found]:
        raise DataError(
            f"The largest market has {count} products, so '{stem}' needs the agents' columns {stem}0 to "
            f"{stem}{count - 1}, in the order of each market's products. They lack {listing(missing)}."
        )
    remedy = "Use fewer draws, or compute it in `pairwise` from columns of the agents and of the products."
    require(32.0 * len(markets) * seated.shape[1], available(), f"'{stem}' for every pair", remedy)
    used, position = np.unique(places, return_inverse=True)
    values = numbers(agents, [found[k] for k in used]).T
    return np.ascontiguousarray(values[position[:, None], seated[markets]])


def fingerprints(agents: pd.DataFrame, names: Iterable[str]) -> Floats:
    """(R,) numbers that tell agents apart who differ in these pair columns."""
    if PERSON in agents:
        return agents[PERSON].to_numpy(dtype=float)
    total = np.zeros(len(agents))
    for k, values in enumerate(agents[[own for name in names for own in columns(agents, name).values()]]):
        total += np.nan_to_num(numbers(agents, [values])[:, 0], posinf=0.0, neginf=0.0) * (2 + np.cos(k))
    return total


def pair_words(products: pd.DataFrame, agents: pd.DataFrame, rows: Codes, people: Codes) -> str:
    """Words for the pairs of these rows (n,) of the products and of the agents."""

    def name(table: pd.DataFrame, ids: str, row: int) -> str:
        found = find_column(table.columns, ids)
        return f"in row {table.index[row]}" if found is None else str(table[found].iloc[row])

    words = dict.fromkeys(
        f"agent {name(agents, 'agent_ids', i)} and product {name(products, 'product_ids', j)} in market "
        f"{products['market_ids'].iloc[j]}"
        for j, i in zip(rows[:3], people[:3], strict=True)
    )
    return "; ".join(words) + "; and others" * (len(rows) > 3)
