"""The pair columns of a counterfactual: for added products, and where they change."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.analysis.counterfactuals.changes.assortment import Extended
from admblp.design.checks import numeric, places
from admblp.design.design import Design
from admblp.design.pairs.long import locate, value_columns
from admblp.design.pairs.review import check_values
from admblp.design.pairs.wide import AVAILABILITY, Cells, seats
from admblp.design.people.agents import read_pairs
from admblp.errors import DataError, ModelError, listing
from admblp.files.names import find_column
from admblp.model.market import Products
from admblp.runtime.trees import Codes


def changed_cells(design: Design, products: Extended, source: Any) -> tuple[Cells, Cells]:
    """The cells (N + A, D) before and after the changes in a table of pairs. What it leaves out stays."""
    before, observed, people = design.cells, len(design.table), design.population
    if added := len(products.new):
        before = {
            name: np.pad(values, ((0, added), (0, 0)), constant_values=np.nan)
            for name, values in before.items()
        }
    if source is None:
        return before, before
    if design.agent_table is None or people.rows is None:
        raise ModelError("pairs need a model whose agents differ. Here, use `remove` or `characteristics`.")
    table, known = read_pairs(source, design.spec), list(dict.fromkeys([*before, AVAILABILITY]))
    names = {name: find_column(known, name) for name in value_columns(table)}
    if not names or None in names.values():
        strange = listing(name for name, own in names.items() if own is None) or "only ids"
        raise ModelError(
            f"pairs has {strange}, but the model's pair columns are {listing(known)}. Give those."
        )
    seated, real = seats(people.rows, people.markets, design.markets.max() + 1)
    found = locate(table, products.table, design.agent_table, seated[products.markets])
    found[~real[products.markets]] = -1
    # An added product may borrow an observed one's id, and then the rows are its own.
    found[:observed][np.isin(found[:observed], found[observed:])] = -1
    if (spare := np.bincount(found[found >= 0], minlength=len(table)) == 0).any():
        raise DataError(
            f"The pairs in {places(table, spare)} are of no agent and product of one market. Check their ids."
        )
    after = dict(before)
    for given, name in names.items():
        values, filled = np.full(len(table) + 1, np.nan), table[given].notna().to_numpy()
        values[:-1][filled] = numeric(table[filled], given, "pairs")
        after[str(name)] = np.where(np.isnan(values[found]), before.get(str(name), 1.0), values[found])
    return before, after


def check_pairs(
    design: Design, arrays: Products, cells: Cells, table: pd.DataFrame, markets: Codes, present: NDArray
) -> None:
    """Raise an error unless the products (N + A,) have every pair's values, and those `present` a buyer."""
    people, remedy = design.population, "Give it in the counterfactual's `pairs`"
    check_values(
        design.heterogeneity.pairwise, arrays, cells, table, markets, design.agent_table, people, remedy
    )
    if AVAILABILITY not in cells or people.rows is None:
        return
    real = seats(people.rows, people.markets, markets.max() + 1)[1][markets]
    if (nobody := present & ~(real & (cells[AVAILABILITY] > 0)).any(axis=1)).any():
        raise DataError(
            f"The products in {places(table, nobody)} would be available to no agent. Withdraw them with "
            "`remove`."
        )
