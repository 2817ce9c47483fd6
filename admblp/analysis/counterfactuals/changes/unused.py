"""What a counterfactual was given and cannot use, or may use otherwise than was meant."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.analysis.arguments import Rows, unused
from admblp.analysis.counterfactuals.changes.assortment import Extended, own_column
from admblp.design.checks import cross, id_codes, places
from admblp.design.design import Design
from admblp.design.sales import LIKE_A_PERCENTAGE, kept_of, tax_notes
from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.files.names import find_column

OWN_COLUMNS = ("xi", "mean_utility", "omega", "marginal_cost")
# The value by product at which each change is none.
NEUTRAL = {
    "costs": np.nan,
    "cost_factor": 1.0,
    "cost_change": 0.0,
    "unit_tax": 0.0,
    "ad_valorem_tax": 0.0,
    "xi_change": 0.0,
    "prices": np.nan,
}
# A cost factor up to this is more likely the saving itself.
LIKE_A_SAVING = 0.25


def slips(rows: Rows, given: dict[str, Any]) -> list[Caution]:
    """Among the `given` arguments: numbers that seem to be in other units than were meant."""
    notes = tax_notes(kept_of(rows.numbers(given["ad_valorem_tax"], "ad_valorem_tax", 0.0), rows.table))
    if (low := (factor := rows.numbers(given["cost_factor"], "cost_factor", 1.0)) <= LIKE_A_SAVING).any():
        text = (
            f"cost_factor takes up to {1 - factor.min():.0%} off marginal costs in "
            f"{places(rows.table, low)}. It multiplies them: a saving of 5% is 0.95, and no change is 1."
        )
        notes.append(Caution("likely-slip", text))
    weights = given["ownership"]
    numbers = (
        [own for own in weights.values() if isinstance(own, Real)] if isinstance(weights, Mapping) else []
    )
    if (most := max(map(float, numbers), default=0.0)) >= LIKE_A_PERCENTAGE:
        text = (
            f"ownership has a profit weight of {most:g}. It is a fraction: for {most:g}%, divide it by 100."
        )
        notes.append(Caution("likely-slip", text))
    return notes


def unused_changes(
    rows: Rows, given: dict[str, Any], after: pd.DataFrame, changed: list[str], present: NDArray, costed: bool
) -> list[Caution]:
    """Among the `given` arguments: changes to costs that are not known, or to products not `present`."""
    notes = []
    idle = [name for name in ("costs", "cost_factor", "cost_change") if given[name] is not None]
    if idle and not costed:
        remedy = "They need firm_ids, and a 'marginal_cost' for each added product."
        notes.append(unused(listing(idle), f"marginal costs are not known here. {remedy}"))
    if given["absorbed"] is not None and not changed and given["add"] is None:
        notes.append(unused("absorbed", "no characteristic changes and no product is added."))
    if present.all():
        return notes
    touched = {"fixed_prices": rows.chosen(given["fixed_prices"], "fixed_prices")}
    for name, neutral in NEUTRAL.items():
        values = rows.numbers(given[name], name, neutral)
        touched[name] = ~np.isnan(values) & (values != neutral)
    for name in changed:
        old, new = (table[name].to_numpy(dtype=object, na_value=None) for table in (rows.table, after))
        touched[f"characteristics['{name}']"] = old != new
    if idle := [name for name, own in touched.items() if own.any() and not own[present].any()]:
        notes.append(unused(listing(idle), "only products that `remove` withdraws would be changed."))
    if (gone := ~present & (np.arange(len(after)) >= rows.observed)).any():
        notes.append(unused(f"add, in {places(after, gone)}", "`remove` picks those added products too."))
    return notes


def unused_columns(design: Design, products: Extended, stated: NDArray, costed: bool) -> list[Caution]:
    """Among the added products' columns. `stated` (N + A,) marks the rows that `costs` gives."""
    new, table, notes = products.new, design.table, []
    if not len(new):
        return []
    read = {find_column(new.columns, name) for name in (*table.columns, *OWN_COLUMNS)}
    if strange := [name for name in new if name not in read]:
        why = f"they are neither the products' own columns nor among {listing(OWN_COLUMNS)}. Check the names."
        notes.append(unused(f"the columns {listing(strange, 10)} of add", why))
    for name in ("shares", "quantities"):
        # Rows that were copied from the data bring their sales along, and mean nothing by them.
        if name in new and name in table and not new[name].dropna().isin(table[name]).all():
            notes.append(unused(f"'{name}' in add", "sales follow from 'xi' or 'mean_utility'."))
    xi, whole, omega, cost = (~np.isnan(own_column(products, name)) for name in OWN_COLUMNS)
    clashes = [
        ("xi", xi & whole, "'mean_utility' is the whole of mean utility. Give one of them."),
        ("omega", omega & (design.supply is None), "the model has no supply side. Give 'marginal_cost'."),
        ("omega", omega & (cost | stated) & (design.supply is not None), "the whole cost is stated."),
        ("marginal_cost", cost & stated, "`costs` replaces it. Give one of them."),
        ("marginal_cost", cost & (not costed), "the other products' costs are not known."),
    ]
    return notes + [
        unused(f"'{name}' in {places(products.table, bad)}", why) for name, bad, why in clashes if bad.any()
    ]


def repeated_products(products: Extended, present: NDArray) -> list[Caution]:
    """A warning if an added product has the id of another that is `present` (N + A,) in its market.

    It is no error, because an id is also how a new product borrows a similar one's fixed effect.
    """
    table = products.table
    if "product_ids" not in table or "product_ids" not in products.new or not len(products.new):
        return []
    named = present & table["product_ids"].notna().to_numpy()
    if not named.any():
        return []
    table = table[named]
    pairs = cross(products.markets[named], id_codes(table, "product_ids")[0])
    if not (repeated := pd.Series(pairs).duplicated().to_numpy()).any():
        return []
    return [
        Caution(
            "added-product-repeated",
            f"The added products {listing(table['product_ids'][repeated].unique())} are in their markets "
            f"already, in {places(table, repeated)}, and are sold there twice. To replace a product, "
            "`remove` it too or use `characteristics`; for a second one, give it an id of its own.",
        )
    ]
