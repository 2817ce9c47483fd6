"""Manufacturers who sell through retailers: by setting wholesale prices, or by bargaining over them.

Wholesale margins are w and retail margins r. The game's columns are each product's "retailer", the retailer
that is its manufacturer's "parent" or else −1, and whether it is "integrated", so that its w is zero.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

from admblp.model.conduct import firms, ownership_matrix
from admblp.model.games.game import Curvature, Excess, Margins, Rules, responses, solve_among
from admblp.model.games.roots import implicit_fixed_point
from admblp.model.market import Market
from admblp.model.substitution import removal_diversion, settled
from admblp.runtime.arrays.namespace import require_tracing, xp


class Chain:
    """Who earns what in one market, and the retailers' conditions at given prices."""

    def __init__(self, market: Market, prices: Array, kept: Array) -> None:
        self.market, self.prices, self.kept = market, prices, kept
        columns, real = market.products.game.columns, market.mask[:, None] & market.mask[None]
        retailer, parent = columns["retailer"], columns["parent"]
        self.traded = market.mask & ~columns["integrated"]
        # (J, J) whether row j's retailer sells product k, and whether it owns k's manufacturer.
        self.sells = (real & (retailer[:, None] == retailer[None])).astype(float)
        self.owns = (real & (retailer[:, None] == parent[None])).astype(float)
        self.sisters = real & (parent[:, None] == parent[None]) & (parent >= 0)[None]
        self.makes = xp.where(self.sisters, 1.0, ownership_matrix(market))
        self.quantities, self.slopes = responses(market, prices)

    def _for_retailers(self, matrix: Array, right: Array) -> Any:
        return solve_among(self.market.mask, matrix, right, self.quantities)

    def retail(self, wholesale: Array | None = None) -> Array:
        """(J,) r, where retailers also count the `wholesale` (J,) margins that they earn in other stores."""
        gain = self.kept * self.quantities
        if wholesale is not None:
            gain = gain + (self.owns * self.slopes) @ wholesale
        return -self._for_retailers(self.sells * self.slopes, gain)

    def retail_slopes(self) -> Array:
        """(J, J) ∂r/∂w at given prices."""
        return -self._for_retailers(self.sells * self.slopes, self.owns * self.slopes)

    def hessian(self, retail: Array, wholesale: Array) -> Array:
        """(J, J) the derivative of the condition of row j's retailer in column k's price."""
        earned = self.sells * retail[None] + self.owns * wholesale[None]
        direct = self.kept[:, None] * self.slopes.T + self.sells * self.slopes * self.kept[None]
        return direct + _bending(self.market, self.prices, earned)

    def passthrough(self, retail: Array, wholesale: Array) -> Array:
        """(J, J) the derivative of row j's retail price in column k's wholesale price."""
        return self._for_retailers(self.hessian(retail, wholesale), (self.sells - self.owns) * self.slopes)


def _bending(market: Market, prices: Array, earned: Array) -> Array:
    """(J, J) Σ_k earned[j, k] · ∂²q_k/∂p_j∂p_l in row j and column l."""
    if market.nests is not None or not market.products.linear:
        if earned.dtype.kind == "c":
            require_tracing()
        return xp.jacobian(lambda moved: xp.sum(earned * market.quantity_jacobian(moved).T, axis=1), prices)
    inside, marginal = market.choice(prices).inside, market.marginal(prices)
    moved = inside * marginal
    weighted, expected = moved * market.agents.weights[None], earned @ inside
    net = xp.diag(earned)[:, None] - expected
    across = (weighted * (expected - net)) @ moved.T - earned * (weighted @ moved.T)
    return across + xp.diag(xp.sum(weighted * marginal * net, axis=1))


@dataclass(frozen=True)
class Wholesale(Rules):
    """Double marginalisation (Villas-Boas 2007): manufacturers foresee how retailers pass their prices on."""

    linked: bool  # some retailer owns a manufacturer that also supplies others
    vertical = True

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        chain = Chain(market, prices, kept)
        retail = chain.retail()
        if not self.linked:
            wholesale = _wholesale(chain, retail, 0 * prices)
            return Margins(retail + wholesale, wholesale)
        # Pass-through now depends on the wholesale margins themselves.
        slopes = chain.retail_slopes()
        unit = xp.stop_gradient(xp.max(xp.abs(retail))) + 1e-300
        wholesale = unit * implicit_fixed_point(
            lambda own: _wholesale(chain, retail + slopes @ (unit * own), unit * own) / unit,
            xp.stop_gradient(retail * chain.traded / unit),
        )
        return Margins(retail + slopes @ wholesale + wholesale, wholesale)

    def curvatures(self, market: Market, prices: Array, kept: Array, excess: Excess) -> list[Curvature]:
        chain, (total, wholesale) = Chain(market, prices, kept), self.margins(market, prices, kept)
        assert wholesale is not None
        retail, members = total - wholesale, firms(market) * chain.traded[:, None]
        found = [(chain.hessian(retail, wholesale), chain.sells)]
        if self.linked:
            # The manufacturers' conditions are then not linear in their margins, and go unchecked.
            return found
        passed = chain.passthrough(retail, wholesale)
        makers = (chain.makes * (passed.T @ chain.slopes)) @ excess() @ passed
        return [*found, (makers, members @ members.T)]


def _wholesale(chain: Chain, retail: Array, wholesale: Array) -> Array:
    """(J,) the w that meet the manufacturers' conditions, given the pass-through at these margins (J,)."""
    passed = chain.passthrough(retail, wholesale).T
    slopes = passed @ chain.slopes
    in_stores = (chain.owns.T * slopes) @ retail + (chain.owns.T * passed) @ (chain.kept * chain.quantities)
    return -solve_among(chain.traded, chain.makes * slopes, chain.quantities + in_stores, chain.quantities)


@dataclass(frozen=True)
class Bargains(Rules):
    """Nash-in-Nash over each product, with retail prices held (Draganska, Klapper and Villas-Boas 2010).

    The column "weight" is the retailer's power b: b · the manufacturer's gain = (1 − b) · the retailer's.
    """

    linked: bool
    vertical = True

    def margins(self, market: Market, prices: Array, kept: Array) -> Margins:
        chain, power = Chain(market, prices, kept), market.products.game.columns["weight"][:, None]
        # Row j has each product's sales with j, less those without it.
        lost = xp.eye(len(prices)) - removal_diversion(settled(market, prices))[:, : len(prices)]
        gains, retail = chain.quantities[:, None] * lost, chain.retail()
        of_wholesale = (power * chain.makes - (1 - power) * chain.owns) * gains
        of_retail = ((1 - power) * chain.sells - power * chain.owns.T) * gains
        if self.linked:
            of_wholesale = of_wholesale - of_retail @ chain.retail_slopes()
        wholesale = solve_among(chain.traded, of_wholesale, of_retail @ retail, chain.quantities)
        return Margins((chain.retail(wholesale) if self.linked else retail) + wholesale, wholesale)

    def curvatures(self, market: Market, prices: Array, kept: Array, excess: Excess) -> list[Curvature]:
        # Gains are linear in the wholesale price, so each Nash product is log-concave.
        chain, (total, wholesale) = Chain(market, prices, kept), self.margins(market, prices, kept)
        assert wholesale is not None
        return [(chain.hessian(total - wholesale, wholesale), chain.sells)]
