"""Mean utilities that reproduce one market's observed shares, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from admblp.errors import ModelError, require_choice
from admblp.gmm.fixed_points import ROUNDING, FixedPoint, anderson, implicit
from admblp.gmm.tangents import with_tangent
from admblp.model.choice import TINY, Choice, Nesting, Nests, choose, response, scales, share_operator
from admblp.model.pairs import Offsets
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import SOLUTION

ACCELERATED_STEPS = 60
LARGEST = 1e4  # a δ beyond this is running off, and earns no further allowance for rounding
REACH = 100.0  # how far δ/λ may move before probabilities that underflowed at the start could matter


@jax.tree_util.register_static
@dataclass(frozen=True)
class Inversion:
    """How shares are inverted.

    `derivative` is "block" (a dense solve per market; every mode of differentiation), "adjoint"
    (a fixed point; reverse mode only) or "auto" (whichever is faster for the task).
    """

    tolerance: float = 1e-13
    max_iterations: int = 1000
    derivative: str = "auto"

    def __post_init__(self) -> None:
        require_choice("derivative rule", self.derivative, ["auto", "block", "adjoint"])
        if not self.tolerance >= 0 or self.max_iterations < 1:
            raise ModelError("Inversion needs a tolerance of at least 0 and max_iterations of at least 1.")


def _log_ratio(observed: Array, predicted: Array) -> Array:
    """log(observed / predicted), and zero with a zero derivative where nothing is observed."""
    there = observed > 0
    return xp.log(xp.where(there, observed, 1.0) / xp.where(there, xp.maximum(predicted, TINY), 1.0))


class _Target(NamedTuple):
    shares: Array  # (J,) zero on padding
    x: Array  # (J, K)
    tastes: Array  # (K, I)
    weights: Array  # (I,)
    nests: Nesting
    offsets: Offsets | None = None

    @property
    def mask(self) -> Array:
        return self.shares > 0

    def choice(self, delta: Array) -> Choice:
        utility = delta[:, None] + self.x @ self.tastes
        if self.offsets is not None:
            utility = utility + self.offsets.total(self.nests)
        return choose(utility, self.mask, self.nests)

    def gap(self, shares: Array) -> Array:
        """(J,) log S − log s."""
        return _log_ratio(self.shares, shares)


def _outside_share_step(target: _Target, shares: Array) -> Array:
    """(J,) the update of Fukasawa (2024), which is exact without random coefficients."""
    step = target.gap(shares) if target.nests is None else target.nests.scale * target.gap(shares)
    for members, own, outer in scales(target.nests):
        step = step + (outer - own) * (_log_ratio(members @ target.shares, members @ shares) @ members)
    outside = xp.maximum(1 - shares.sum(), 1e-16) / (1 - target.shares.sum())
    return xp.where(target.mask, step + xp.log(outside), 0.0)


def _solve(choice: Choice, weights: Array, right: Array, damping: float | Array = 0.0) -> Array:
    """Solve (∂log s/∂δ + damping·I) x = right (J,), in the smaller of products and agents."""
    products, agents = choice.inside.shape
    shares = (choice.inside @ weights)[:, None]
    shares = xp.where(shares > TINY, shares, 1.0)
    if choice.nests is None and agents < products:
        buyers = choice.inside * weights[None] / shares / (1 + damping)
        inner = xp.solve_dominant(xp.eye(agents) - choice.inside.T @ buyers, right @ choice.inside)
        return (right + buyers @ inner) / (1 + damping)
    diagonal = (xp.ones(products) if choice.nests is None else 1 / choice.nests.scale) + damping
    if isinstance(choice.nests, Nests) and 2 * agents * len(choice.nests.rho) < products:
        # The response is of low rank: one column for each agent in each nest.
        members, rho = choice.nests
        upper, parts = members @ choice.inside, [choice.within * own[:, None] for own in members]
        weighted = choice.inside * weights[None] / (shares * diagonal[:, None])
        buyers = xp.concatenate(
            [
                weighted * (upper[g][None] + own[:, None] * rho[g] / (1 - rho[g]))
                for g, own in enumerate(members)
            ],
            axis=1,
        )
        within, right = xp.concatenate(parts, axis=1), right / diagonal
        return right + buyers @ xp.solve_dominant(xp.eye(within.shape[1]) - within.T @ buyers, right @ within)
    return xp.solve_dominant(xp.diag(diagonal) - response(choice, weights)[1] / shares, right)


class _Descent(NamedTuple):
    point: Array  # (J,) the next δ to try
    delta: Array  # (J,) the best δ so far
    step: Array  # (J,) the step from it
    potential: Array  # ()
    error: Array  # ()
    damping: Array  # ()
    iterations: Array  # ()


def _newton(target: _Target, start: FixedPoint, tolerance: float, max_iterations: int) -> FixedPoint:
    """The safeguard: damped Newton steps, with probabilities recomputed from utilities at each one.

    δ minimises a convex potential, which decides whether a step stands. A step that would not descend
    gives way to the contraction of Berry, Levinsohn and Pakes (1995).
    """
    scale = xp.ones_like(start.value) if target.nests is None else target.nests.scale
    shortest = xp.min(scale)

    def unfinished(state: _Descent) -> Array:
        size = xp.minimum(xp.max(xp.abs(state.delta)), LARGEST)
        return ~(state.error <= tolerance + ROUNDING * size / shortest)

    def advance(state: _Descent) -> _Descent:
        choice = target.choice(state.point)
        shares = choice.inside @ target.weights
        gap = target.gap(shares)
        error = xp.max(xp.where(xp.isnan(gap), xp.inf, xp.abs(gap)))
        surplus = choice.value @ target.weights
        potential = surplus - target.shares @ state.point
        noise = 16 * ROUNDING * xp.abs(surplus)
        level = (potential < state.potential + noise) & (error < state.error)
        better = (potential < state.potential - noise) | level
        damping = xp.where(better, state.damping / 4, xp.minimum(state.damping * 4, 1.0))
        delta = xp.where(better, state.point, state.delta)
        # Newton's step in log shares can climb the potential when ρ is near one. The contraction's cannot.
        step, plain = _solve(choice, target.weights, gap, damping), scale * gap
        step = xp.where((target.shares - shares) @ (step - plain / 10) > 0, step, plain)
        step = xp.where(better, step, state.step / 4)
        # A step that has shrunk to nothing, or a δ that has run off, will not recover.
        hopeful = (
            xp.isfinite(step).all()
            & (better | (delta + step != delta).any())
            & (xp.max(xp.abs(delta)) < 100 * LARGEST)
        )
        return _Descent(
            delta + step,
            delta,
            step,
            xp.where(better, potential, state.potential),
            xp.where(better, error, state.error),
            xp.maximum(damping, 1e-12),
            xp.where(hopeful, state.iterations + 1, max_iterations),
        )

    delta, unknown = start.value, xp.array(xp.inf)
    error = xp.where(start.converged, 0.0, unknown)
    first = _Descent(delta, delta, delta, unknown, error, xp.array(1.0), start.iterations)
    last = xp.while_loop(lambda s: unfinished(s) & (s.iterations < max_iterations), advance, first)
    return FixedPoint(last.delta, ~unfinished(last), last.iterations)


def _accelerated(target: _Target, start: Array, options: Inversion, trusted: Any = False) -> FixedPoint:
    """δ (J,) by Anderson's method, which may fail. A `trusted` () start is left as it is."""
    shares = share_operator(target.choice(start), target.weights)
    reach = REACH * (1.0 if target.nests is None else target.nests.scale)
    # The outside share is a difference from one, so its rounding error grows as it shrinks.
    blur = ROUNDING / (1 - target.shares.sum())

    def step(change: Array) -> Array:
        moved = change + _outside_share_step(target, shares(change))
        return xp.where(xp.abs(moved) < reach, moved, xp.nan)

    steps = min(ACCELERATED_STEPS, options.max_iterations)
    fast = anderson(step, xp.zeros_like(start), xp.where(trusted, xp.inf, options.tolerance + blur), steps)
    sharp = fast.converged & (blur < options.tolerance + 100 * ROUNDING)
    return FixedPoint(start + fast.value, sharp | trusted, xp.minimum(fast.iterations, steps))


