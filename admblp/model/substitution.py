"""How one market's quantities respond to prices and to the loss of a product.

For another characteristic, give the market that characteristic as its prices. Padding gets zeros.
"""

from dataclasses import replace

from jax import Array

from admblp.model.choice import second_choice_odds
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


def _quantities(market: Market) -> Array:
    return xp.where(market.mask, market.products.quantities, 1.0)


def settled(market: Market, prices: Array) -> Market:
    """The market as it would be observed at these prices (J,)."""
    products = market.products
    random, priced = (replace(own, values=own.at(prices)) for own in (products.random, products.priced))
    delta = market.delta + (priced.values - products.priced.values) @ market.alpha
    shares = xp.where(market.mask, market.shares(prices), 0.0)
    units = products.units and replace(products.units, values=products.units.at(prices))
    products = products._replace(shares=shares, prices=prices, random=random, priced=priced, units=units)
    return replace(market, products=products, delta=delta)


def own_elasticities(market: Market) -> Array:
    """(J,) the diagonal of `elasticities`, with no (J, J) array."""
    return market.own_slopes() * market.products.prices / _quantities(market)


def elasticities(market: Market) -> Array:
    """(J, J) the elasticity of the quantity of product j, in row j, to the price of product k."""
    return market.quantity_jacobian() * market.products.prices[None] / _quantities(market)[:, None]


def aggregate_elasticity(market: Market, factor: Array) -> Array:
    """() the elasticity of all inside sales to all prices: over a relative rise of `factor`, or at zero."""
    choice, prices, weights = market.choice(), market.products.prices, market.agents.weights
    if market.products.units is None:
        # With or without nests, a product draws from the outside good in proportion to both probabilities.
        slope = (prices @ (choice.inside * market.marginal()) * choice.outside) @ weights
        total = xp.sum(choice.inside @ weights)
    else:
        slope, total = xp.sum(market.quantity_jacobian() @ prices), market.quantities().sum()
    change = market.quantities((1 + factor) * prices).sum() - total
    slope = xp.where(factor == 0, slope, change / xp.where(factor == 0, 1.0, factor))
    return slope / xp.where(market.mask.any(), total, 1.0)


def _with_outside(ratios: Array, mask: Array) -> Array:
    inside = xp.where(xp.eye(len(mask), dtype=bool), 0.0, ratios)
    return xp.column_stack([inside, mask - inside.sum(axis=1)])


def diversion(market: Market) -> Array:
    """(J, J + 1) where the sales go that row j's product loses as its price rises; the outside good last."""
    slopes = market.quantity_jacobian().T
    return _with_outside(-slopes / xp.where(market.mask, xp.diag(slopes), 1.0)[:, None], market.mask)


def removal_diversion(market: Market) -> Array:
    """(J, J + 1) as `diversion`, when the product is withdrawn: its buyers' second choices."""
    choice = market.choice()
    across, layers = second_choice_odds(choice)
    weighted = (choice.inside * market.agents.weights[None]).T
    pairs = across @ weighted
    for within, same in layers:
        pairs += same * (within @ weighted)
    return _with_outside(pairs * market.units()[0][None] / _quantities(market)[:, None], market.mask)
