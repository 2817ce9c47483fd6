"""Elasticities and diversion ratios, as quantities."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.arguments import unused
from admblp.analysis.baseline import Baseline, Demand
from admblp.analysis.characteristics import absorbed_terms, hidden_tastes
from admblp.analysis.quantities import Quantity
from admblp.design.checks import column, numeric
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import Formula
from admblp.design.sales import units_per_share
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.files.names import find_column
from admblp.model import substitution
from admblp.model.market import Market
from admblp.runtime.blocks import Blocks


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


def own_elasticities(base: Baseline, name: str, absorbed: Any) -> Quantity:
    demand, notes = in_terms_of(base, name, absorbed)
    return base.quantity(Partial(_own), demand, {"own_elasticity": base.by_product("elasticity")}, notes)


def elasticities(base: Baseline, market: Any, name: str, absorbed: Any) -> Quantity:
    base = base.only(market)
    demand, notes = in_terms_of(base, name, absorbed)
    sales = "quantities of" if base.design.spec.expenditure else "shares of"
    shown = {"elasticity": base.square("matrix", (sales, f"{name} of"))}
    return base.quantity(Partial(matrix, Partial(substitution.elasticities)), demand, shown, notes)


def aggregate_elasticities(base: Baseline, name: str, factor: float, absorbed: Any) -> Quantity:
    if not isinstance(factor, numbers.Real) or not -1 < float(factor) < np.inf:
        raise ModelError(f"factor is a relative change above -1, such as 0.1, not {factor!r}.")
    demand, notes = in_terms_of(base, name, absorbed)
    shown = {"aggregate_elasticity": base.by_market("elasticity")}
    return base.quantity(Partial(_aggregate, np.float64(factor)), demand, shown, notes)


def diversion(base: Baseline, market: Any, removal: bool) -> Quantity:
    base = base.only(market)
    demand = base.demand(base.products())
    if not base.design.has_prices:
        # A fall in mean utility stands in for a rise in price.
        fall = Formula({"fall": parse("prices", "diversion")}).terms(
            base.table.assign(prices=1.0), ["prices"]
        )
        demand = base.demand(base.products()._replace(priced=fall), [], {"fall": -1.0})
    function = Partial(substitution.removal_diversion if removal else substitution.diversion)
    shown = {"diversion": base.square("matrix", ("from", "to"), outside=True)}
    return base.quantity(Partial(matrix, function), demand, shown)
