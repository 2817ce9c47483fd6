"""A counterfactual's products added up by firm, market and group."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from admblp.analysis.counterfactuals.experiment import Pricing
from admblp.analysis.counterfactuals.scenario import Scenario
from admblp.analysis.pricing import firms_in_markets
from admblp.analysis.quantities import Outputs
from admblp.design.checks import id_codes, numeric
from admblp.design.design import Design
from admblp.model.market import Products
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import Floats


class Ledger(NamedTuple):
    """How products add up. Arrays are (rows,) unless stated, and padding has no shares."""

    before: Products
    source: Array
    pricing: Pricing
    markets: Array
    sizes: Array  # (markets,) summing to one; zero for padding and where no equilibrium was found
    firms: Array
    slots: Array  # (firms,)
    sellers: tuple[Array, Array] | None  # codes of firms in markets, before and after


def tabulate(ledger: Ledger, _: Array, solved: Outputs, margins: Outputs | None = None) -> Outputs:
    """Every table's columns, as "table column"."""
    observed, sizes = ledger.before.shares > 0, ledger.sizes
    earlier = ledger.before
    # A product that is priced out has left, as if it were removed.
    pricing = ledger.pricing._replace(present=solved["present"].real > 0)
    weights = xp.where(observed | pricing.present, sizes[ledger.markets], 0.0)
    staying = xp.where(observed & pricing.present, weights, 0.0)

    def by_market(values: Array) -> Array:
        return xp.segment_sum(xp.where(observed | pricing.present, values, 0.0), ledger.markets, len(sizes))

    def by_firm(values: Array, weights: Array) -> Array:
        return xp.segment_sum(xp.where(weights > 0, values * weights, 0.0), ledger.firms, len(ledger.slots))

    def overall(values: Array) -> Array:
        return xp.sum(xp.where(sizes > 0, values * sizes, 0.0))

    price, share = solved["price"], solved["share"]
    sold = solved.get("quantity", share)
    rows = {
        "price_before": xp.where(observed, earlier.prices, xp.nan),
        "price": xp.where(pricing.present, price, xp.nan),
        "share_before": earlier.shares,
        "share": share,
        "sold_before": earlier.quantities,
        "sold": sold,
    }
    rows["price_change"] = rows["price"] / rows["price_before"] - 1
    if earlier.expenditure:
        rows |= {"quantity_before": earlier.quantities, "quantity": sold}
    if margins is not None:
        costs, margin = (
            margins["cost"][ledger.source],
            pricing.kept * price - pricing.unit_tax - solved["cost"],
        )
        rows["cost_before"] = xp.where(observed, costs, xp.nan)
        rows["cost"] = xp.where(pricing.present, solved["cost"], xp.nan)
        rows["markup"] = xp.where(pricing.present, margin, xp.nan)
        rows["lerner"] = rows["markup"] / (pricing.kept * price - pricing.unit_tax)
        rows["profit_before"] = xp.where(observed, (earlier.net_prices - costs) * earlier.quantities, 0.0)
        rows["profit"] = xp.where(pricing.present, margin * sold, 0.0)
        if "markup_wholesale" in margins:
            wholesale, total = margins["markup_wholesale"][ledger.source], earlier.net_prices - costs
            rows |= _stages(wholesale, total, earlier.quantities, observed, "_before")
        # A price that is imposed says nothing of how its margin is shared.
        if "wholesale" in solved and (pricing.free | ~pricing.present | (weights == 0)).all():
            rows |= _stages(solved["wholesale"], margin, sold, pricing.present, "")
    summed = [name for name in rows if name.startswith(("share", "quantity", "profit"))]

    markets = {name: by_market(rows[name]) for name in summed}
    markets |= {name: solved[name] for name in ("surplus_before", "surplus")}
    markets["tax_revenue"] = by_market(((1 - pricing.kept) * price + pricing.unit_tax) * sold)
    if earlier.taxes is not None:
        markets["tax_revenue_before"] = by_market((earlier.prices - earlier.net_prices) * earlier.quantities)
    for when, codes in zip(("_before", ""), ledger.sellers or (), strict=False):
        sales = xp.where(observed | pricing.present, rows[f"share{when}"], 0.0)
        squares = by_market(sales * xp.segment_sum(sales, codes, len(codes))[codes])
        markets[f"hhi{when}"] = 1e4 * squares / markets[f"share{when}"] ** 2
    markets["surplus_change"] = markets["surplus"] - markets["surplus_before"]

    # Prices are averaged over the same products with the same weights, so that switching does not move them.
    basket = staying * earlier.quantities
    firms = {name: by_firm(rows[name], weights) for name in summed}
    spent = {name: by_firm(rows[name], basket) for name in ("price_before", "price")}
    firms |= {name: value / by_firm(xp.ones_like(price), basket) for name, value in spent.items()}
    firms["price_change"] = spent["price"] / spent["price_before"] - 1

    effects = {
        "mean_price_change": xp.sum(xp.where(staying > 0, rows["price_change"], 0.0)) / xp.sum(staying > 0),
        "weighted_price_change": spent["price"].sum() / spent["price_before"].sum() - 1,
        "tax_revenue": overall(markets["tax_revenue"]),
    }
    for name in (
        "share",
        "quantity",
        "surplus",
        "profit",
        "profit_wholesale",
        "profit_retail",
        "tax_revenue",
    ):
        if name in markets and f"{name}_before" in markets:
            effects[f"{name}_change"] = overall(markets[name] - markets[f"{name}_before"])
    if "hhi" in markets:
        # A market that is left with no products has no concentration to average.
        selling = by_market(pricing.present.astype(float)) > 0
        change = xp.where(selling, markets["hhi"] - markets["hhi_before"], 0.0)
        effects["hhi_change"] = overall(change) / overall(selling)
    tables = {
        "products": rows,
        "firms": firms,
        "markets": markets,
        "groups": _by_group(sizes, solved),
        "effects": effects,
    }
    return {f"{table} {name}": value for table, columns in tables.items() for name, value in columns.items()}