def _find(target: _Target, start: Array, options: Inversion) -> FixedPoint:
    fast = _accelerated(target, start, options)
    return _newton(target, fast, options.tolerance + 2 * ROUNDING, options.max_iterations)


def _block_rule(delta: Array, target: _Target) -> tuple[Callable[[_Target], Array], Callable[[Array], Array]]:
    """The gap in log shares as a function of the target, and the solve that turns its change into δ's."""
    choice = target.choice(delta)

    def gap(moved: _Target) -> Array:
        if target.nests is not None:
            return moved.gap(moved.choice(delta).inside @ moved.weights)
        # This has the derivative of the shares, by matrix products alone: no (J, I) array per direction.
        weighted = target.weights[None] * moved.tastes
        average = xp.sum((moved.x.T @ choice.inside) * weighted, axis=0)
        sums = choice.inside @ xp.vstack([moved.weights - average, weighted]).T
        shares = sums[:, 0] + xp.sum(moved.x * sums[:, 1:], axis=1)
        if target.offsets is not None and moved.offsets is not None:
            shares = shares + target.offsets.share_change(choice, target.weights, moved.offsets.psi)
        return (moved.shares - shares) / xp.where(target.mask, target.shares, xp.inf)

    return gap, partial(_solve, choice, target.weights)


