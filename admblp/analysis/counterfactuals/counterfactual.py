"""A counterfactual as a quantity: its equilibria, checked, added up and labelled."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.behaviour import in_words
from admblp.analysis.counterfactuals.equilibria import Status, find, maxima, outcomes
from admblp.analysis.counterfactuals.footing import unsound
from admblp.analysis.counterfactuals.ledger import read_ledger, tabulate
from admblp.analysis.counterfactuals.review import failures, review, saddles
from admblp.analysis.counterfactuals.scenario import Changes, Scenario, read_scenario
from admblp.analysis.counterfactuals.valuation import in_units
from admblp.analysis.quantities import Quantity, Shown
from admblp.analysis.units import Units, is_money
from admblp.analysis.welfare import review_money
from admblp.display.cautions import Caution
from admblp.runtime.arrays.namespace import uncompiled

# Without its closed form, the second-order check takes a derivative for each product: too slow beyond this.
MOST_PRODUCTS_CHECKED = 500

# Every table's columns, in order. Those that need costs, firms, taxes or a budget
# are left out where there are none.
COLUMNS = {
    "products": "price_before price price_change share_before share quantity_before quantity cost_before "
    "cost profit_before profit",
    "firms": "price_before price price_change share_before share quantity_before quantity profit_before "
    "profit",
    "markets": "surplus_before surplus surplus_change share_before share quantity_before quantity "
    "profit_before profit tax_revenue_before tax_revenue hhi_before hhi",
    "groups": "surplus_before surplus surplus_change",
    "effects": "mean_price_change weighted_price_change share_change quantity_change surplus_change "
    "profit_change tax_revenue tax_revenue_change hhi_change",
}
# Vertical conduct adds these.
_PROFITS = " profit_wholesale_before profit_wholesale profit_retail_before profit_retail"
STAGES = dict.fromkeys(("firms", "markets"), _PROFITS) | {
    "products": _PROFITS.replace("profit", "margin") + _PROFITS,
    "effects": " profit_wholesale_change profit_retail_change",
}


@dataclass(eq=False)
class Simulation(Quantity):
    """A counterfactual. What it shows is named (table, column)."""

    base: Baseline = field(kw_only=True)
    scenario: Scenario = field(kw_only=True)
    ids: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the products
    failed: list[Any] = field(default_factory=list)
    gap: float = 0.0
    held: bool = False  # no price is left to the firms
    conduct: str | None = None  # in words, unless it is the usual one
    units: str | None = None  # of surplus, if they are not money


def counterfactual(base: Baseline, changes: Changes) -> Simulation:
    """Solve at the estimates, which settles the markets that the totals cover."""
    design, scenario = base.design, read_scenario(base, changes)
    layout, table, market_ids = scenario.layout, scenario.products.table, design.products.market_ids
    experiment, costs = scenario.experiment, () if scenario.margins is None else (scenario.margins,)
    seek = partial(find, experiment, unsound(base, scenario, changes))
    search = Quantity(seek, (base.delta, *costs), uses=experiment.uses, guess=True)
    (status, doubts), money = _status(base, scenario, search), is_money(design, changes.units)
    solved = Quantity(
        partial(outcomes, experiment, status == Status.NO_MAXIMUM),
        (search, base.delta, *costs),
        review=lambda outputs: (
            review_money(design, layout, outputs, changes.drop_upward) * money + review(scenario, outputs)
        ),
        uses=experiment.uses,
    )
    status, gaps, upward = map(
        layout.markets.unpad, (status, search.at(base.values)["gap"], solved.at(base.values)["upward"])
    )
    chosen, rows = scenario.chosen, scenario.chosen[scenario.products.markets]
    failed = chosen & (status != Status.SOLVED)
    notes = failures(design, chosen, status, upward > 0) + scenario.notes + doubts
    if not money:
        solved = in_units(base, scenario, solved, units := Units(base, changes.units), changes.drop_upward)
    ledger, firms = read_ledger(design, scenario, chosen & ~failed)
    ids = table[[name for name in ("market_ids", "product_ids") if name in table]]
    ids = ids if scenario.firms is None else ids.assign(firm=pd.Series(scenario.firms).infer_objects().array)
    found = Simulation(
        partial(tabulate, ledger),
        (solved, *costs),
        notes=notes,
        base=base,
        scenario=scenario,
        ids=ids[rows],
        failed=market_ids[failed].tolist(),
        gap=float(gaps[chosen].max()),
        held=not np.asarray(scenario.experiment.pricing.free).any(),
        conduct=in_words(design, vars(changes)),
        units=None if money else units.name,
    )
    selling = np.unique(layout.rows.unpad(ledger.firms)[rows])
    axes = {
        "products": (layout.rows.positions[rows], (table.index[rows],)),
        "markets": (layout.markets.positions[chosen], (market_ids[chosen],)),
        "firms": (selling, (firms[selling],)),
        "groups": (slice(None), (scenario.groups,)),
    }
    for title, columns in COLUMNS.items():
        for name in (columns + STAGES.get(title, "")).split():
            priceless = not design.has_prices and ("price" in name or name == "tax_revenue")
            if (output := f"{title} {name}") in found.at(base.values) and not priceless:
                found.shown[title, name] = Shown(output, *axes.get(title, (None, (pd.Index([name]),))))
    return found


def _status(base: Baseline, scenario: Scenario, search: Quantity) -> tuple[Any, list[Caution]]:
    """Each market's `Status` (markets,) at the estimates, with its second-order conditions checked."""
    found, experiment = search.at(base.values), scenario.experiment
    if scenario.margins is None or not experiment.pricing.free.any() or _concave_by_theory(base, scenario):
        return found["status"], []
    if not experiment.plain and np.bincount(scenario.products.markets).max() > MOST_PRODUCTS_CHECKED:
        text = f"Second-order conditions are not checked in markets of over {MOST_PRODUCTS_CHECKED} products."
        return found["status"], [Caution("maximum-not-checked", text)]
    with uncompiled():
        shape = maxima(experiment, base.values, *(part.at(base.values) for part in search.inputs), found)  # type: ignore[call-arg]
    # Where agents like high prices such a point is an artefact. Elsewhere observed prices may be one too.
    absurd = ~shape["maximum"] & (shape["upward"] > 0)
    notes = saddles(base.design, scenario.layout.markets.unpad(~shape["maximum"] & ~absurd) & scenario.chosen)
    return np.where(absurd, Status.NO_MAXIMUM, found["status"]), notes


def _concave_by_theory(base: Baseline, scenario: Scenario) -> bool:
    """With no tastes, utility linear in price and constant costs, profit is concave in quantities."""
    design, experiment = base.design, scenario.experiment
    products, pricing = experiment.demand.economy.products, experiment.pricing
    if design.rho_levels:
        return False
    if design.heterogeneity.varies or not experiment.plain or products.stakes is not None:
        return False
    with uncompiled():
        params = experiment.demand.params(base.values)
        slopes = (products.priced.slope(products.prices) @ params.alpha)[pricing.present]
    asked = scenario.layout.rows.pad(scenario.chosen[scenario.products.markets])
    plain = (pricing.free == pricing.present)[asked].all()
    # Price must weigh the same for the firm and for the buyer in every product, if there are nests.
    even = design.nests is None or (np.ptp(slopes) == 0 and np.ptp(pricing.kept) == 0)
    return bool(plain and even and (slopes < 0).all() and (params.rho >= 0).all())
