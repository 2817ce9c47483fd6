"""Markets whose observed prices are no equilibrium to start from."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.scenario import Changes, Scenario
from admblp.analysis.welfare import money_checks
from admblp.model import conduct, welfare
from admblp.model.concavity import is_maximum
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.blocks import Blocks


def _unsound(market: Market, free: Blocks) -> Blocks:
    products = market.products
    costs = products.kept * products.prices - conduct.markups(market)
    peak = is_maximum(market, products.prices, costs, free.rows, products.kept)
    upward = money_checks(market, welfare.money(market))["upward"] > 0
    return Blocks(markets={"unsound": upward & ~peak})


def unsound(base: Baseline, scenario: Scenario, changes: Changes) -> Any:
    """(markets,) where agents like high prices, and the observed ones that may move are at no peak of profit.

    A search from there is slow, and any prices that it finds differ from the observed ones with no change.
    """
    design, layout = base.design, scenario.layout
    free = layout.rows.unpad(scenario.experiment.pricing.free)[: len(design.table)]
    varies = design.heterogeneity.every_term.using(design.table, design.price_columns)
    if varies and free.any() and scenario.margins is not None and changes.costs is None:
        demand = base.demand(
            base.products(base.ownership(changes.observed_ownership, changes.observed_conduct))
        )
        if demand.economy.products.linear and demand.economy.products.rules is None:
            delta, extra = base.delta.at(base.values)["delta"], Blocks(rows=base.layout.rows.pad(free))
            with uncompiled(), np.errstate(all="ignore"):
                found = demand.map(Partial(_unsound), base.values, delta, extra, passes=8)["unsound"]
            return layout.markets.pad(base.layout.markets.unpad(found))
    return np.zeros(layout.plan.markets, bool)
