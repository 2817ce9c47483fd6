"""A counterfactual as a quantity: its equilibria, checked, and added up by firm, market and group."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.equilibria import TOLERANCE, Pricing, second_order, solve
from admblp.analysis.counterfactuals.scenario import Changes, Scenario, read_scenario
from admblp.analysis.pricing import firms_in_markets
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.analysis.welfare import review_money
from admblp.design.checks import id_codes, numeric, places
from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.runtime.trees import Floats

# The second-order check takes a derivative for each product, which is too slow in larger markets.
MOST_PRODUCTS_CHECKED = 500

# Every table's columns, in order. Those that need costs or firms are left out where there are none.
COLUMNS = {
    "products": "price_before price price_change share_before share cost_before cost profit_before profit",
    "firms": "price_before price price_change share_before share profit_before profit",
    "markets": "surplus_before surplus surplus_change share_before share profit_before profit tax_revenue "
    "hhi_before hhi",
    "groups": "surplus_before surplus surplus_change",
    "effects": "mean_price_change weighted_price_change share_change surplus_change profit_change "
    "tax_revenue hhi_change",
}


@dataclass(eq=False)
class Simulation(Quantity):
    """A counterfactual. What it shows is named (table, column)."""

    ids: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the products
    failed: list[Any] = field(default_factory=list)
    gap: float = 0.0
    held: bool = False  # no price is left to the firms


class Ledger(NamedTuple):
    """How products add up. Arrays are (rows,) unless stated, and padding has no shares."""

    prices: Array  # before
    shares: Array  # before
    source: Array
    pricing: Pricing
    markets: Array
    sizes: Array  # (markets,) summing to one; zero for padding and where no equilibrium was found
    firms: Array
    slots: Array  # (firms,)
    sellers: tuple[Array, Array] | None  # codes of firms in markets, before and after


def _tabulate(ledger: Ledger, _: Array, solved: Outputs, margins: Outputs | None = None) -> Outputs:
    observed, pricing, sizes = ledger.shares > 0, ledger.pricing, ledger.sizes
    weights = jnp.where(observed | pricing.present, sizes[ledger.markets], 0.0)
    staying = jnp.where(observed & pricing.present, weights, 0.0)

    def by_market(values: Array) -> Array:
        return jax.ops.segment_sum(
            jnp.where(observed | pricing.present, values, 0.0), ledger.markets, len(sizes)
        )

    def by_firm(values: Array, weights: Array) -> Array:
        return jax.ops.segment_sum(
            jnp.where(weights > 0, values * weights, 0.0), ledger.firms, len(ledger.slots)
        )

    def overall(values: Array) -> Array:
        return jnp.sum(jnp.where(sizes > 0, values * sizes, 0.0))

    price, share = solved["price"], solved["share"]
    rows = {
        "price_before": jnp.where(observed, ledger.prices, jnp.nan),
        "price": jnp.where(pricing.present, price, jnp.nan),
        "share_before": ledger.shares,
        "share": share,
    }
    rows["price_change"] = rows["price"] / rows["price_before"] - 1
    if margins is not None:
        costs, margin = (
            margins["cost"][ledger.source],
            pricing.kept * price - pricing.unit_tax - solved["cost"],
        )
        rows["cost_before"] = jnp.where(observed, costs, jnp.nan)
        rows["cost"] = jnp.where(pricing.present, solved["cost"], jnp.nan)
        rows["profit_before"] = jnp.where(observed, (ledger.prices - costs) * ledger.shares, 0.0)
        rows["profit"] = jnp.where(pricing.present, margin * share, 0.0)
    summed = [name for name in rows if name.startswith(("share", "profit"))]

    markets = {name: by_market(rows[name]) for name in summed}
    markets |= {name: solved[name] for name in ("surplus_before", "surplus")}
    markets["tax_revenue"] = by_market(((1 - pricing.kept) * price + pricing.unit_tax) * share)
    for when, codes in zip(("_before", ""), ledger.sellers or (), strict=False):
        sales = jnp.where(observed | pricing.present, rows[f"share{when}"], 0.0)
        squares = by_market(sales * jax.ops.segment_sum(sales, codes, len(codes))[codes])
        markets[f"hhi{when}"] = 1e4 * squares / markets[f"share{when}"] ** 2
    markets["surplus_change"] = markets["surplus"] - markets["surplus_before"]

    # Prices are averaged over the same products with the same weights, so that switching does not move them.
    basket = staying * ledger.shares
    firms = {name: by_firm(rows[name], weights) for name in summed}
    spent = {name: by_firm(rows[name], basket) for name in ("price_before", "price")}
    firms |= {name: value / by_firm(jnp.ones_like(price), basket) for name, value in spent.items()}
    firms["price_change"] = spent["price"] / spent["price_before"] - 1

    effects = {
        "mean_price_change": jnp.mean(rows["price_change"], where=staying > 0),
        "weighted_price_change": spent["price"].sum() / spent["price_before"].sum() - 1,
        "tax_revenue": overall(markets["tax_revenue"]),
    }
    for name in ("share", "surplus", "profit"):
        if name in markets:
            effects[f"{name}_change"] = overall(markets[name] - markets[f"{name}_before"])
    if "hhi" in markets:
        # A market that is left with no products has no concentration to average.
        selling = by_market(pricing.present.astype(float)) > 0
        change = jnp.where(selling, markets["hhi"] - markets["hhi_before"], 0.0)
        effects["hhi_change"] = overall(change) / overall(selling)
    tables = {
        "products": rows,
        "firms": firms,
        "markets": markets,
        "groups": _by_group(sizes, solved),
        "effects": effects,
    }
    return {f"{table} {name}": value for table, columns in tables.items() for name, value in columns.items()}


def _by_group(sizes: Array, solved: Outputs) -> Outputs:
    if "group" not in solved:
        return {}
    mass = jnp.where(sizes[:, None] > 0, sizes[:, None] * solved["mass"], 0.0)
    before, after = (
        jnp.sum(jnp.where(mass != 0, mass * solved[name], 0.0), axis=0) / mass.sum(axis=0)
        for name in ("group_before", "group")
    )
    return {"surplus_before": before, "surplus": after, "surplus_change": after - before}


def _market_sizes(design: Design) -> Floats:
    """(T,) the problem's market sizes, or ones."""
    name = design.spec.market_size
    if name is None and "market_size" in design.table:
        name = "market_size"
    if not isinstance(name, str):
        return np.ones(len(design.products.market_ids))
    return np.bincount(design.markets, numeric(design.table, name)) / np.bincount(design.markets)


