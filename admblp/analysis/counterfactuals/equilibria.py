"""Every market's equilibrium after a change, as a function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admblp.analysis.baseline import Demand
from admblp.analysis.counterfactuals.shifts import Shift
from admblp.analysis.quantities import Outputs
from admblp.analysis.welfare import Consumers, money_checks
from admblp.model import conduct, welfare
from admblp.model.market import Market, Products, Terms
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import static

# The largest `conduct.price_gap`, relative to a market's highest starting price, that is an equilibrium.
TOLERANCE = 1e-10


class Pricing(NamedTuple):
    """The conditions under which prices are set; all (rows,)."""

    present: Array
    free: Array
    start: Array
    kept: Array
    unit_tax: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Costing:
    """Marginal costs after the change. Arrays are (rows,), but for `slots`."""

    seed: Array  # what stands in for an added product's observed cost
    shift: Shift | None  # of the cost equation
    anchor: Array  # what it takes to reach a stated cost
    scale: Terms | None  # the terms that depend on shares
    slots: Array  # their parameters
    follows: Array
    factor: Array
    change: Array
    log: bool = static()
    floor: float | None = static()

    def _moved(self, costs: Array, shift: Array) -> Array:
        return costs * jnp.exp(shift) if self.log else costs + shift

    def level(self, values: Array, observed: Array, source: Array, added: Array) -> Array:
        """(rows,) at the observed shares, given the costs (observed rows,) there."""
        costs = jnp.where(added, self.seed, observed[source])
        if self.shift is not None:
            floored = observed if self.floor is None else jnp.maximum(observed, self.floor)
            costs = self._moved(costs, self.shift(values, jnp.log(floored) if self.log else floored))
        return costs + self.anchor

    def by_row(self, level: Array) -> tuple:
        return level, self.scale, self.follows, self.factor, self.change

    def in_market(self, values: Array, market: Market, rows: tuple) -> Callable[[Array], Array]:
        """Costs (J,) as a function of prices (J,), from a market's part of `by_row`."""
        level, scale, follows, factor, change = rows

        def costs(prices: Array) -> Array:
            if scale is None:
                return level * factor + change
            moving = follows & market.mask
            terms = scale.at(jnp.where(moving, market.shares(prices), 1.0)) - scale.values
            return self._moved(level, jnp.where(moving, terms @ values[self.slots], 0.0)) * factor + change

        return costs


class _Setting(NamedTuple):
    """One market before and after the change."""

    before: Market
    after: Market
    pricing: Pricing
    costs: Callable[[Array], Array]
    groups: Array | None
    prices: Array | None

    def taxed(self, prices: Array) -> Array:
        return self.costs(prices) + self.pricing.unit_tax


class Experiment(NamedTuple):
    """Markets that hold every product that is there before or after, over their own padded rows."""

    demand: Demand  # products as they are after
    before: Products
    source: Array  # (rows,) each observed product's row among the design's padded ones
    utility: Shift
    costing: Costing | None  # None if every price is held and costs are not known
    pricing: Pricing
    consumers: Consumers
    groups: Array | None  # (agents,)
    max_iterations: int

    def map(
        self,
        function: Callable[[_Setting], Blocks],
        values: Array,
        inverted: Outputs,
        margins: Outputs | None,
        prices: Array | None = None,
    ) -> Outputs:
        added, costing = self.before.shares <= 0, self.costing
        delta = jnp.where(added, 0.0, inverted["delta"][self.source])
        costs: Any = None
        if costing is not None and margins is not None:
            costs = costing.by_row(costing.level(values, margins["cost"], self.source, added))

        def one(market: Market, extra: Blocks) -> Blocks:
            products, delta, pricing, costs, prices = extra.rows
            remaining = market.products._replace(shares=market.products.shares * pricing.present)
            before, after = (
                replace(market, products=products, delta=delta),
                replace(market, products=remaining),
            )
            marginal = jnp.zeros_like if costing is None else costing.in_market(values, after, costs)
            return function(_Setting(before, after, pricing, marginal, extra.agents, prices))

        extra = Blocks((self.before, delta, self.pricing, costs, prices), self.groups)
        return self.demand.map(one, values, delta + self.utility(values, inverted["delta"]), extra)


def solve(
    experiment: Experiment, values: Array, inverted: Outputs, margins: Outputs | None = None
) -> Outputs:
    """Prices, shares and costs (rows,), and surplus (markets,); NaN where no equilibrium is found."""

    def one(setting: _Setting) -> Blocks:
        before, after, pricing = setting[:3]
        prices, gap = pricing.start, jnp.array(0.0)
        if margins is not None:
            limit = experiment.max_iterations
            found = conduct.equilibrium(
                after, setting.taxed, prices, pricing.free, limit, kept=pricing.kept, forward=True
            )
            gaps = conduct.Conditions(after, setting.taxed, pricing.kept).gap(found.value)
            relative = jnp.abs(gaps) / jnp.max(jnp.abs(prices) * after.mask)
            # NaN is made explicit because a maximum may skip it.
            gap = jnp.max(jnp.where(pricing.free, jnp.where(jnp.isnan(relative), jnp.inf, relative), 0.0))
            prices = found.value * jnp.where(gap <= TOLERANCE, 1.0, jnp.nan)
        money, consumers = welfare.money(before), experiment.consumers
        earlier = consumers.surplus(before, money.utility, setting.groups)
        markets = {f"{name}_before": value for name, value in earlier.items()} | money_checks(before, money)
        markets["uneven"] = (money.uneven | welfare.departs(after, money.utility)).astype(float)
        markets |= consumers.surplus(after, money.utility, setting.groups, prices) | {"gap": gap}
        return Blocks(
            {"price": prices, "share": after.shares(prices), "cost": setting.costs(prices)}, None, markets
        )

    return experiment.map(one, values, inverted, margins)


def second_order(
    experiment: Experiment, values: Array, inverted: Outputs, margins: Outputs, solved: Outputs
) -> Outputs:
    """Whether each market's prices (markets,) are a local maximum for every firm."""

    def one(setting: _Setting) -> Blocks:
        assert setting.prices is not None
        pricing = setting.pricing
        found = conduct.is_maximum(setting.after, setting.prices, setting.taxed, pricing.free, pricing.kept)
        return Blocks(markets={"maximum": found.astype(float)})

    return experiment.map(one, values, inverted, margins, solved["price"])
