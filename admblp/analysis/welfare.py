"""Consumer surplus, overall and by group of agents."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.analysis.units import Units, agent_axis, is_money
from admblp.design.checks import id_codes
from admblp.design.design import Design
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import evaluate
from admblp.design.layout import Layout
from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing
from admblp.files.names import find_column
from admblp.model import welfare
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks

MOST_GROUPS = 100


class Consumers(NamedTuple):
    """Whose surplus is added up. A single `shared` set of agents has its group codes here."""

    drop_upward: Array  # () bool
    groups: Array | None = None  # (C,) the codes 0 to C − 1
    shared: Array | None = None  # (I,)

    def surplus(
        self, market: Market, worth: Array, codes: Array | None, prices: Array | None = None
    ) -> Outputs:
        """The market's "surplus" (), and with groups its mean and their mass in each (C,)."""
        weights = market.agents.weights
        each = xp.where(self.drop_upward & (worth <= 0), 0.0, welfare.surplus(market, worth, prices))
        if self.groups is None:
            return {"surplus": each @ weights}
        own: Any = self.shared if codes is None else codes
        members = (own[:, None] == self.groups[None]).astype(float)
        # As fractions, so that importance weights leave the groups' means consistent with the total.
        mass = weights @ members / weights.sum()
        return {"surplus": each @ weights, "group": (each * weights) @ members / mass, "mass": mass}


def read_consumers(
    design: Design, layout: Layout, by: str | None, drop_upward: bool
) -> tuple[Consumers, Any, Any]:
    """The consumers, their padded group codes unless they are shared, and the groups' labels."""
    drop: Any = np.bool_(drop_upward)
    if by is None:
        return Consumers(drop), None, None
    table, rows = design.agent_table, design.population.rows
    if by == "type" and design.heterogeneity.odds:
        if table is not None and find_column(table.columns, by):
            raise ModelError(
                "by='type' could mean the agents' column or the discrete types. Rename the column."
            )
        table = pd.DataFrame({by: design.heterogeneity.types(design.population.traits)})
        rows = np.arange(len(table))
    if table is None or rows is None or not isinstance(by, str):
        raise ModelError(
            "`by` names a column of the agents, or an expression over them, in a model whose tastes vary. "
            "Pass `agents` to the problem, with `random` or `interactions`."
        )
    table = table.iloc[rows]
    if not find_column(table.columns, by):
        table = pd.DataFrame({by: evaluate(parse(by, "by"), table, "agents")})
    codes, ids = id_codes(table, by, "agents")
    if len(ids) > MOST_GROUPS:
        raise ModelError(f"'{by}' makes {len(ids):,} groups of agents. Band it, as in by='{by} > 0'.")
    arrays: Any = (np.arange(len(ids)), codes if layout.agents is None else None)
    return Consumers(drop, *arrays), None if layout.agents is None else layout.agents.pad(codes), ids


def money_checks(market: Market, money: welfare.Money) -> Outputs:
    """What `review_money` reads."""
    upward = (money.utility <= 0) & (market.agents.weights != 0)
    return {"upward": upward.sum(dtype=float), "uneven": money.uneven.astype(float)}


def review_money(design: Design, layout: Layout, outputs: Outputs, dropped: bool) -> list[Caution]:
    notes, upward, people = [], layout.markets.unpad(outputs["upward"]), design.population
    if upward.any():
        total = len(people.weights) * (len(upward) if people.markets is None else 1)
        effect = (
            "They are counted with no surplus."
            if dropped
            else "They enter the sum with the wrong sign; drop_upward=True leaves them out."
        )
        notes.append(
            Caution(
                "agents-like-higher-prices",
                f"{upward.sum():,.0f} of {total:,} agents like higher prices or ignore them, in markets "
                f"{listing(design.products.market_ids[upward > 0])}, so their surplus is undefined. "
                f"{effect} To rule them out, give -price a lognormal taste.",
            )
        )
    if layout.markets.unpad(outputs["uneven"]).any():
        notes.append(
            Caution(
                "approximate-surplus",
                "The marginal utility of price differs between products, prices or before and after, so "
                "consumer surplus is an approximation: it divides each agent's expected utility by their "
                "average marginal utility at the observed prices.",
            )
        )
    return notes


def _surplus(consumers: Consumers, market: Market, codes: Blocks) -> Blocks:
    money = welfare.money(market)
    return Blocks(
        markets=consumers.surplus(market, money.utility, codes.agents) | money_checks(market, money)
    )


def _in_units(consumers: Consumers, market: Market, given: Blocks) -> Blocks:
    return Blocks(markets=consumers.surplus(market, *given.agents))


def consumer_surplus(base: Baseline, by: str | None, drop_upward: bool, units: str | None) -> Quantity:
    design, layout = base.design, base.layout
    consumers, codes, groups = read_consumers(design, layout, by, drop_upward)
    shown = base.by_market("surplus")
    if groups is not None:
        shown = Shown("group", shown.where, (*shown.axes, groups))
    demand = base.demand(base.products())
    if not is_money(design, units):
        measure, axis = Units(base, units), agent_axis(design, layout)

        def surplus(values: Any, inverted: Outputs, worth: Outputs) -> Outputs:
            given = Blocks(agents=(axis.pad(worth["worth"], 1.0), codes))
            return demand.map(Partial(_in_units, consumers), values, inverted["delta"], given, passes=2)

        notes = measure.review(measure.worth.at(base.values), drop_upward)
        return Quantity(
            surplus, (base.delta, measure.worth), {"consumer_surplus": shown}, notes=notes, uses=demand.uses
        )
    found = base.quantity(
        Partial(_surplus, consumers), demand, {"consumer_surplus": shown}, (), Blocks(agents=codes)
    )
    return replace(found, review=lambda outputs: review_money(design, layout, outputs, drop_upward))
