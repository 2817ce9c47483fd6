"""All the markets of a data set, and functions of one market applied to each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from admblp.model.choice import Levels, Nesting, Nests
from admblp.model.inversion import Inversion
from admblp.model.market import Agents, Market, Params, Products, Terms
from admblp.model.tastes import Tastes
from admblp.runtime import kernels
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks, Plan
from admblp.runtime.trees import static

MarketFunction = Callable[[Market, Blocks], Blocks]
# A search for δ takes about this many passes over products and agents, or by Newton's method this many.
INVERSION_PASSES, NEWTON_PASSES = 6, 60


def _nests(codes: Array | None, shares: Array, rho: Array) -> Nesting:
    def level(codes: Array, rho: Array) -> Nests:
        return Nests(((xp.arange(len(rho))[:, None] == codes[None]) & (shares > 0)[None]).astype(float), rho)

    if codes is None or codes.ndim == 1:
        return None if codes is None else level(codes, rho)
    count = codes.shape[1]
    return Levels(tuple(level(codes[:, k], rho[k::count]) for k in range(count)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _InMarket:
    """A function of a `Market`, as a function of one market's arrays."""

    function: MarketFunction
    tastes: Tastes = static()
    firm_count: int = static()

    def __call__(self, blocks: Blocks, common: tuple[Params, Params | None, Agents | None]) -> Blocks:
        params, directions, shared = common
        if directions is None:
            return self._at(blocks, params, shared)

        def moved(steps: Array) -> Any:
            return self._at(
                blocks, jax.tree.map(lambda at, own: at + own @ steps, params, directions), shared
            )

        slopes, values = xp.along(moved, directions.tastes.shape[1])
        return Blocks(*zip(slopes, values, strict=True))

    def _at(self, blocks: Blocks, params: Params, shared: Agents | None) -> Any:
        (products, delta, rows), (agents, traits), markets = blocks
        agents, nests = shared or agents, _nests(products.nests, products.shares, params.rho)
        if products.game is not None and products.game.loadings:
            products = products.game.at(products, params.conduct)
        (loadings, psi, odds), firms = self.tastes.split(params.tastes), min(self.firm_count, len(delta))
        tastes = self.tastes(loadings, agents.traits)
        agents = agents._replace(weights=self.tastes.weights(odds, *agents))
        market = Market(products, agents, tastes, params.alpha, nests, delta, firms, psi, self.tastes.scale)
        return self.function(market, Blocks(rows, traits, markets))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Economy:
    """All markets, in the flat padded arrays of a plan."""

    products: Products
    agents: Agents  # one set for every market if `shared`
    plan: Plan = static()
    tastes: Tastes = static()
    shared: bool = static()
    firm_count: int = static(default=0)  # the most in any market

    def map(
        self,
        function: MarketFunction,
        params: Params,
        delta: Array,
        extra: Blocks = Blocks(),
        *,
        passes: float = 1.0,
        only: Any = None,
        directions: Params | None = None,
    ) -> Blocks:
        """Apply `function(market, its part of extra)` to every market, at mean utilities `delta` (rows,).

        Under `uncompiled()` the function is a pytree, and `passes` and `only` are as in `kernels.run`.
        With `directions` (..., D) for the parameters it returns two `Blocks`, and each part of the result
        is a pair: the first one's derivatives (..., D), and the second.
        """
        one = _InMarket(function, self.tastes, self.firm_count)
        agents = (None if self.shared else self.agents, extra.agents)
        inputs = Blocks((self.products, delta, extra.rows), agents, extra.markets)
        common = (params, directions, self.agents if self.shared else None)
        if xp.compiles:
            return self.plan.map(one, inputs, common)
        return kernels.run(self.plan, one, inputs, common, passes, only)

    def without_prices(self) -> "Economy":
        """The same without its linear terms in price or its firms, on which δ does not depend."""
        nothing: Any = np.zeros((len(self.products.shares), 0))
        products = self.products._replace(priced=Terms(nothing, nothing), firms=None, stakes=None)
        products = products._replace(units=None, taxes=None, game=None)
        return replace(self, products=products, firm_count=0)

    def invert(self, params: Params, hint: Array, options: Inversion) -> Blocks:
        """δ (rows,) and whether each market (markets,) has it, under `uncompiled()`."""
        economy, params = self.without_prices(), params._replace(alpha=params.alpha[:0], conduct=None)

        def attempt(start: Array, trusted: Array, only: Any) -> tuple[Blocks, Array]:
            function, extra = Partial(_invert, options), Blocks(markets=trusted)
            found = economy.map(function, params, start, extra, passes=INVERSION_PASSES, only=only)
            return found, found.markets

        return economy.safeguarded(params, hint, options, attempt)

    def safeguarded(
        self,
        params: Params,
        hint: Array,
        options: Inversion,
        attempt: Callable[[Array, Array, Any], tuple[Blocks, Array]],
    ) -> Blocks:
        """The result of a quick inversion, after Newton's method in just the markets where it fails.

        `attempt(δ, trusted, only)` maps a function that calls `Market.invert` with `trusted`, and also
        returns whether each market converged. It runs under `uncompiled()`.
        """
        nowhere: Any = np.zeros(self.plan.markets, bool)
        found, converged = attempt(hint, nowhere, None)
        if converged.all():
            return found
        delta, _, rescued = self.without_prices().map(
            Partial(_rescue, options),
            Params(params.tastes.real, params.rho.real, params.alpha[:0].real),
            hint,
            passes=NEWTON_PASSES,
            only=(~converged, Blocks(rows=hint, markets=nowhere)),
        )
        return attempt(delta, rescued, (rescued, found))[0] if rescued.any() else found


def _invert(options: Inversion, market: Market, trusted: Blocks) -> Blocks:
    found = market.invert(options, trusted.markets)
    return Blocks(rows=found.value * xp.where(found.converged, 1.0, xp.nan), markets=found.converged)


def _rescue(options: Inversion, market: Market, _: Blocks) -> Blocks:
    found = market.invert_safely(options)
    return Blocks(rows=found.value, markets=found.converged)