def _contraction(delta: Array, target: _Target) -> Array:
    moved = delta + _outside_share_step(target, target.choice(delta).inside @ target.weights)
    return xp.where(target.mask, moved, 0.0)


def invert(
    shares: Array,
    x: Array,
    tastes: Array,
    weights: Array,
    start: Array | None = None,
    nests: Nesting = None,
    options: Inversion = Inversion(),
    offsets: Offsets | None = None,
) -> FixedPoint:
    """δ (J,) at which the model's shares equal `shares` (J,), given agents' `weights` (I,).

    Utility is δ + `x` (J, K) · `tastes` (K, I). Products with a share of zero are padding. Derivatives are
    implicit: `start` (J,), which defaults to the logit solution, affects only the time taken.
    """
    target = _Target(shares, x, tastes, weights, nests, offsets)
    frozen = xp.stop_gradient(target)
    start = logit_delta(frozen.shares, frozen.nests) if start is None else xp.stop_gradient(start)
    found = _find(frozen, xp.where(target.mask, start, 0.0), options)
    delta = checkpoint_name(found.value, SOLUTION) if xp.compiles else found.value
    if options.derivative == "adjoint":
        return found._replace(value=implicit(_contraction, 1000, delta, target))
    return found._replace(value=with_tangent(delta, target, _block_rule))


def invert_quickly(
    shares: Array,
    x: Array,
    tastes: Array,
    weights: Array,
    start: Array,
    nests: Nesting,
    options: Inversion,
    offsets: Offsets | None,
    trusted: Array,
) -> FixedPoint:
    """As `invert`, without the safeguard, which is rarely needed and slow to compile.

    Where it fails, `invert_safely` gives a start that is `trusted` () and only needs its derivatives.
    """
    target = _Target(shares, x, tastes, weights, nests, offsets)
    start = xp.where(target.mask, xp.stop_gradient(start), 0.0)
    found = _accelerated(xp.stop_gradient(target), start, options, trusted)
    return found._replace(value=with_tangent(found.value, target, _block_rule))


def invert_safely(
    shares: Array,
    x: Array,
    tastes: Array,
    weights: Array,
    start: Array,
    nests: Nesting,
    options: Inversion,
    offsets: Offsets | None,
) -> FixedPoint:
    """As `invert`, without derivatives."""
    target = _Target(shares, x, tastes, weights, nests, offsets)
    return _find(target, xp.where(target.mask, start, 0.0), options)


def logit_delta(shares: Array, nests: Nesting = None) -> Array:
    """(J,) the closed-form δ of the logit and nested logit (Berry 1994); zero on padding."""
    mask = shares > 0
    delta = xp.log(xp.where(mask, shares / (1 - shares.sum()), 1.0))
    for members, own, outer in scales(nests):
        totals = xp.where(mask, (members @ shares) @ members, 1.0)
        delta = delta - (outer - own) * xp.log(xp.where(mask, shares / totals, 1.0))
    return delta
