"""Substitution between groups of one market's products, such as firms or segments.

`members` (J, G) has a one in each product's group. A group's price rises when all of its prices rise in
proportion, and its sales are its products' quantities added up.
"""

from dataclasses import replace

from jax import Array

from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


def _responses(market: Market, members: Array) -> Array:
    """(G, G) the change in the sales of each column's group, per relative rise in the row's prices."""
    return (members.T @ (market.quantity_jacobian() * market.products.prices[None]) @ members).T


def _ratios(changes: Array) -> Array:
    inside = xp.where(xp.eye(len(changes), dtype=bool), 0.0, -changes / xp.diag(changes)[:, None])
    return xp.column_stack([inside, 1 - inside.sum(axis=1)])


def group_elasticities(market: Market, members: Array) -> Array:
    """(G, G) the elasticity of each row's sales to each column's prices."""
    return _responses(market, members).T / (market.products.quantities @ members)[:, None]


def group_diversion(market: Market, members: Array) -> Array:
    """(G, G + 1) where the sales go that each row loses as its prices rise; the outside good last."""
    return _ratios(_responses(market, members))


def group_removal(market: Market, members: Array) -> Array:
    """(G, G + 1) as `group_diversion`, when all the row's products are withdrawn."""
    shares = market.products.shares

    def change(gone: Array) -> Array:
        rest = replace(market, products=market.products._replace(shares=shares * (1 - gone)))
        return (rest.quantities() - market.products.quantities) @ members

    return _ratios(xp.stack([change(members[:, k]) for k in range(members.shape[1])]))
