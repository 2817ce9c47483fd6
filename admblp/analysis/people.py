"""The agents one by one: who they are, their tastes, and what they choose."""

from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Quantity, Shown
from admblp.analysis.units import Units, agent_axis
from admblp.design.design import Design
from admblp.design.pairs.wide import MARK
from admblp.display.cautions import warn
from admblp.model import welfare
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import Codes


def in_every_market(design: Design) -> tuple[Codes, Codes]:
    """Every agent of every market (n,), market by market: its place in the population, and its market."""
    people, count = design.population, len(design.products.market_ids)
    members = np.arange(len(people.weights))
    if people.markets is None:
        return np.tile(members, count), np.repeat(np.arange(count), len(members))
    return members, people.markets


def _shown(design: Design) -> tuple[Codes, pd.Index]:
    """The order (n,) in which those agents are shown, and their index: the user's if they are its rows."""
    (members, markets), people = in_every_market(design), design.population
    if people.rows is None or design.agent_table is None:
        return np.arange(len(members)), pd.RangeIndex(len(members))
    rows = people.rows[members]
    if np.bincount(rows).max() == 1 and design.agent_table.index.is_unique:
        return np.argsort(rows), design.agent_table.index[np.sort(rows)]
    return np.lexsort((rows, markets)), pd.RangeIndex(len(members))


def describe(design: Design, members: Codes, markets: Codes) -> pd.DataFrame:
    """A table of agents (n,) with their markets, the user's columns, their weights and their nodes."""
    people, table = design.population, pd.DataFrame(index=range(len(members)))
    if people.rows is not None and design.agent_table is not None:
        table = design.agent_table.iloc[people.rows[members]].reset_index(drop=True)
    nodes = {f"nodes{k}": people.traits[members, k] for k in range(design.heterogeneity.dimensions)}
    table = table.assign(
        market_ids=design.products.market_ids[markets].array, weights=people.weights[members], **nodes
    )
    return table[list(dict.fromkeys(["market_ids", *table.columns]))]


def _each(market: Market, worth: Blocks) -> Blocks:
    found = {"tastes": market.tastes.T, "inside": market.choice().inside.sum(axis=0)}
    return Blocks(
        agents=found | {"surplus": welfare.surplus(market, worth.agents), "weights": market.agents.weights}
    )


def agents(base: Baseline, market: Any, units: str | None) -> pd.DataFrame:
    """See `Fit.agents`."""
    design, demand, measure = base.design, base.demand(base.products()), Units(base, units)
    axis, worth = agent_axis(design, base.layout), measure.worth.at(base.values)
    with uncompiled():
        given = Blocks(agents=axis.pad(worth["worth"], 1.0))
        found = demand.economy.map(
            Partial(_each), demand.params(base.values), base.delta.at(base.values)["delta"], given
        ).agents
    warn([*base.cautions, *measure.review(worth, None)])

    (members, markets), (order, index) = in_every_market(design), _shown(design)
    if market is not None:
        own = markets[order] == design.market_code(market)
        order, index = order[own], index[own]
    found = {name: axis.unpad(values)[order] for name, values in found.items()}
    means = dict(zip(base.labels, base.values, strict=True))
    tastes: dict[str, Any] = {
        f"taste[{term}]": found["tastes"][:, k] + means.get(f"beta[{term}]", 0.0)
        for k, term in enumerate(design.heterogeneity.terms.names)
    }
    table = describe(design, members[order], markets[order])
    if design.heterogeneity.odds:
        tastes = {"type": design.heterogeneity.types(design.population.traits[members[order]])} | tastes
    table = table[[name for name in table if MARK not in name]].set_axis(index)
    return table.assign(weights=found["weights"], **tastes, inside=found["inside"], surplus=found["surplus"])


def _probabilities(market: Market, _: Blocks) -> Blocks:
    choice = market.choice()
    return Blocks(markets={"matrix": xp.column_stack([choice.inside.T, choice.outside])})


def probabilities(base: Baseline, market: Any) -> Quantity:
    base = base.only(market)
    markets, (order, index) = in_every_market(base.design)[1], _shown(base.design)
    own, square = markets[order] == base.market, base.square("matrix", ("", "product"), outside=True)
    seats = order[own] - order[own].min()
    shown = Shown("matrix", (0, seats[:, None], square.where[2]), (index[own], square.axes[1]))
    return base.quantity(Partial(_probabilities), base.demand(base.products()), {"probability": shown})
