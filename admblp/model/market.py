"""Demand in one market, at any prices, and in all the markets of an economy.

J products, I agents, K terms with heterogeneous tastes, A linear terms that use price, G nests, F firms,
P pairwise terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from admblp.gmm.fixed_points import FixedPoint
from admblp.model.choice import Choice, Nesting, choose, own_response, share_jacobian
from admblp.model.inversion import Inversion, invert, invert_quickly, invert_safely, logit_delta
from admblp.model.pairs import Offsets, Pairs
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """Columns of a formula as functions of one variable, usually price."""

    values: Array  # (J, K) as observed
    inputs: Array  # (J, Q) what else the formulas need
    # For each column that uses the variable: its position, and a function of the variable and the inputs.
    formulas: tuple[tuple[int, Callable[[Array, Array], Array]], ...] = static(default=())

    def at(self, variable: Array) -> Array:
        """(J, K) at these values (J,) of the variable."""
        values = self.values
        for position, formula in self.formulas:
            chosen = (xp.arange(values.shape[1]) == position)[None]
            values = xp.where(chosen, formula(variable, self.inputs)[:, None], values)
        return values

    def slope(self, variable: Array) -> Array:
        """(J, K) each product's derivative in its own value of the variable (J,)."""
        slopes = tuple(
            (position, getattr(own, "slope", partial(_slope, own))) for position, own in self.formulas
        )
        return Terms(xp.zeros_like(self.values), self.inputs, slopes).at(variable)


def _slope(formula: Callable[[Array, Array], Array], variable: Array, inputs: Array) -> Array:
    return jax.jvp(lambda moved: formula(moved, inputs), (variable,), (xp.ones_like(variable),))[1]


class Taxes(NamedTuple):
    """Taxes in the observed prices: the seller gets `kept` × price − `unit`."""

    kept: Array  # (J,) 1 / (1 + the ad valorem rate)
    unit: Array  # (J,)


class Products(NamedTuple):
    """What is observed of products. Padding has a share of zero."""

    shares: Array  # (J,)
    prices: Array  # (J,)
    random: Terms  # (J, K)
    priced: Terms  # (J, A)
    nests: Array | None = None  # (J,) codes below G, or (J, L) for L levels from the outside in
    firms: Array | None = None  # (J,) codes within the market
    stakes: Array | None = None  # (J, F) the weight of each firm's profit in setting the product's price
    pairs: Pairs | None = None
    units: Terms | None = None  # (J, 1) what one share buys, 1 / price, if shares are of a budget
    taxes: Taxes | None = None
    game: Any = None  # a `games.game.Game`, unless conduct is Bertrand's with known profit weights

    @property
    def rules(self) -> Any:
        """The `games.game.Rules` of conduct; None for Bertrand's."""
        return None if self.game is None else self.game.rules

    @property
    def expenditure(self) -> bool:
        """Whether shares are of a budget, so that the quantity in one falls as `prices` rise."""
        return self.units is not None and bool(self.units.formulas)

    @property
    def kept(self) -> Array | float:
        """(J,) the fraction of a rise in price that the seller gets."""
        return 1.0 if self.taxes is None else self.taxes.kept

    @property
    def unit_tax(self) -> Array | float:
        """(J,) the tax on each unit."""
        return 0.0 if self.taxes is None else self.taxes.unit

    @property
    def net_prices(self) -> Array:
        """(J,) what sellers get of the observed prices. Marginal cost is this less the markup."""
        return self.prices if self.taxes is None else self.taxes.kept * self.prices - self.taxes.unit

    @property
    def quantities(self) -> Array:
        """(J,) as observed: per potential consumer, or per unit of the budget."""
        return self.shares if self.units is None else self.shares * self.units.values[:, 0]

    @property
    def linear(self) -> bool:
        """Whether demand is for single units, with utility that is known to be linear in price."""
        formulas = [formula for _, formula in self.random.formulas + self.priced.formulas]
        formulas += self.pairs.formulas if self.pairs else ()
        return not self.expenditure and all(getattr(formula, "linear", False) for formula in formulas)


class Agents(NamedTuple):
    """Simulated consumers. Padding has a weight of zero."""

    weights: Array  # (I,)
    traits: Array  # (I, C)


class Params(NamedTuple):
    """The parameters that shape substitution and markups."""

    tastes: Array  # the entries of `Tastes`, the coefficients of pairwise terms, and the log odds of types
    rho: Array  # (G,), or (G·L,) with the levels in turn for each code
    alpha: Array  # (A,)
    conduct: Array | None = None  # those of the products' `game`