def _ledger(design: Design, scenario: Scenario, solved: Any) -> tuple[Ledger, pd.Index]:
    """The ledger over the markets (T,) that were `solved`, and its firms."""
    layout, experiment, markets = scenario.layout, scenario.experiment, scenario.products.markets
    sizes, sellers = _market_sizes(design) * solved, None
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
        layout.markets.pad(sizes / sizes.sum() if solved.any() else np.full(len(sizes), 1 / len(sizes))),
        layout.rows.pad(firms),
        np.arange(len(ids)),
        sellers,
    )
    return Ledger(
        experiment.before.prices, experiment.before.shares, experiment.source, experiment.pricing, *arrays
    ), ids


def counterfactual(base: Baseline, changes: Changes) -> Simulation:
    """Solve at the estimates, which settles the markets that the totals cover."""
    design, scenario = base.design, read_scenario(base, changes)
    layout, table, market_ids = scenario.layout, scenario.products.table, design.products.market_ids
    costs = () if scenario.margins is None else (scenario.margins,)
    solved = Quantity(
        Partial(solve, scenario.experiment),
        (base.delta, *costs),
        review=lambda outputs: (
            review_money(design, layout, outputs, changes.drop_upward) + _review(scenario, outputs)
        ),
    )
    gaps = layout.markets.unpad(solved.at(base.values)["gap"])
    failed = ~(gaps <= TOLERANCE)
    notes = scenario.notes + _not_maxima(base, scenario, solved, failed)
    if failed.any():
        notes.insert(
            0,
            Caution(
                "no-equilibrium",
                f"No equilibrium was found in {failed.sum():,} of {len(failed):,} markets: "
                f"{listing(market_ids[failed], 10)}. Their results are missing, and totals leave them out. "
                "Raise max_iterations; if that does not help, agents who like higher prices, or costs that "
                "fall steeply with quantity, may rule one out.",
            ),
        )
    ledger, firms = _ledger(design, scenario, ~failed)
    ids = table[[name for name in ("market_ids", "product_ids") if name in table]]
    ids = ids if scenario.firms is None else ids.assign(firm=pd.Series(scenario.firms).infer_objects().array)
    found = Simulation(
        Partial(_tabulate, ledger),
        (solved, *costs),
        notes=notes,
        ids=ids,
        failed=market_ids[failed].tolist(),
        gap=float(gaps.max()),
        held=not np.asarray(scenario.experiment.pricing.free).any(),
    )
    axes = {
        "products": (layout.rows.positions, (table.index,)),
        "markets": (layout.markets.positions, (market_ids,)),
        "firms": (slice(None), (firms,)),
        "groups": (slice(None), (scenario.groups,)),
    }
    for title, columns in COLUMNS.items():
        for name in columns.split():
            if (output := f"{title} {name}") in found.at(base.values):
                found.shown[title, name] = Shown(output, *axes.get(title, (None, (pd.Index([name]),))))
    return found


