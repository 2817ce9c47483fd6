"""Elasticities and diversion ratios, as quantities."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.arguments import unused
from admblp.analysis.baseline import Baseline, Demand, product_ids, square
from admblp.analysis.characteristics import absorbed_terms, hidden_tastes
from admblp.analysis.quantities import Quantity, Shown
from admblp.design.checks import column, id_codes, numeric
from admblp.design.design import Design
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Axis
from admblp.design.sales import units_per_share
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.files.names import find_column
from admblp.model import groups, substitution
from admblp.model.market import Market
from admblp.runtime.blocks import Blocks

# Each kind of matrix, between products and between groups of them.
MATRICES = {
    "elasticity": (substitution.elasticities, groups.group_elasticities),
    "diversion": (substitution.diversion, groups.group_diversion),
    "removal": (substitution.removal_diversion, groups.group_removal),
}


def in_terms_of(base: Baseline, name: str, absorbed: Any) -> tuple[Demand, list[Caution]]:
    """Demand with the column `name` in the place of prices, and what to warn of."""
    design, table = base.design, base.table
    if find_column(design.cells, name) and not find_column(table.columns, name):
        raise ModelError(
            f"'{name}' is a column of pairs, and elasticities are to those of products. Change it in a "
            "counterfactual's `pairs`."
        )
    name = str(column(table, name).name)
    spellings, (extra, known) = design.spellings(name), absorbed_terms(design, absorbed, base.unseen)
    linear, given = (formula.using(table, spellings) for formula in (design.demand.formula, extra))
    varying = design.heterogeneity.every_term.using(table, spellings)
    if not (linear or given or varying):
        raise ModelError(
            f"No term of the model uses '{name}', so shares do not respond to it. Name a column in `linear`, "
            "`random` or `interactions`, or give its coefficient in `absorbed`."
        )
    if levels := [term for term in [*linear, *varying] if _is_level(term, name)]:
        raise ModelError(
            f"'{name}' enters as a category, in {levels[0]}, so it has no derivative. Change it in a "
            "counterfactual."
        )
    mean = Formula(design.demand.formula.only(linear).columns | extra.only(given).columns)
    variable: Any = numeric(table, name)
    cells = {key: values[base.rows] for key, values in design.cells.items()}
    products = base.products()._replace(
        pairs=design.heterogeneity.pairwise.arrays(table, spellings, cells),
        prices=variable,
        units=units_per_share(design.spec, table, spellings),
        random=design.heterogeneity.terms.terms(table, spellings),
        priced=mean.terms(table, spellings),
    )
    demand = base.demand(products, linear, {term: known[term] for term in given})
    idle = [unused("absorbed", f"none of its terms uses '{name}'.")] if known and not given else []
    return demand, hidden_tastes(design, [name], extra) + idle


def _is_level(term: str, name: str) -> bool:
    return f"C({name})[" in term or f"{name}[" in term


def _own(market: Market, _: Blocks) -> Blocks:
    return Blocks(rows={"elasticity": substitution.own_elasticities(market)})


def _aggregate(factor: Array, market: Market, _: Blocks) -> Blocks:
    return Blocks(markets={"elasticity": substitution.aggregate_elasticity(market, factor)})


def matrix(function: Callable[[Market], Array], market: Market, _: Blocks) -> Blocks:
    """A market's matrix, as the output "matrix"."""
    return Blocks(markets={"matrix": function(market)})


def _grouped(function: Callable[[Market, Array], Array], market: Market, members: Blocks) -> Blocks:
    return Blocks(markets={"matrix": function(market, members.rows)})


def matrix_function(kind: str, by: str | None) -> Partial:
    """The market function for one of `MATRICES`. Its rows are the members that `between` gives."""
    single, grouped = MATRICES[kind]
    return Partial(matrix, Partial(single)) if by is None else Partial(_grouped, Partial(grouped))


def between(
    design: Design, table: pd.DataFrame, rows: Axis, kind: str, name: str, by: str | None
) -> tuple[Any, Shown]:
    """For one market's products at these `rows`: any groups' members (J, G), and the matrix's labels."""
    outside = kind != "elasticity"
    sales = "quantities of" if design.spec.expenditure else "shares of"
    names = ("from", "to") if outside else (sales, f"{name} of")
    if by is None:
        return None, square("matrix", product_ids(table), rows.positions, names, outside)
    if not isinstance(by, str):
        raise ModelError(
            f"`by` names a column of the products, such as 'firm_ids', not a {type(by).__name__}."
        )
    codes, ids = id_codes(table, by)
    return rows.pad(np.eye(len(ids))[codes]), square("matrix", ids, np.arange(len(ids)), names, outside)


def own_elasticities(base: Baseline, name: str, absorbed: Any) -> Quantity:
    demand, notes = in_terms_of(base, name, absorbed)
    return base.quantity(Partial(_own), demand, {"own_elasticity": base.by_product("elasticity")}, notes)


def elasticities(base: Baseline, market: Any, name: str, absorbed: Any, by: str | None) -> Quantity:
    base = base.only(market)
    demand, notes = in_terms_of(base, name, absorbed)
    members, shown = between(base.design, base.table, base.layout.rows, "elasticity", name, by)
    function = matrix_function("elasticity", by)
    return base.quantity(function, demand, {"elasticity": shown}, notes, Blocks(rows=members))


def aggregate_elasticities(base: Baseline, name: str, factor: float, absorbed: Any) -> Quantity:
    if not isinstance(factor, numbers.Real) or not -1 < float(factor) < np.inf:
        raise ModelError(f"factor is a relative change above -1, such as 0.1, not {factor!r}.")
    demand, notes = in_terms_of(base, name, absorbed)
    shown = {"aggregate_elasticity": base.by_market("elasticity")}
    return base.quantity(Partial(_aggregate, np.float64(factor)), demand, shown, notes)


def diversion(base: Baseline, market: Any, removal: bool, by: str | None) -> Quantity:
    base = base.only(market)
    demand = base.demand(base.products())
    if not base.design.has_prices:
        # A fall in mean utility stands in for a rise in price.
        fall = Formula({"fall": parse("prices", "diversion")}).terms(
            base.table.assign(prices=1.0), ["prices"]
        )
        demand = base.demand(base.products()._replace(priced=fall), [], {"fall": -1.0})
    kind = "removal" if removal else "diversion"
    members, shown = between(base.design, base.table, base.layout.rows, kind, "prices", by)
    return base.quantity(matrix_function(kind, by), demand, {"diversion": shown}, (), Blocks(rows=members))