def _stages(wholesale: Array, total: Array, sold: Any, there: Array, when: str) -> Outputs:
    """The manufacturer's and the retailer's margins and profits."""
    columns = {}
    for stage, own in (("wholesale", wholesale), ("retail", total - wholesale)):
        columns[f"margin_{stage}{when}"] = xp.where(there, own, xp.nan)
        columns[f"profit_{stage}{when}"] = xp.where(there, own * sold, 0.0)
    return columns


def _by_group(sizes: Array, solved: Outputs) -> Outputs:
    if "group" not in solved:
        return {}
    mass = xp.where(sizes[:, None] > 0, sizes[:, None] * solved["mass"], 0.0)
    before, after = (
        xp.sum(xp.where(mass != 0, mass * solved[name], 0.0), axis=0) / mass.sum(axis=0)
        for name in ("group_before", "group")
    )
    return {"surplus_before": before, "surplus": after, "surplus_change": after - before}


def market_sizes(design: Design) -> Floats:
    """(T,) the problem's market sizes, or ones."""
    name = design.spec.market_size
    if name is None and "market_size" in design.table:
        name = "market_size"
    if not isinstance(name, str):
        return np.ones(len(design.products.market_ids))
    return np.bincount(design.markets, numeric(design.table, name)) / np.bincount(design.markets)


def read_ledger(design: Design, scenario: Scenario, solved: Any) -> tuple[Ledger, pd.Index]:
    """The ledger over the markets (T,) that were `solved`, and its firms."""
    layout, experiment, markets = scenario.layout, scenario.experiment, scenario.products.markets
    sizes, sellers = market_sizes(design) * solved, None
    named = scenario.firms if scenario.firms is not None else scenario.new_firms
    firms, ids = id_codes(
        pd.DataFrame({"firm": np.full(len(markets), "all") if named is None else named}), "firm"
    )
    if scenario.firms is not None and scenario.new_firms is not None:
        sellers = tuple(
            layout.rows.pad(firms_in_markets(markets, own)) for own in (scenario.firms, scenario.new_firms)
        )
    arrays: Any = (
        layout.rows.pad(layout.markets.positions[markets]),
        layout.markets.pad(sizes / sizes.sum() if solved.any() else scenario.chosen / scenario.chosen.sum()),
        layout.rows.pad(firms),
        np.arange(len(ids)),
        sellers,
    )
    return Ledger(experiment.before, experiment.source, experiment.pricing, *arrays), ids
