"""Consumer surplus in one market (Small and Rosen 1981).

It is the area under demand. Where shares are of a budget, a purchase is 1 / price units, so that money's
marginal utility is price times that of price.
"""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from admblp.model.choice import ABSENT
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


class Money(NamedTuple):
    """Agents' marginal utility of money."""

    utility: Array  # (I,)
    uneven: Array  # () bool: it differs between products or prices, so that surplus is an approximation


def _worth(market: Market, prices: Array | None = None) -> Array:
    """(J, I) the marginal utility of the money that is spent on each product."""
    marginal = -market.marginal(prices)
    return marginal / market.units(prices)[0][:, None] if market.products.expenditure else marginal


def money(market: Market) -> Money:
    """Its marginal utility, averaged over products with logit weights on their utilities."""
    marginal, mask = _worth(market), market.mask[:, None]
    # Without the outside good, an agent who hardly ever buys still has weights.
    utility = xp.where(mask, market.utility(), ABSENT)
    odds = xp.exp(utility - xp.stop_gradient(xp.max(utility, axis=0))[None])
    mean = xp.sum(odds * marginal, axis=0) / odds.sum(axis=0)
    if market.products.pairs is not None:
        mean = xp.where((utility > ABSENT).any(axis=0), mean, _without_options(market))
    if market.products.expenditure:
        curved = _departs(market, _worth(market, market.products.prices / 2), mean)
    else:
        curved = xp.array(not market.products.linear)
    return Money(mean, _departs(market, marginal, mean) | curved)


def _without_options(market: Market) -> Array:
    """(I,) for agents with no product to choose: pairwise terms are taken at a price of zero."""
    products, mask = market.products, market.mask[:, None]
    assert products.pairs is not None
    if products.expenditure:
        # Nothing is free there.
        each = _worth(market)
    else:
        marginal = replace(market, products=products._replace(pairs=None)).marginal()
        pairwise = products.pairs.marginal(market.psi, 0 * products.prices, market.agents.traits)
        each = -marginal - pairwise / market.scale
    worth = xp.sum(xp.where(mask, each, 0.0), axis=0) / mask.sum()
    # Someone without income has no surplus, at whatever rate.
    return xp.where(worth == 0, 1.0, worth)


def departs(market: Market, worth: Array) -> Array:
    """() whether any agent's marginal utility of money, on any product, is other than `worth` (I,)."""
    return _departs(market, _worth(market), worth)


def _departs(market: Market, marginal: Array, worth: Array) -> Array:
    differs = xp.abs(marginal - worth[None]) > 1e-9 * xp.abs(worth)[None]
    if market.products.pairs is not None:
        differs = differs & (market.utility() > ABSENT)
    return (differs & market.mask[:, None] & (market.agents.weights != 0)[None]).any()


def surplus(market: Market, worth: Array, prices: Array | None = None) -> Array:
    """(I,) each agent's surplus, given the marginal utility of money `worth` (I,); zero on padding."""
    real = market.agents.weights != 0
    return xp.where(real, market.choice(prices).value / xp.where(real, worth, 1.0), 0.0)
