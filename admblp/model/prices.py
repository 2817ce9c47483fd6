"""Searching for one market's equilibrium prices."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jax import Array

from admblp.gmm.fixed_points import FixedPoint, anderson, fixed_point, forward_fixed_point
from admblp.model.choice import ABSENT, levels
from admblp.model.conduct import Conditions, Costs
from admblp.model.games.roots import inverse_slope, newton
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp

# The step in relative prices below which the iteration is accelerated.
NEAR = 1e-4
# Prices this many times the market's highest starting price or cost have run away.
RUNAWAY = 1e3
# A path is given up where it cannot be followed for this fraction of its length, in so many iterations.
SHORTEST_STRIDE, STRIDE_ITERATIONS = 1 / 40, 15
# A share of exp(−FAINT) is nothing to anyone, and still far from underflow.
FAINT = 200.0


class Search:
    """The ζ-markup iteration, in prices relative to the highest at the `start` (J,), so in any currency.

    Prices that are not `free` (J,) stay at their start. The others begin there, or at `first` (J,).
    With `faint`, shares are kept from underflowing.
    """

    def __init__(
        self,
        market: Market,
        costs: Costs,
        start: Array,
        free: Array | None,
        kept: Array | float,
        faint: bool = False,
        first: Array | None = None,
    ) -> None:
        self.moves = market.mask if free is None else market.mask & free
        self.start, self.conditions, self.faint = start, Conditions(market, costs, kept), faint
        unit = xp.stop_gradient(xp.max(xp.where(market.mask, xp.abs(start), 0.0)))
        self.unit = xp.where(unit > 0, unit, 1.0)
        self.first = xp.stop_gradient(
            (start if first is None else xp.where(self.moves, first, start)) / self.unit
        )
        levels = xp.abs((costs(start) if callable(costs) else costs) / kept) / self.unit
        self.ceiling = RUNAWAY * xp.stop_gradient(xp.maximum(xp.max(xp.where(self.moves, levels, 0.0)), 1.0))

    def gap(self, relative: Array) -> Array:
        """(J,) what a step takes off these relative prices (J,)."""
        prices, market = relative * self.unit, self.conditions.market
        gap = self.conditions.gap(prices, _within_sight(market, prices) if self.faint else market)
        return xp.where(self.moves, gap, prices - self.start) / self.unit

    def step(self, relative: Array, _: None = None) -> Array:
        return relative - self.gap(relative)

    def around(self, relative: Array) -> Callable[..., Array]:
        """A step that converges near these relative prices (J,)."""
        return self.step

    def prices(self, relative: Array) -> Array:
        return xp.where(self.moves, relative * self.unit, self.start)

    def sane(self, relative: Array) -> Array:
        """() whether no price (J,) is undefined or has run away."""
        return xp.all(~self.moves | (xp.abs(relative) < self.ceiling))

    def negative(self, relative: Array) -> Array:
        """() whether a price (J,) that started above zero no longer is."""
        return xp.any(self.moves & (relative <= 0) & (self.start > 0))

    def approach(self, max_iterations: int | Array) -> FixedPoint:
        """Relative prices (J,) near a fixed point, by plain steps, or the last ones tried.

        Accelerated from afar, the search can stall where the steps are small but not zero, or end at prices
        that are not a maximum. Plain steps move past both.
        """
        step = xp.frozen(self.step, self.first)

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            moved = step(state[0])
            return moved, xp.sqrt(xp.sum((moved - state[0]) ** 2)), state[2] + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            sound = self.sane(state[0]) & ~self.negative(state[0])
            return sound & (state[1] > NEAR) & (state[2] < max_iterations)

        point, size, count = xp.while_loop(unfinished, advance, (self.first, xp.array(xp.inf), xp.array(0)))
        return FixedPoint(point, size <= NEAR, count)

    def follow(self, max_iterations: int | Array) -> FixedPoint:
        """Relative prices (J,) at the end of the path on which the gap at the start closes bit by bit.

        It ends early where the equilibrium that the start belongs to ceases to exist.
        """
        initial = self.gap(self.first)

        def advance(path: _Path) -> _Path:
            done = xp.minimum(path.done + path.stride, 1.0)
            found = anderson(
                lambda x: self.step(x) + (1 - done) * initial, path.point, NEAR / 10, STRIDE_ITERATIONS
            )
            good = found.converged & self.sane(found.value)
            return _Path(
                xp.where(good, found.value, path.point),
                xp.where(good, done, path.done),
                path.stride * xp.where(good, 1.5, 0.4),
                path.iterations + found.iterations,
            )

        def unfinished(path: _Path) -> Array:
            return (
                (path.done < 1)
                & (path.stride > SHORTEST_STRIDE)
                & (path.iterations + STRIDE_ITERATIONS <= max_iterations)
            )

        end = xp.while_loop(
            unfinished, advance, _Path(self.first, xp.array(0.0), xp.array(0.25), xp.array(0))
        )
        return FixedPoint(end.point, end.done >= 1, end.iterations)

    def finish(self, near: FixedPoint, max_iterations: int | Array) -> Array:
        """(J,) relative prices, to full precision if the search had come `near`."""
        return anderson(self.step, near.value, xp.where(near.converged, 1e-13, xp.inf), max_iterations).value


class NewtonSearch(Search):
    """The same by Newton's method, for conduct under which plain steps would overshoot."""

    def around(self, relative: Array) -> Callable[..., Array]:
        inverse = inverse_slope(xp.frozen(self.gap, self.first), xp.stop_gradient(relative))
        return lambda point, _=None: point - inverse @ self.gap(point)

    def approach(self, max_iterations: int | Array) -> FixedPoint:
        return newton(xp.frozen(self.gap, self.first), self.first, max_iterations)

    def follow(self, max_iterations: int | Array) -> FixedPoint:
        """From the other start: the observed prices."""
        return newton(
            xp.frozen(self.gap, self.first), xp.stop_gradient(self.start / self.unit), max_iterations
        )

    def finish(self, near: FixedPoint, max_iterations: int | Array) -> Array:
        return near.value


