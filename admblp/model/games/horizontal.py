"""Firms that choose quantities, that price at cost, or that follow a user's conditions."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array

from admblp.errors import ModelError
from admblp.model.conduct import firms, ownership_matrix
from admblp.model.games.game import Curvature, Excess, Margins, Rules, responses, solve_among
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import require_tracing, xp

NEWTON_ITERATIONS = 50


@dataclass(frozen=True)
class Quantities(Rules):
    """Cournot: m = −(O∘(D⁻¹)′)q, with D[j, k] = ∂q_j/∂p_k and the profit weights O."""

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        quantities, slopes = responses(market, prices)
        flexibilities = solve_among(market.mask, slopes, xp.diag(kept * quantities), quantities)
        return Margins(-xp.sum(ownership_matrix(market) * flexibilities, axis=1))

    def curvatures(self, market: Market, prices: Array, kept: Array, excess: Excess) -> list[Curvature]:
        quantities, slopes = responses(market, prices)
        members = firms(market)
        return [(solve_among(market.mask, slopes, excess().T, quantities).T, members @ members.T)]


@dataclass(frozen=True)
class AtCost(Rules):
    """Prices are marginal costs."""

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        return Margins(0 * prices)


# Compared by identity, so that no program outlives a change in what the function closes over.
@dataclass(frozen=True, eq=False)
class Written(Rules):
    """`function(market, prices, costs, **columns)` = 0, solved for costs by Newton's method."""

    function: Callable[..., Array]
    name: str

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        require_tracing()

        def gap(margins: Array) -> Array:
            return xp.where(market.mask, self._conditions(market, prices, prices - margins), margins)

        frozen, unit = xp.frozen(gap, prices), xp.stop_gradient(xp.max(xp.abs(prices) * market.mask))

        def step(matrix: Array, values: Array) -> Array:
            sizes = xp.max(xp.abs(matrix), axis=1)
            return xp.solve(matrix / sizes[:, None], values / sizes)

        def advance(state: tuple) -> tuple:
            point, _, _, count = state
            matrix = xp.jacobian(frozen, point)
            change = step(matrix, frozen(point))
            return point - change, matrix, xp.max(xp.abs(change)), count + 1

        start = xp.stop_gradient(prices * market.mask / 2)
        found, matrix, size, _ = xp.while_loop(
            lambda state: (state[2] > 1e-11 * unit) & (state[3] < NEWTON_ITERATIONS),
            advance,
            (start, xp.eye(len(prices)), xp.array(xp.inf), xp.array(0)),
        )
        # Each further step from the root makes one more order of its derivatives exact.
        for _ in range(2):
            found = found - step(matrix, gap(found))
        return Margins(xp.where(market.mask, kept * found * xp.where(size <= 1e-11 * unit, 1.0, xp.nan), 0.0))

    def _conditions(self, market: Market, prices: Array, costs: Array) -> Array:
        try:
            found = self.function(market, prices, costs, **market.products.game.columns)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                f"The conduct '{self.name}' cannot be differentiated. Use jax.numpy in place of NumPy, and "
                f"jnp.where in place of `if`: {str(error).splitlines()[0]}"
            ) from error
        if (shape := getattr(found, "shape", None)) != prices.shape:
            what = f"a {type(found).__name__}" if shape is None else f"shape {shape}"
            raise ModelError(
                f"The conduct '{self.name}' returned {what}. It must return one condition for each of the "
                f"market's prices: shape {prices.shape}."
            )
        return found


@dataclass(frozen=True)
class Lost(Rules):
    """A user's function that a saved result does not hold."""

    name: str

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        raise ModelError(
            f"The conduct '{self.name}' was a function of yours, and saved results hold no code. Pass it "
            "again as `conduct`, or to a counterfactual as `observed_conduct`."
        )
