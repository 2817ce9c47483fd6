"""Substitution and margins at a counterfactual's new prices, which move with the parameters too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline, Demand
from admblp.analysis.counterfactuals.counterfactual import Simulation, counterfactual
from admblp.analysis.counterfactuals.experiment import Setting
from admblp.analysis.counterfactuals.scenario import Changes
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.analysis.substitution import between, matrix_function
from admblp.design.layout import Axis
from admblp.errors import DataError, ModelError
from admblp.model import substitution
from admblp.model.market import Market
from admblp.model.substitution import settled
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks, Plan


class After:
    """The new equilibrium, with those methods of a fit that describe substitution and pricing.

    Uncertainty allows for the new prices' own. Removed products are missing, or left out of a matrix.

    Attributes:
        ask: Answers `(build, *arguments, se)` as the fit or the draws do that the outcome came from.
        changes: The arguments of the counterfactual.
    """

    def __init__(self, ask: Callable[..., Any], changes: Changes) -> None:
        self.ask, self.changes = ask, changes

    def __repr__(self) -> str:
        return "The markets after the change: ask for elasticities, diversion, markups, costs or profits"

    def own_elasticities(self, *, se: bool = False) -> Any:
        """Each product's elasticity to its own price."""
        return self.ask(_elasticities, self.changes, "own_elasticity", se=se)

    def aggregate_elasticities(self, *, se: bool = False) -> Any:
        """The elasticity of each market's inside sales to a proportional rise in all prices."""
        return self.ask(_elasticities, self.changes, "aggregate_elasticity", se=se)

    def elasticities(self, market: Any, *, by: str | None = None, se: bool = False) -> Any:
        """One market's price elasticities. `by="firm_ids"` means the new firms."""
        return self.ask(_matrix, self.changes, market, "elasticity", by, se=se)

    def diversion(
        self, market: Any, *, removal: bool = False, by: str | None = None, se: bool = False
    ) -> Any:
        """One market's diversion ratios. `by="firm_ids"` means the new firms."""
        return self.ask(_matrix, self.changes, market, "removal" if removal else "diversion", by, se=se)

    def markups(self, *, relative: bool = False, se: bool = False) -> Any:
        """Price net of taxes, less marginal cost; if `relative`, over that price.

        Under vertical conduct it is the whole chain's. The outcome's `products` has each stage's.
        """
        return self.ask(_column, self.changes, "lerner" if relative else "markup", se=se)

    def costs(self, *, se: bool = False) -> Any:
        """Marginal costs, without taxes."""
        return self.ask(_column, self.changes, "cost", se=se)

    def profits(self, *, se: bool = False) -> Any:
        """Each product's profit, after taxes."""
        return self.ask(_column, self.changes, "profit", se=se)


def _simulated(base: Baseline, changes: Changes) -> Simulation:
    base.require_prices("Elasticities, diversion and markups after a change")
    return counterfactual(base, changes)


def _column(base: Baseline, changes: Changes, name: str) -> Quantity:
    found = _simulated(base, changes)
    if ("products", "cost") not in found.shown:
        raise ModelError(
            "Costs and markups are not known here: they need firm_ids, and added products' costs."
        )
    shown = replace(found.shown["products", "cost"], output=f"products {name}")
    return Quantity(lambda _, outputs: outputs, (found,), {name: shown})


def _state(setting: Setting, prices: Array) -> Blocks:
    market, unsolved = settled(setting.after, prices), 0 * prices.sum()
    own = xp.where(market.mask, substitution.own_elasticities(market), xp.nan)
    whole = substitution.aggregate_elasticity(market, xp.array(0.0)) + unsolved
    rows = {"own_elasticity": own, "delta": setting.after.delta}
    return Blocks(rows, None, {"aggregate_elasticity": whole})


def _states(base: Baseline, found: Simulation) -> Quantity:
    experiment = found.scenario.experiment

    def states(values: Any, solved: Outputs, inverted: Outputs) -> Outputs:
        over = experiment.at(values, inverted, None)
        return solved | over(Partial(_state), solved["price"], solved["present"].real <= 0, passes=4)

    return Quantity(states, (found.inputs[0], base.delta), notes=found.notes, uses=experiment.uses)


def _elasticities(base: Baseline, changes: Changes, name: str) -> Quantity:
    found = _simulated(base, changes)
    like = found.shown["products" if name == "own_elasticity" else "markets", "share"]
    return replace(_states(base, found), shown={name: replace(like, output=name)})


def _alone(demand: Demand, position: int) -> tuple[Demand, slice]:
    """Demand in the market at this padded position, and its padded rows."""
    economy, row, agent = demand.economy, 0, 0
    for size in economy.plan.classes:
        passed = min(position, size.markets)
        row, agent, position = row + passed * size.products, agent + passed * size.agents, position - passed
        if passed < size.markets:
            break
    rows, agents = slice(row, row + size.products), slice(agent, agent + size.agents)
    economy = replace(
        economy,
        products=jax.tree.map(lambda leaf: np.asarray(leaf)[rows], economy.products),
        agents=jax.tree.map(
            lambda leaf: np.asarray(leaf)[slice(None) if economy.shared else agents], economy.agents
        ),
        plan=Plan((size._replace(markets=1, chunk=1),), economy.plan.local_devices[:1]),
    )
    return replace(demand, economy=economy), rows


def _at_prices(function: Callable, market: Market, given: Blocks) -> Blocks:
    prices, present, members = given.rows
    market = replace(market, products=market.products._replace(shares=market.products.shares * present))
    found = function(settled(market, prices), Blocks(rows=members)).markets["matrix"]
    # Where no equilibrium was found, so is nothing else.
    return Blocks(markets={"matrix": found + 0 * prices.sum()})


def _matrix(base: Baseline, changes: Changes, market: Any, kind: str, by: str | None) -> Quantity:
    design, found = base.design, _simulated(base, changes)
    scenario, states, code = found.scenario, _states(base, found), design.market_code(market)
    if not scenario.chosen[code]:
        raise DataError(f"The counterfactual leaves market {market!r} out. Add it to `markets`.")
    demand, rows = _alone(scenario.experiment.demand, int(scenario.layout.markets.positions[code]))
    present = scenario.layout.rows.unpad(states.at(base.values)["present"]) > 0
    if not (own := present & (scenario.products.markets == code)).any():
        raise DataError(f"No product is left in market {market!r}. Ask about another.")
    table = scenario.table
    if scenario.new_firms is not None:
        names = design.spellings("firm_ids") if "firm_ids" in design.table else ["firm_ids"]
        table = table.assign(**dict.fromkeys(names, pd.Series(scenario.new_firms).infer_objects().array))
    axis = Axis(scenario.layout.rows.positions[own] - rows.start, rows.stop - rows.start)
    members, shown = between(design, table[own], axis, kind, "prices", by)
    function = Partial(_at_prices, matrix_function(kind, by))

    def matrix(values: Any, state: Outputs) -> Outputs:
        given = Blocks(rows=(state["price"][rows], state["present"].real[rows], members))
        return demand.map(function, values, state["delta"][rows], given, passes=4)

    named: dict[Any, Shown] = {"elasticity" if kind == "elasticity" else "diversion": shown}
    return Quantity(matrix, (states,), named, uses=demand.uses)
