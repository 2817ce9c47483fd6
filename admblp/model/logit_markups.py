"""Bertrand markups without nests, with a derivative that needs no (J, I) array per direction."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from admblp.model.choice import choose
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp


class _Pricing(NamedTuple):
    shares: Array  # (J,) as observed; zero on padding
    delta: Array  # (J,)
    x: Array  # (J, K)
    tastes: Array  # (K, I)
    slopes: Array  # (J, Q) times `marginals` is each agent's weight times their marginal utility of price
    marginals: Array  # (Q, I)
    stakes: Array  # (J, F)
    members: Array  # (J, F)


def logit_markups(market: Market, stakes: Array, members: Array) -> Array:
    """(J,) markups under the ownership matrix `stakes` (J, F) · `members`′."""
    products, weights = market.products, market.agents.weights
    terms, slopes = [term for term, _ in products.random.formulas], products.random.slope(products.prices)
    mean = products.priced.slope(products.prices) @ market.alpha
    left = xp.column_stack([mean, *(slopes[:, term] for term in terms)])
    right = xp.stack([weights, *(weights * market.tastes[term] for term in terms)])
    x = products.random.values
    at = _Pricing(products.shares, market.delta, x, market.tastes, left, right, stakes, members)
    return _markups(at) if xp.compiles else _solve(at)[0]


def _solve(at: _Pricing) -> tuple[Array, Array, Array, Array, Array]:
    """Markups (J,); probabilities (J, I), also times marginal utilities; recapture and the system (J, J)."""
    mask = at.shares > 0
    inside = choose(at.delta[:, None] + at.x @ at.tastes, mask).inside
    weighted = inside * (at.slopes @ at.marginals)
    cross = (at.stakes @ at.members.T) * (weighted @ inside.T)
    matrix = cross - xp.diag(xp.where(mask, weighted.sum(axis=1), -1.0))
    # Rows are scaled by shares, which may differ by many orders of magnitude.
    matrix = matrix / xp.where(mask, at.shares, 1.0)[:, None]
    return xp.solve(matrix, mask.astype(float)), inside, weighted, cross, matrix


@jax.custom_jvp
def _markups(at: _Pricing) -> Array:
    return _solve(at)[0]


@partial(_markups.defjvp, symbolic_zeros=True)
def _tangent(primals: tuple[_Pricing], tangents: tuple[_Pricing]) -> tuple[Array, Array]:
    (at,) = primals
    moving = {name: leaf for name, leaf in tangents[0]._asdict().items() if type(leaf) is not SymbolicZero}
    values = {name: getattr(at, name) for name in moving}
    if moving.keys() & {"x", "stakes", "members"}:
        return jax.jvp(lambda changed: _solve(at._replace(**changed))[0], (values,), (moving,))
    markups, inside, weighted, cross, matrix = _solve(at)
    earned = at.members.T * markups[None]
    profits, by_term = earned @ inside, (earned[None] * at.x.T[:, None]) @ inside
    net = markups[:, None] - at.stakes @ profits
    direct = weighted * net

    def conditions(changed: dict[str, Array]) -> Array:
        """(J,) a function with the derivative of the first-order conditions at fixed markups."""
        to = at._replace(**changed)
        average, moved = to.delta @ inside, xp.zeros_like(profits)
        # XLA is far slower to sum over a short leading axis than to add its slices.
        for mean, own, tastes in zip(at.x.T @ inside, by_term, to.tastes, strict=True):
            average, moved = average + mean * tastes, moved + own * tastes[None]
        sums = direct @ xp.vstack([average, to.tastes]).T
        kept = to.delta * direct.sum(axis=1) - sums[:, 0] + xp.sum(at.x * sums[:, 1:], axis=1)
        # XLA transposes a product's right side, so the array that grows with the directions is on the left.
        others = xp.sum(at.stakes.T * ((moved - profits * average[None]) @ weighted.T), axis=0)
        scaled = xp.sum(to.slopes * ((inside * net) @ to.marginals.T), axis=1)
        return to.shares + kept + scaled - others - cross @ (markups * to.delta)

    right = jax.jvp(conditions, (values,), (moving,))[1]
    mask = at.shares > 0
    return markups, xp.solve(matrix, xp.where(mask, right, 0.0) / xp.where(mask, at.shares, 1.0))
