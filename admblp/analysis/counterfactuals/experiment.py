"""Markets before and after a change, as arrays that depend on the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Demand
from admblp.analysis.counterfactuals.changes.shifts import Shift
from admblp.analysis.quantities import Outputs
from admblp.analysis.welfare import Consumers
from admblp.model.market import Market, Products, Terms
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import static


class Pricing(NamedTuple):
    """The conditions under which prices are set; all (rows,)."""

    present: Array
    free: Array
    start: Array
    kept: Array
    unit_tax: Array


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
    log: bool
    limits: tuple[float, float]  # of costs in their equation

    @property
    def uses(self) -> Any:
        return [*self.slots, *(() if self.shift is None else self.shift.uses)]

    def at(self, values: Any, observed: Any, source: Any, added: Any) -> "_Costs":
        """Given the costs (observed rows,) before the change."""
        costs = xp.where(added, self.seed, observed[source])
        if self.shift is not None:
            low, high = self.limits
            held = xp.minimum(xp.maximum(observed, low), high)
            costs = _moved(self.log, costs, self.shift(values, xp.log(held) if self.log else held))
        slopes = xp.broadcast_to(values[self.slots], (len(costs), len(self.slots)))
        return _Costs(
            costs + self.anchor, self.scale, slopes, self.follows, self.factor, self.change, self.log
        )


def _moved(log: bool, costs: Array, shift: Array) -> Array:
    return costs * xp.exp(shift) if log else costs + shift


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Costs:
    """Marginal costs at given parameters, by row."""

    level: Array  # at the observed shares
    scale: Terms | None
    slopes: Array  # (rows, C) the coefficients of `scale`
    follows: Array
    factor: Array
    change: Array
    log: bool = static()

    def __call__(self, market: Market, prices: Array) -> Array:
        """(J,) in one market, at these prices (J,)."""
        level = self.level
        if self.scale is not None:
            moving = self.follows & market.mask
            terms = self.scale.at(xp.where(moving, market.shares(prices), 1.0)) - self.scale.values
            level = _moved(self.log, level, xp.where(moving, xp.sum(terms * self.slopes, axis=1), 0.0))
        return level * self.factor + self.change


class Setting(NamedTuple):
    """One market before and after the change."""

    before: Market
    after: Market
    pricing: Pricing
    costing: _Costs | None
    groups: Array | None

    def costs(self, prices: Array) -> Array:
        return xp.zeros_like(prices) if self.costing is None else self.costing(self.after, prices)

    def taxed(self, prices: Array) -> Array:
        return self.costs(prices) + self.pricing.unit_tax


def _in_setting(function: Callable[[Setting, Any], Blocks], market: Market, extra: Blocks) -> Blocks:
    products, delta, pricing, costs, given = extra.rows
    remaining = market.products._replace(shares=market.products.shares * pricing.present)
    before, after = replace(market, products=products, delta=delta), replace(market, products=remaining)
    return function(Setting(before, after, pricing, costs, extra.agents), given)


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

    @property
    def uses(self) -> list[int]:
        """The positions of the parameters that it reads."""
        return [*self.demand.uses, *self.utility.uses, *(() if self.costing is None else self.costing.uses)]

    @property
    def plain(self) -> bool:
        """Whether firms set prices, costs are constant and utility is linear in price."""
        products = self.demand.economy.products
        constant = self.costing is not None and self.costing.scale is None
        return constant and products.linear and products.rules is None

    @property
    def effort(self) -> float:
        """The work of a search, against Bertrand's: Newton's method takes a pass for each product."""
        economy = self.demand.economy
        return (
            1.0
            if economy.products.rules is None
            else 1 + max(own.products for own in economy.plan.classes) / 4
        )

    def passed_on(self, values: Any, margins: Outputs) -> Any:
        """(rows,) the prices that keep the observed margins, where those prices are positive.

        After a large rise in cost the observed price is far below cost, and a poor place to search from.
        """
        assert self.costing is not None
        added, pricing = self.before.shares <= 0, self.pricing
        costs = self.costing.at(values, margins["cost"], self.source, added)
        taxed = costs.level * costs.factor + costs.change + pricing.unit_tax
        prices = (taxed + margins["markup"][self.source]) / pricing.kept
        return xp.where(added | ~(prices > 0), pricing.start, prices)

    def at(self, values: Any, inverted: Outputs, margins: Outputs | None) -> Callable[..., Outputs]:
        """At these parameters (K,), what maps a `function(setting, its rows of given)` over the markets.

        That also takes the products (rows,) that are `gone`, and the options of `Economy.map`.
        """
        added, costs = self.before.shares <= 0, None
        delta = xp.where(added, 0.0, inverted["delta"][self.source])
        changed = delta + self.utility(values, inverted["delta"])
        if self.costing is not None and margins is not None:
            costs = self.costing.at(values, margins["cost"], self.source, added)

        def over(function: Partial, given: Any = None, gone: Any = False, **options: Any) -> Outputs:
            stays = ~np.asarray(gone)
            pricing = self.pricing._replace(
                present=self.pricing.present & stays, free=self.pricing.free & stays
            )
            extra = Blocks((self.before, delta, pricing, costs, given), self.groups)
            return self.demand.map(Partial(_in_setting, function), values, changed, extra, **options)

        return over
