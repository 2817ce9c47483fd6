"""How firms set prices in one market: multi-product Bertrand competition, with any profit weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from admblp.gmm.fixed_points import FixedPoint, anderson, fixed_point
from admblp.model.choice import own_response, response
from admblp.model.logit_markups import logit_markups
from admblp.model.market import Market
from admblp.runtime.solving import solve

# The step in relative prices below which the iteration is accelerated.
NEAR = 1e-5

# Marginal costs (J,), unit taxes included, or a function that gives them at any prices (J,).
Costs = Array | Callable[[Array], Array]


def _ownership(market: Market) -> tuple[Array, Array]:
    """Factors (J, F) of the ownership matrix: the stakes of each price-setter, and who earns each profit."""
    products = market.products
    assert products.firms is not None
    members = jax.nn.one_hot(products.firms, market.firm_count, dtype=float) * market.mask[:, None]
    if products.stakes is None:
        return members, members
    stakes = products.stakes[:, : market.firm_count] * market.mask[:, None]
    # Only weights relative to that of the product's own profit matter.
    return stakes / jnp.where(market.mask, jnp.sum(stakes * members, axis=1), 1.0)[:, None], members


def ownership_matrix(market: Market) -> Array:
    """(J, J) the weight of product k's profit, in column k, in setting the price of product j."""
    stakes, members = _ownership(market)
    return stakes @ members.T