def search_for(market: Market) -> type[Search]:
    """The search that suits a market's conduct."""
    return Search if market.products.rules is None else NewtonSearch


class _Path(NamedTuple):
    point: Array  # (J,)
    done: Array  # () the fraction of the gap that is closed there
    stride: Array  # ()
    iterations: Array  # ()


def _within_sight(market: Market, prices: Array) -> Market:
    """The market with hopeless products made just good enough for their shares not to underflow.

    They still matter to no one, and their markups are the limit of those of ever smaller shares.
    """
    real = market.mask[:, None] & (market.agents.weights != 0)[None]
    real = real & ((utility := market.utility(prices)) > ABSENT)
    utility = peers = xp.where(real, utility, ABSENT)
    scale: Array | float = 1.0
    if market.nests is not None:
        members, scale = levels(market.nests)[-1].members, market.nests.scale
        peers = members.T @ xp.max(xp.where(members[:, :, None] > 0, utility[None], ABSENT), axis=1)
    best = xp.maximum(xp.max(utility, axis=0), 0.0)[None]
    in_nest = xp.min(xp.where(real, peers - utility, -ABSENT), axis=1) - FAINT * scale
    lift = xp.maximum(in_nest, 0.0) + xp.maximum(xp.min(best - peers, axis=1) - FAINT, 0.0)
    return replace(market, delta=market.delta + xp.where(real.any(axis=1), market.scale * lift, 0.0))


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
    """Equilibrium prices (J,) under the market's conduct, searched for from `start` (J,).

    Prices that are not `free` (J,) stay at their start. Derivatives are implicit: in reverse mode, or
    with `forward` in forward mode, which suits many prices and few parameters.
    """
    search = search_for(market)(market, costs, start, free, kept)
    near = search.approach(max_iterations)
    point = xp.where(near.converged, near.value, search.first)
    if forward:
        found = forward_fixed_point(search.around(point), point, max_iterations)
    else:
        found = fixed_point(search.around(point), point, None, max_iterations=max_iterations)
    sound = found.converged & search.sane(found.value)
    return FixedPoint(search.prices(found.value), sound, near.iterations + found.iterations)
