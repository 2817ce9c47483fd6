"""The table of products that a counterfactual describes: with rows added, and with columns changed."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.analysis.arguments import Rows
from admblp.design.checks import column, id_codes, numeric
from admblp.design.design import Design
from admblp.design.formulas.formula import Formula, parse_terms
from admblp.design.nests import added_nests
from admblp.design.products import id_names, with_default_names
from admblp.errors import DataError, ModelError, listing
from admblp.files.names import find_column, id_keys
from admblp.files.reading import read_table
from admblp.runtime.trees import Codes, Floats


class Extended(NamedTuple):
    """N observed products, and then A added ones."""

    table: pd.DataFrame
    markets: Codes  # (N + A,)
    nests: Codes | None  # (N + A,)
    shares: Floats  # (N + A,) an added product's stands in until its own is known
    new: pd.DataFrame  # the A rows as given


def extend(design: Design, add: Any) -> Extended:
    """The design's products and those of the table `add`."""
    table, shares = design.table, design.products.shares
    if add is None:
        return Extended(table, design.markets, design.nests, shares, table.iloc[:0])
    new = _read(design, add)
    markets = _known_codes(new, "market_ids", design.products.market_ids, "Add products to observed markets.")
    nests = design.nests
    if design.rho_levels:
        nests = np.vstack([nests, added_nests(new, design.spec.levels, nests, design.nest_ids)])
    elif isinstance(design.spec.nests, str):
        nests = np.append(
            nests, _known_codes(new, design.spec.nests, design.nest_ids, "Use an existing nest.")
        )
    typical = (np.bincount(design.markets, shares) / np.bincount(design.markets))[markets]
    filled = dict.fromkeys(design.spellings("shares"), typical)
    if design.spec.supply is not None and (quantity := design.spec.supply.quantity):
        totals = np.bincount(design.markets, column(table, quantity).to_numpy(dtype=float))
        filled |= dict.fromkeys(design.spellings(quantity), (totals / np.bincount(design.markets))[markets])
    parts = [table, new[[name for name in new if name in table]].assign(**filled).dropna(axis=1, how="all")]
    return Extended(
        pd.concat(parts), np.append(design.markets, markets), nests, np.append(shares, typical), new
    )


def _read(design: Design, add: Any) -> pd.DataFrame:
    table, new = design.table, read_table(add, labels=id_names(design.spec), name="added products")
    given = {
        default: name
        for default, name in design.spec.columns.items()
        if all(find_column(new.columns, part) for part in ([name] if isinstance(name, str) else name))
    }
    new = with_default_names(new, given, "added products")[0]
    copies = {source: new[name] for name, source in design.products.sources.items() if name in new}
    copies |= {
        name: new[found] for name in table if name not in new and (found := find_column(new.columns, name))
    }
    if "prices" not in new and design.has_prices:
        raise DataError(
            "The added products need a price, from which the search for their equilibrium price starts."
        )
    new = new.assign(**{name: values.array for name, values in copies.items()})
    if new.index.has_duplicates or new.index.isin(table.index).any() or isinstance(new.index, pd.RangeIndex):
        new.index = pd.Index([f"added {k}" for k in range(len(new))])
    return new


def own_column(products: Extended, name: str) -> Floats:
    """(N + A,) a column that only added products have; NaN where it is not given."""
    values, new = np.full(len(products.table), np.nan), products.new
    if len(new) and (found := find_column(new.columns, name)):
        filled = new[found].notna().to_numpy()
        values[len(values) - len(new) :][filled] = numeric(new[filled], found, "added products")
    return values


def _known_codes(new: pd.DataFrame, name: str, ids: pd.Index, remedy: str) -> Codes:
    codes, found = id_codes(new, name, "added products")
    position = pd.Index(id_keys(ids.to_series())).get_indexer(id_keys(found.to_series()))
    if (position < 0).any():
        raise DataError(
            f"The added products have {listing(found[position < 0])} in '{name}', which the data lack. "
            f"{remedy}"
        )
    return position[codes]


def change(rows: Rows, characteristics: Any, absorbed: Formula) -> tuple[pd.DataFrame, list[str]]:
    """The table with `{column: values}` in it, and the names of those columns."""
    design, table, spec = rows.design, rows.table, rows.design.spec
    if not isinstance(characteristics, Mapping | pd.DataFrame | None):
        raise ModelError("characteristics must be {column: new values}, as in {'size': '1.1 * size'}.")
    formulas = [design.demand.formula, design.heterogeneity.every_term, absorbed]
    formulas += [design.supply.formula] if design.supply else []
    names: list[str] = []
    columns: dict[str, Any] = {}
    for key, given in ({} if characteristics is None else characteristics).items():
        if find_column(design.cells, key) and not find_column(table.columns, key):
            raise ModelError(f"'{key}' is a column of pairs. Give its new values in `pairs`.")
        name = str(column(table, key).name)
        spellings = design.spellings(name)
        if spellings & design.price_columns:
            raise ModelError(
                "Prices are found in equilibrium. To set some, use `prices`, not `characteristics`."
            )
        if spellings & fixed_columns(design):
            raise ModelError(
                f"'{name}' defines markets, sales, nests or fixed effects, so `characteristics` cannot "
                "change it. Remove those products and add them again as they should be."
            )
        if not any(formula.using(table, spellings) for formula in formulas):
            hint = " If fixed effects absorb it, give its coefficient in `absorbed`." * bool(spec.absorb)
            raise ModelError(f"No term of the model uses '{name}', so changing it would do nothing.{hint}")
        values = rows.values(given, f"characteristics['{key}']", table[name].to_numpy())
        columns |= dict.fromkeys(spellings, pd.Series(values).infer_objects().array)
        names.append(name)
    after = table.assign(**columns) if columns else table
    if columns or len(table) > rows.observed:
        for formula in formulas:
            _require_levels(formula, design.table, after)
    return after, names


def fixed_columns(design: Design) -> set[str]:
    """The columns that define markets, sales, nests and fixed effects."""
    spec, supply = design.spec, design.spec.supply
    names = ["market_ids", "shares", *spec.levels, supply and supply.quantity]
    for formula in (spec.absorb, supply and supply.absorb):
        terms = parse_terms(formula or "", False, "absorb")
        names += [name for term in terms for factor in term for name in factor.expression.names]
    return set().union(*(design.spellings(name) for name in names if isinstance(name, str)))


def _require_levels(formula: Formula, before: pd.DataFrame, after: pd.DataFrame) -> None:
    """A new level of a category has no coefficient, and would pass for the level that was left out."""
    categories = {
        node.left.id
        for label, expression in formula.columns.items()
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Compare) and isinstance(node.left, ast.Name)
        if f"{node.left.id}[" in label or f"C({node.left.id})[" in label
    }
    for name in sorted(categories):
        if unknown := set(id_keys(column(after, name))) - set(id_keys(column(before, name))) - {""}:
            raise DataError(
                f"'{name}' has the new levels {listing(sorted(unknown))}, for which there is no "
                "coefficient. Use the most similar level in the data."
            )
