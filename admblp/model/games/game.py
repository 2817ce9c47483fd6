"""What a model of conduct adds to a market, and what it has to provide."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from admblp.model.market import Market, Products
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import static

# A player's Hessian (J, J) in the choices for each product, and (J, J) which choices are one player's.
Curvature = tuple[Array, Array]
# What gives (J, J) the derivatives in prices of actual margins less those that the conditions require.
Excess = Callable[[], Array]


class Margins(NamedTuple):
    """(J,) price net of taxes less marginal cost, and in a vertical model the manufacturer's part of it."""

    total: Array
    wholesale: Array | None = None


class Rules:
    """A model's first-order conditions. Sellers receive the fraction `kept` (J,) of `prices` (J,)."""

    vertical = False

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        """Those at which these prices meet the conditions; zero on padding."""
        raise NotImplementedError

    def curvatures(self, market: Market, prices: Array, kept: Array, excess: Excess) -> list[Curvature]:
        """What is negative definite at a maximum."""
        return []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """A model of conduct with its data by product, and C parameters."""

    columns: dict[str, Array]  # (J,)
    # (J, ..., C) what a unit of each parameter adds to a column, or to the products' "stakes".
    loadings: dict[str, Array]
    rules: Rules | None = static()  # None for Bertrand's, which have their own closed forms
    labels: tuple[str, ...] = static(default=())

    def at(self, products: Products, values: Array) -> Products:
        """The products, of which this is the `game`, at these parameters (C,)."""
        known: dict[str, Any] = {**self.columns, "stakes": products.stakes}
        moved = {
            name: known[name]
            + sum(own[(slice(None),) * (own.ndim - 1) + (k,)] * value for k, value in enumerate(values))
            for name, own in self.loadings.items()
        }
        stakes = moved.pop("stakes", products.stakes)
        return products._replace(stakes=stakes, game=replace(self, columns=self.columns | moved, loadings={}))


def responses(market: Market, prices: Array) -> tuple[Array, Array]:
    """Quantities (J,), and (J, J) with ∂q_k/∂p_j in row j. Padding has ones, and minus the identity."""
    padding = xp.diag(xp.where(market.mask, 0.0, 1.0))
    return xp.where(market.mask, market.quantities(prices), 1.0), market.quantity_jacobian(prices).T - padding


def solve_among(chosen: Array, matrix: Array, right: Array, quantities: Array) -> Any:
    """x (J,) or (J, n) that solves the `chosen` (J,) rows of `matrix` · x = `right`, and is otherwise zero.

    Rows are scaled by quantities (J,), which may differ by many orders of magnitude.
    """
    matrix = xp.where(chosen[:, None] & chosen[None], matrix / quantities[:, None], xp.eye(len(chosen)))
    if right.ndim == 2:
        chosen, quantities = chosen[:, None], quantities[:, None]
    return xp.solve(matrix, xp.where(chosen, right / quantities, 0.0))
