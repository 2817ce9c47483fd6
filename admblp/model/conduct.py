"""How firms set prices in one market: multi-product Bertrand competition, with any profit weights.

Markups, the gap to equilibrium and pass-through follow a market's own `rules` instead, if it has any.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array

from admblp.model.choice import Choice, closeness, response
from admblp.model.logit_markups import logit_markups
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp

# Marginal costs (J,), unit taxes included, or a function that gives them at any prices (J,).
Costs = Array | Callable[[Array], Array]


def _ownership(market: Market) -> tuple[Array, Array]:
    """Factors (J, F) of the ownership matrix: the stakes of each price-setter, and who earns each profit."""
    products = market.products
    assert products.firms is not None
    members = ((products.firms[:, None] == xp.arange(market.firm_count)[None]) & market.mask[:, None]).astype(
        float
    )
    if products.stakes is None:
        return members, members
    stakes = products.stakes[:, : market.firm_count] * market.mask[:, None]
    # Only weights relative to that of the product's own profit matter.
    return stakes / xp.where(market.mask, xp.sum(stakes * members, axis=1), 1.0)[:, None], members


def firms(market: Market) -> Array:
    """(J, F) ones and zeros: who sets each price."""
    return _ownership(market)[1]


def ownership_matrix(market: Market) -> Array:
    """(J, J) the weight of product k's profit, in column k, in setting the price of product j."""
    stakes, members = _ownership(market)
    return stakes @ members.T


def _recapture(market: Market) -> Callable[[Choice, Array, Array], Array]:
    """What each price-setter wins back on other products (J,), as a function.

    It takes the choices, (J, I) each purchase's weight times its marginal utility of price, and markups (J,).
    What does not depend on prices is done here, once.
    """
    stakes, members = _ownership(market)
    # Summing within firms first costs J·I·F, where the matrix costs J·J·I.
    matrix = stakes @ members.T if market.nests is not None or len(stakes) <= 2 * stakes.shape[1] else None
    nested = [stakes @ members.T * together for together in closeness(market.nests)]

    def recaptured(choice: Choice, weighted: Array, markups: Array) -> Array:
        profits = markups[:, None] * choice.inside
        earned = stakes @ (members.T @ profits) if matrix is None else matrix @ profits
        for together, within in zip(nested, choice.conditionals, strict=True):
            earned = earned + together @ (markups[:, None] * within)
        return xp.sum(weighted * earned, axis=1)

    return recaptured


def first_order(
    market: Market, prices: Array | None = None, recapture: Callable | None = None
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Firms' first-order conditions, kept·quantities + own·η − recaptured(η) = 0, in markups η (J,).

    Returns quantities (J,), own (J,) and the linear function. Everything else here derives from them.
    """
    choice = market.choice(prices)
    weighted = choice.inside * (market.agents.weights[None] * market.marginal(prices))
    own = weighted.sum(axis=1) if market.nests is None else weighted.sum(axis=1) / market.nests.scale
    recaptured = partial(recapture or _recapture(market), choice, weighted)
    shares = choice.inside @ market.agents.weights
    if market.products.units is None:
        return shares, xp.where(market.mask, own, -1.0), recaptured
    units, change = market.units(prices)
    own = xp.where(market.mask, own * units + shares * change, -1.0)
    return shares * units, own, lambda markups: recaptured(markups * units)


def margins(market: Market, prices: Array, kept: Array | float) -> Any:
    """The `Margins` at which these prices (J,) meet the conditions of the market's `rules`."""
    return market.products.rules.margins(market, prices, kept * xp.ones(len(prices)))


def markups(market: Market) -> Array:
    """(J,) price net of taxes less marginal cost, at which the observed prices are an equilibrium."""
    if market.products.rules is not None:
        return margins(market, market.products.prices, market.products.kept).total
    if market.nests is None and market.plain and market.products.taxes is None:
        # The same conditions, arranged so that estimation differentiates them faster.
        return logit_markups(market, *_ownership(market))
    _, own, recaptured = first_order(market)
    cross = response(market.choice(), market.agents.weights[None] * market.marginal())[1]
    if market.products.units is not None:
        cross = cross * market.units()[0][None]
    # Rows are scaled by shares, which may differ by many orders of magnitude.
    shares = xp.where(market.mask, market.products.quantities, 1.0)
    return xp.solve(
        (ownership_matrix(market) * cross - xp.diag(own)) / shares[:, None],
        market.mask.astype(float) * market.products.kept,
        lambda markups: (recaptured(markups) - own * markups) / shares,
    )


class Conditions:
    """The first-order conditions at any prices (J,).

    Sellers receive the fraction `kept` (J,) of the price: the rest is an ad valorem tax. A `market` given
    with the prices stands in for this one, and may differ from it in mean utilities alone.
    """

    def __init__(self, market: Market, costs: Costs, kept: Array | float = 1.0) -> None:
        self.market, self.costs, self.kept, self._recapture = market, costs, kept, _recapture(market)

    def __call__(self, prices: Array, market: Market | None = None) -> tuple[Array, Array]:
        """Each price-setter's marginal profit (J,), and its scale: the `own` (J,) of `first_order`."""
        shares, own, recaptured = first_order(market or self.market, prices, self._recapture)
        actual = self._margins(prices)
        return self.kept * shares + own * actual - recaptured(actual), own

    def _margins(self, prices: Array) -> Array:
        return self.kept * prices - (self.costs(prices) if callable(self.costs) else self.costs)

    def gap(self, prices: Array, market: Market | None = None) -> Array:
        """(J,) prices less those that the rules imply, or Bertrand's ζ-markups (Morrow and Skerlos 2011)."""
        if self.market.products.rules is not None:
            return (
                self._margins(prices) - margins(market or self.market, prices, self.kept).total
            ) / self.kept
        marginal_profit, own = self(prices, market)
        return marginal_profit / (own * self.kept)


def passthrough(market: Market) -> Array:
    """(J, J) the change in the price of product j, in row j, per unit of the marginal cost of product k."""
    prices, kept = market.products.prices, market.products.kept
    costs = kept * prices - markups(market)
    in_prices = xp.jacobian(Conditions(market, costs, kept).gap, prices)
    if market.products.rules is not None:
        return xp.solve(in_prices, xp.eye(len(prices)) / kept)
    return -xp.solve(in_prices, xp.jacobian(lambda moved: Conditions(market, moved, kept).gap(prices), costs))


def pricing_pressure(market: Market, costs: Array) -> Array:
    """(J,) the rise in each product's own cost that would move its price as this market's ownership does.

    At the `costs` (J,) of an earlier ownership, that is the value of newly recaptured sales.
    """
    products, slopes = market.products, xp.where(market.mask, market.own_slopes(), -1.0)
    return -Conditions(market, costs + products.unit_tax, products.kept)(products.prices)[0] / slopes