def _review(scenario: Scenario, outputs: Outputs) -> list[Caution]:
    unpad, table = scenario.layout.rows.unpad, scenario.products.table
    present, notes = unpad(scenario.experiment.pricing.present), []
    if (bad := present & (unpad(outputs["price"]) < 0)).any():
        notes.append(
            Caution(
                "negative-prices",
                f"{bad.sum():,} prices are negative after the change, in {places(table, bad)}. Check their "
                "costs and subsidies.",
            )
        )
    before = scenario.experiment.before
    chosen = unpad(scenario.experiment.pricing.free) & (unpad(before.shares) > 0)
    if (far := chosen & (unpad(outputs["price"]) > 2 * np.abs(unpad(before.prices)))).any():
        notes.append(
            Caution(
                "prices-far-from-data",
                f"{far.sum():,} prices more than double, in {places(table, far)}. That is far from the "
                "data: a firm may have turned to a few agents who hardly mind price, at another peak of "
                "its profit. Check that it holds with more agents, or hold those prices with fixed_prices.",
            )
        )
    if scenario.margins is not None and scenario.margins.latest is not None:
        earlier = scenario.margins.latest[1]["cost"][unpad(scenario.experiment.source)]
        added = unpad(scenario.experiment.before.shares) == 0
        if (bad := present & (unpad(outputs["cost"]) < 0) & (added | (earlier >= 0))).any():
            notes.append(
                Caution(
                    "negative-costs",
                    f"The change makes {bad.sum():,} marginal costs negative, in {places(table, bad)}. They "
                    "are used as they are: check its size and units.",
                )
            )
    return notes


def _not_maxima(base: Baseline, scenario: Scenario, solved: Quantity, failed: Any) -> list[Caution]:
    if scenario.margins is None or not np.asarray(scenario.experiment.pricing.free).any():
        return []
    if np.bincount(scenario.products.markets).max() > MOST_PRODUCTS_CHECKED:
        return [
            Caution(
                "maximum-not-checked",
                f"Second-order conditions are not checked with more than {MOST_PRODUCTS_CHECKED} products "
                "in a market.",
            )
        ]
    check = Quantity(Partial(second_order, scenario.experiment), (*solved.inputs, solved))
    if not (bad := (scenario.layout.markets.unpad(check.at(base.values)["maximum"]) == 0) & ~failed).any():
        return []
    return [
        Caution(
            "not-a-maximum",
            f"In {bad.sum():,} of {len(bad):,} markets the prices meet the first-order conditions but do "
            f"not maximise some firm's profit: {listing(base.design.products.market_ids[bad], 10)}. Do not "
            "rely on them. The usual cause is agents who hardly mind higher prices; a lognormal taste for "
            "-price may help.",
        )
    ]
