"""Consumer surplus in one market (Small and Rosen 1981)."""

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
    return Money(mean, _departs(market, marginal, mean))


def departs(market: Market, worth: Array) -> Array:
    """() whether any agent's marginal utility of money, on any product, is other than `worth` (I,)."""
    return _departs(market, -market.marginal(), worth)


def _departs(market: Market, marginal: Array, worth: Array) -> Array:
    differs = xp.abs(marginal - worth[None]) > 1e-9 * xp.abs(worth)[None]
    return (differs & market.mask[:, None] & (market.agents.weights != 0)[None]).any()


def surplus(market: Market, worth: Array, prices: Array | None = None) -> Array:
    """(I,) each agent's surplus, given the marginal utility of money `worth` (I,); zero on padding."""
    real = market.agents.weights != 0
    return xp.where(real, market.choice(prices).value / xp.where(real, worth, 1.0), 0.0)