def first_order(market: Market, prices: Array | None = None) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Firms' first-order conditions, shares + own·η − recaptured(η) = 0, in markups η (J,).

    Returns shares (J,), own (J,) and the linear function. Everything else here derives from them.
    """
    choice, (stakes, members) = market.choice(prices), _ownership(market)
    weights = market.agents.weights[None] * market.marginal(prices)
    if market.nests is None:
        weighted = choice.inside * weights
        own = weighted.sum(axis=1)

        def recaptured(markups: Array) -> Array:
            # Summing within firms first costs J·I·F, where the matrix would cost J·J·I.
            return jnp.sum(stakes * (weighted @ ((members.T * markups[None]) @ choice.inside).T), axis=1)

    else:
        own, cross = response(choice, weights)

        def recaptured(markups: Array) -> Array:
            return (ownership_matrix(market) * cross) @ markups

    return choice.inside @ market.agents.weights, jnp.where(market.mask, own, -1.0), recaptured


def markups(market: Market) -> Array:
    """(J,) price less marginal cost, at which the observed prices are an equilibrium."""
    if market.nests is None:
        # The same conditions, arranged so that estimation differentiates them faster.
        return logit_markups(market, *_ownership(market))
    _, own, recaptured = first_order(market)
    cross = response(market.choice(), market.agents.weights[None] * market.marginal())[1]
    # Rows are scaled by shares, which may differ by many orders of magnitude.
    shares = jnp.where(market.mask, market.products.shares, 1.0)
    return solve(
        (ownership_matrix(market) * cross - jnp.diag(own)) / shares[:, None],
        market.mask.astype(float),
        lambda markups: (recaptured(markups) - own * markups) / shares,
    )


def conditions(market: Market, prices: Array, costs: Costs, kept: Array | float = 1.0) -> tuple[Array, Array]:
    """Each price-setter's marginal profit (J,), and the `own` (J,) of `first_order`, which is its scale.

    Sellers receive the fraction `kept` (J,) of the price: the rest is an ad valorem tax.
    """
    shares, own, recaptured = first_order(market, prices)
    margins = kept * prices - (costs(prices) if callable(costs) else costs)
    return kept * shares + own * margins - recaptured(margins), own


def price_gap(market: Market, prices: Array, costs: Costs, kept: Array | float = 1.0) -> Array:
    """(J,) prices less those that the ζ-markups of Morrow and Skerlos (2011) imply: zero in equilibrium."""
    marginal_profit, own = conditions(market, prices, costs, kept)
    return marginal_profit / (own * kept)


def equilibrium(
    market: Market,
    costs: Costs,
    start: Array,
    free: Array | None = None,
    max_iterations: int = 1000,
    *,
    kept: Array | float = 1.0,
    forward: bool = False,
) -> FixedPoint:
    """Equilibrium prices (J,), by the ζ-markup iteration from `start` (J,).

    Prices that are not `free` (J,) stay at their start. Derivatives are implicit: in reverse mode, or
    with `forward` in forward mode, which suits many prices and few parameters.
    """
    moves = market.mask if free is None else market.mask & free
    # Relative prices make the tolerance free of the currency.
    unit = lax.stop_gradient(jnp.max(jnp.where(market.mask, jnp.abs(start), 0.0)))
    unit = jnp.where(unit > 0, unit, 1.0)

    def step(relative: Array, _: None = None) -> Array:
        prices = relative * unit
        return jnp.where(moves, prices - price_gap(market, prices, costs, kept), start) / unit

    near, count = _approach(step, start / unit, max_iterations)
    if forward:
        found = _forward_fixed_point(step, near, max_iterations)
    else:
        found = fixed_point(step, near, None, max_iterations=max_iterations)
    return FixedPoint(jnp.where(moves, found.value * unit, start), found.converged, count + found.iterations)


def _approach(step: Callable[[Array], Array], start: Array, max_iterations: int) -> tuple[Array, Array]:
    """A point (J,) near a fixed point, by plain steps, or `start` if they find none; and their number.

    Accelerated from afar, the search can stall where the steps are small but not zero, or end at prices
    that are not a maximum. Plain steps move past both.
    """
    explicit, constants = jax.closure_convert(step, start)
    constants, start = lax.stop_gradient((constants, start))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moved = explicit(state[0], *constants)
        return moved, jnp.linalg.norm(moved - state[0]), state[2] + 1

    first = (start, jnp.array(jnp.inf), jnp.array(0))
    point, size, count = lax.while_loop(lambda s: (s[1] > NEAR) & (s[2] < max_iterations), advance, first)
    return jnp.where(size <= NEAR, point, start), count


def _forward_fixed_point(step: Callable[[Array], Array], start: Array, max_iterations: int) -> FixedPoint:
    """As `fixed_point`, with the tangent rather than the adjoint found as a fixed point of its own."""

    def root(gap: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        found = anderson(lambda x: x - gap(x), point, 1e-13, max_iterations)
        # Integers among the auxiliary outputs would break differentiation.
        return found.value, jnp.array([found.converged, found.iterations], dtype=float)

    def tangent(operator: Callable[[Array], Array], right: Array) -> Array:
        scale = jnp.maximum(jnp.max(jnp.abs(right)), 1e-300)
        found = anderson(lambda u: u + right / scale - operator(u), right / scale, 1e-11, max_iterations)
        return jnp.where(found.converged, found.value * scale, jnp.nan)

    value, status = lax.custom_root(lambda x: x - step(x), start, root, tangent, has_aux=True)
    return FixedPoint(value, status[0] > 0, status[1].astype(int))


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """(J, J), a column at a time: all at once would hold J copies of every (J, I) array."""
    return lax.map(jax.linearize(function, point)[1], jnp.eye(len(point))).T


def is_maximum(market: Market, prices: Array, costs: Costs, free: Array, kept: Array | float = 1.0) -> Array:
    """() whether every firm's objective is concave at `prices` (J,), in its prices that are `free` (J,)."""
    hessian = _jacobian(lambda moved: conditions(market, moved, costs, kept)[0], prices)
    members = _ownership(market)[1] * free[:, None]
    scale = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    blocks = jnp.where(members @ members.T > 0, -hessian / jnp.outer(scale, scale), jnp.eye(len(prices)))
    # One market at a time, for the reason that `solving` gives.
    return jnp.isfinite(sequential_vmap(jnp.linalg.cholesky)(lax.stop_gradient(blocks))).all()


def passthrough(market: Market) -> Array:
    """(J, J) the change in the price of product j, in row j, per unit of the marginal cost of product k."""
    prices = market.products.prices
    costs = prices - markups(market)
    in_prices = _jacobian(lambda moved: price_gap(market, moved, costs), prices)
    return -solve(in_prices, _jacobian(lambda moved: price_gap(market, prices, moved), costs))


def pricing_pressure(market: Market, costs: Array) -> Array:
    """(J,) the rise in each product's own cost that would move its price as this market's ownership does.

    At the `costs` (J,) of an earlier ownership, that is the value of newly recaptured sales.
    """
    slopes = (own_response(market.choice()) * market.marginal()) @ market.agents.weights
    return -conditions(market, market.products.prices, costs)[0] / jnp.where(market.mask, slopes, -1.0)
