"""Whether prices that meet the first-order conditions maximise profits."""

from jax import Array

from admblp.model import conduct
from admblp.model.choice import scales, share_jacobian
from admblp.model.games.roots import differences
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


def is_maximum(
    market: Market, prices: Array, costs: conduct.Costs, free: Array, kept: Array | float = 1.0
) -> Array:
    """() whether every firm's objective is concave at `prices` (J,), in its prices that are `free` (J,)."""
    if market.products.rules is not None:
        return _under_rules(market, prices, conduct.Conditions(market, costs, kept), free)
    if market.products.linear and not callable(costs):
        hessian = _within_firms(market, prices, kept * prices - costs, kept * xp.ones_like(prices))
    else:
        conditions = conduct.Conditions(market, costs, kept)
        hessian = xp.jacobian(lambda moved: conditions(moved)[0], prices)
    members = conduct.firms(market) * free[:, None]
    return _concave(hessian, members @ members.T)


def _concave(hessian: Array, together: Array) -> Array:
    """() whether (J, J) is negative definite within the blocks that are `together` (J, J)."""
    scale = xp.sqrt(xp.abs(xp.diag(hessian)))
    return xp.positive_definite(xp.where(together > 0, -hessian / xp.outer(scale, scale), xp.eye(len(scale))))


def _under_rules(market: Market, prices: Array, conditions: conduct.Conditions, free: Array) -> Array:
    unit, kept = xp.max(xp.abs(prices) * market.mask), conditions.kept * xp.ones(len(prices))
    found = xp.array(True)

    def excess() -> Array:
        return differences(lambda relative: kept * conditions.gap(relative * unit), prices / unit) / unit

    for hessian, together in market.products.rules.curvatures(market, prices, kept, excess):
        found = found & _concave(hessian, together * xp.outer(free, free))
    return found


def _within_firms(market: Market, prices: Array, margins: Array, kept: Array) -> Array:
    """(J, J) the conditions' Jacobian between one firm's products, in closed form and J times sooner.

    It holds for constant costs and utility that is linear in price.
    """
    choice, marginal, owners = (
        market.choice(prices),
        market.marginal(prices),
        conduct.ownership_matrix(market),
    )
    weights = market.agents.weights[None] * marginal
    moved, weighted = marginal * choice.inside, weights * choice.inside
    scale = xp.ones_like(prices) if market.nests is None else market.nests.scale
    # What a rise in a product's utility adds to its firm's profit from an agent, per purchase of it: within
    # each nest from the inside out, and then overall.
    net, nested = (margins / scale)[:, None], []
    for (members, own, outer), within in zip(
        scales(market.nests)[::-1], choice.conditionals[::-1], strict=True
    ):
        same, extra = members.T @ members, (1 / own - 1 / outer)[:, None]
        earned = (owners * same) @ (margins[:, None] * within)
        nested.append((same * extra, marginal * within, net - earned / own[:, None]))
        net = net - extra * earned
    net = net - owners @ (margins[:, None] * choice.inside)
    hessian: Array | float = 0.0
    for together, within, above in nested:
        hessian = hessian - together * ((weighted * net) @ within.T + weighted @ (within * above).T)
    half = share_jacobian(choice, weights) * kept[None] - (weighted * net) @ moved.T
    return hessian + half + half.T + xp.diag(xp.sum(weighted * marginal * net, axis=1) / scale)
