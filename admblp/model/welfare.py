"""Consumer surplus in one market (Small and Rosen 1981)."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from admblp.model.choice import ABSENT
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


class Money(NamedTuple):
    """Agents' marginal utility of money."""

    utility: Array  # (I,)
    uneven: Array  # () bool: it differs between products, so that surplus is an approximation


def money(market: Market) -> Money:
    """Minus the marginal utility of price, averaged over products with logit weights on their utilities."""
    marginal, mask = -market.marginal(), market.mask[:, None]
    # Without the outside good, an agent who hardly ever buys still has weights.
    utility = xp.where(mask, market.utility(), ABSENT)
    odds = xp.exp(utility - xp.stop_gradient(xp.max(utility, axis=0))[None])
    mean = xp.sum(odds * marginal, axis=0) / odds.sum(axis=0)
    if market.products.pairs is not None:
        mean = xp.where((utility > ABSENT).any(axis=0), mean, _without_options(market))
    return Money(mean, _departs(market, marginal, mean))


def _without_options(market: Market) -> Array:
    """(I,) for agents with no product to choose: pairwise terms are taken at a price of zero."""
    products, mask = market.products, market.mask[:, None]
    assert products.pairs is not None
    marginal = replace(market, products=products._replace(pairs=None)).marginal()
    pairwise = products.pairs.marginal(market.psi, 0 * products.prices, market.agents.traits)
    worth = -xp.sum(xp.where(mask, marginal + pairwise / market.scale, 0.0), axis=0) / mask.sum()
    # Someone without income has no surplus, at whatever rate.
    return xp.where(worth == 0, 1.0, worth)


def departs(market: Market, worth: Array) -> Array:
    """() whether any agent's marginal utility of money, on any product, is other than `worth` (I,)."""
    return _departs(market, -market.marginal(), worth)


def _departs(market: Market, marginal: Array, worth: Array) -> Array:
    differs = xp.abs(marginal - worth[None]) > 1e-9 * xp.abs(worth)[None]
    if market.products.pairs is not None:
        differs = differs & (market.utility() > ABSENT)
    return (differs & market.mask[:, None] & (market.agents.weights != 0)[None]).any()


def surplus(market: Market, worth: Array, prices: Array | None = None) -> Array:
    """(I,) each agent's surplus, given the marginal utility of money `worth` (I,); zero on padding."""
    real = market.agents.weights != 0
    return xp.where(real, market.choice(prices).value / xp.where(real, worth, 1.0), 0.0)
