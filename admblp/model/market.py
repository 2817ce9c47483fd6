"""Demand in one market, at any prices, and in all the markets of an economy.

J products, I agents, K terms with heterogeneous tastes, A linear terms that use price, G nests, F firms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from admblp.gmm.fixed_points import FixedPoint
from admblp.model.choice import Choice, Nests, choose
from admblp.model.inversion import Inversion, invert, invert_quickly, logit_delta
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


class Products(NamedTuple):
    """What is observed of products. Padding has a share of zero."""

    shares: Array  # (J,)
    prices: Array  # (J,)
    random: Terms  # (J, K)
    priced: Terms  # (J, A)
    nests: Array | None = None  # (J,) codes below G
    firms: Array | None = None  # (J,) codes within the market
    stakes: Array | None = None  # (J, F) the weight of each firm's profit in setting the product's price

    @property
    def linear(self) -> bool:
        """Whether utility is known to be linear in price."""
        formulas = self.random.formulas + self.priced.formulas
        return all(getattr(formula, "linear", False) for _, formula in formulas)


class Agents(NamedTuple):
    """Simulated consumers. Padding has a weight of zero."""

    weights: Array  # (I,)
    traits: Array  # (I, C)


class Params(NamedTuple):
    """The parameters that shape substitution."""

    tastes: Array  # (E,) the entries of `Tastes`
    rho: Array  # (G,)
    alpha: Array  # (A,)


@dataclass(frozen=True)
class Market:
    """One market's demand. Methods take `prices` (J,), which default to the observed ones."""

    products: Products
    agents: Agents
    tastes: Array  # (K, I)
    alpha: Array  # (A,)
    nests: Nests | None
    delta: Array  # (J,) mean utility at the observed prices
    firm_count: int = 0

    @property
    def mask(self) -> Array:
        """(J,) false on padding."""
        return self.products.shares > 0

    def invert(self, options: Inversion, trusted: Array | None = None) -> FixedPoint:
        """The δ (J,) that gives the observed shares, starting from this market's own.

        With `trusted` (), the safeguard is left to the caller, as in `inversion.invert_quickly`.
        """
        shares, weights = self.products.shares, self.agents.weights
        if self.tastes.shape == (0, 1):
            return FixedPoint(logit_delta(shares, self.nests), xp.array(True), xp.array(0))
        arrays = (shares, self.products.random.values, self.tastes, weights, self.delta, self.nests, options)
        return invert(*arrays) if trusted is None else invert_quickly(*arrays, trusted)

    def with_delta(self, delta: Array) -> "Market":
        """The same market at other mean utilities (J,)."""
        return replace(self, delta=delta)

    def utility(self, prices: Array | None = None) -> Array:
        """(J, I) utilities before the logit shock."""
        random, priced = self.products.random, self.products.priced
        if prices is None:
            return self.delta[:, None] + random.values @ self.tastes
        delta = self.delta + (priced.at(prices) - priced.values) @ self.alpha
        return delta[:, None] + random.at(prices) @ self.tastes

    def marginal(self, prices: Array | None = None) -> Array:
        """(J, I) each utility's derivative in the product's own price."""
        prices = self.products.prices if prices is None else prices
        mean, slopes = self.products.priced.slope(prices) @ self.alpha, self.products.random.slope(prices)
        marginal = xp.broadcast_to(mean[:, None], (len(prices), self.tastes.shape[1]))
        for term, _ in self.products.random.formulas:
            marginal = marginal + slopes[:, term, None] * self.tastes[None, term]
        return marginal

    def choice(self, prices: Array | None = None) -> Choice:
        """Every agent's choice probabilities."""
        return choose(self.utility(prices), self.mask, self.nests)

    def shares(self, prices: Array | None = None) -> Array:
        """(J,) the model's shares."""
        return self.choice(prices).inside @ self.agents.weights