@dataclass(frozen=True)
class Market:
    """One market's demand. Methods take `prices` (J,), which default to the observed ones."""

    products: Products
    agents: Agents
    tastes: Array  # (K, I)
    alpha: Array  # (A,)
    nests: Nesting
    delta: Array  # (J,) mean utility at the observed prices
    firm_count: int = 0
    psi: Any = None  # (P,)
    scale: float = 1.0  # of the logit shock

    @property
    def plain(self) -> bool:
        """Whether utility is just δ + x · tastes, and shares are quantities, as closed forms assume."""
        return self.products.pairs is None and self.scale == 1 and self.products.units is None

    @property
    def mask(self) -> Array:
        """(J,) false on padding."""
        return self.products.shares > 0

    def invert(self, options: Inversion, trusted: Array | None = None) -> FixedPoint:
        """The δ (J,) that gives the observed shares, starting from this market's own.

        With `trusted` (), the safeguard is left to the caller, as in `inversion.invert_quickly`.
        """
        if self.tastes.shape == (0, 1) and self.products.pairs is None:
            delta = logit_delta(self.products.shares, self.nests)
            return self._restored(FixedPoint(delta, xp.array(True), xp.array(0)))
        given = self._to_invert(options)
        return self._restored(invert(*given) if trusted is None else invert_quickly(*given, trusted))  # type: ignore[call-arg]

    def invert_safely(self, options: Inversion) -> FixedPoint:
        """As `invert`, with the safeguard and without derivatives."""
        return self._restored(invert_safely(*self._to_invert(options)))

    def _to_invert(self, options: Inversion) -> tuple[Any, ...]:
        products, tastes, start = self.products, self._scaled(self.tastes), self._scaled(self.delta)
        arrays = (products.shares, products.random.values, tastes, self.agents.weights, start)
        return *arrays, self.nests, options, self._offsets(products.prices)

    def _scaled(self, utility: Array) -> Array:
        return utility if self.scale == 1 else utility / self.scale

    def _restored(self, found: FixedPoint) -> FixedPoint:
        return found if self.scale == 1 else found._replace(value=found.value * self.scale)

    def _offsets(self, prices: Array) -> Offsets | None:
        pairs = self.products.pairs
        return None if pairs is None else pairs.offsets(self._scaled(self.psi), prices, self.agents.traits)

    def with_delta(self, delta: Array) -> "Market":
        """The same market at other mean utilities (J,)."""
        return replace(self, delta=delta)

    def utility(self, prices: Array | None = None) -> Array:
        """(J, I) utilities before the logit shock, in its units; below `ABSENT` where unavailable."""
        random, priced = self.products.random, self.products.priced
        if prices is None:
            prices, delta, x = self.products.prices, self.delta, random.values
        else:
            delta, x = self.delta + (priced.at(prices) - priced.values) @ self.alpha, random.at(prices)
        utility, offsets = self._scaled(delta[:, None] + x @ self.tastes), self._offsets(prices)
        return utility if offsets is None else utility + offsets.total(self.nests)

    def marginal(self, prices: Array | None = None) -> Array:
        """(J, I) each utility's derivative in the product's own price."""
        prices = self.products.prices if prices is None else prices
        mean, slopes = self.products.priced.slope(prices) @ self.alpha, self.products.random.slope(prices)
        marginal = xp.broadcast_to(mean[:, None], (len(prices), self.tastes.shape[1]))
        for term, _ in self.products.random.formulas:
            marginal = marginal + slopes[:, term, None] * self.tastes[None, term]
        if self.products.pairs is not None:
            marginal = marginal + self.products.pairs.marginal(self.psi, prices, self.agents.traits)
        return self._scaled(marginal)

    def choice(self, prices: Array | None = None) -> Choice:
        """Every agent's choice probabilities."""
        return choose(self.utility(prices), self.mask, self.nests)

    def shares(self, prices: Array | None = None) -> Array:
        """(J,) the model's shares."""
        return self.choice(prices).inside @ self.agents.weights

    def units(self, prices: Array | None = None) -> tuple[Array, Array]:
        """(J,) the quantity in one share of each product, and (J,) its derivative in the product's price."""
        prices, units = self.products.prices if prices is None else prices, self.products.units
        if units is None:
            return xp.ones_like(prices), xp.zeros_like(prices)
        return units.at(prices)[:, 0], units.slope(prices)[:, 0]

    def quantities(self, prices: Array | None = None) -> Array:
        """(J,) the model's sales: per potential consumer, or per unit of the budget."""
        shares = self.shares(prices)
        return shares if self.products.units is None else shares * self.units(prices)[0]

    def quantity_jacobian(self, prices: Array | None = None) -> Array:
        """(J, J) with ∂q_j/∂p_k in row j and column k, under either form of demand; zero on padding."""
        choice, weights = self.choice(prices), self.agents.weights
        slopes = share_jacobian(choice, weights[None] * self.marginal(prices)).T
        if self.products.units is None:
            return slopes
        units, change = self.units(prices)
        return units[:, None] * slopes + xp.diag(change * (choice.inside @ weights))

    def own_slopes(self, prices: Array | None = None) -> Array:
        """(J,) the diagonal of `quantity_jacobian`, with no (J, J) array."""
        choice, weights = self.choice(prices), self.agents.weights
        slopes = (own_response(choice) * self.marginal(prices)) @ weights
        if self.products.units is None:
            return slopes
        units, change = self.units(prices)
        return units * slopes + change * (choice.inside @ weights)
