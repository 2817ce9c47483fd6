"""Choice probabilities in one market: the one definition that everything else derives from.

J products, I agents, G nests. Padding products have `mask` false; padding agents have weight zero.
Use `jax.vmap`, or `Economy.map`, for a batch of markets.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from admblp.runtime.arrays.namespace import xp

TINY = 1e-300
ABSENT = -1e30  # the utility of a product that is not there; finite, so that derivatives stay finite
# Added to the utility of a product that one agent cannot choose. It stays below ABSENT when scaled by 1 − ρ.
UNAVAILABLE = -1e40


class Nests(NamedTuple):
    """Which nest each product is in, and how strongly tastes are correlated within each nest."""

    members: Array  # (G, J) ones and zeros
    rho: Array  # (G,)

    @property
    def scale(self) -> Array:
        """(J,) λ = 1 − ρ of each product's nest."""
        return 1 - self.rho @ self.members


class Levels(NamedTuple):
    """Nests within nests (Verboven 1996)."""

    each: tuple[Nests, ...]  # from the outside in
    within: tuple[Array, ...] = ()  # in a `Choice`, (J, I) probabilities conditional on each level's nest

    @property
    def scale(self) -> Array:
        """(J,) λ of each product's innermost nest."""
        return self.each[-1].scale


Nesting = Nests | Levels | None


def levels(nests: Nesting) -> tuple[Nests, ...]:
    """The nests at each level, from the outside in."""
    return nests.each if isinstance(nests, Levels) else () if nests is None else (nests,)


def scales(nests: Nesting) -> list[tuple[Array, Array, Any]]:
    """For each level: its members (G, J), its λ (J,), and the λ of the level around it."""
    own = [level.scale for level in levels(nests)]
    return list(zip((level.members for level in levels(nests)), own, [1.0, *own], strict=False))


def closeness(nests: Nesting) -> list[Array]:
    """For each level, (J, J) how much more two products compete for sharing a nest there."""
    return [(members.T @ members) * (1 / own - 1 / outer)[:, None] for members, own, outer in scales(nests)]


class Choice(NamedTuple):
    """Every agent's choice probabilities."""

    inside: Array  # (J, I)
    outside: Array  # (I,)
    value: Array  # (I,) expected utility of the best option
    within: Array | None = None  # (J, I) conditional on the product's innermost nest
    nests: Nesting = None

    @property
    def conditionals(self) -> tuple[Array, ...]:
        """For each level, (J, I) probabilities conditional on the product's nest there."""
        if isinstance(self.nests, Levels):
            return self.nests.within
        return () if self.within is None else (self.within,)


def _logit(utility: Array) -> Choice:
    shift = xp.stop_gradient(xp.maximum(xp.max(utility, axis=0), 0.0))
    inside, outside = xp.exp(utility - shift[None]), xp.exp(-shift)
    total = outside + xp.ones(len(inside)) @ inside
    return Choice(inside * (1 / total)[None], outside / total, shift + xp.log(total))


def choose(utility: Array, mask: Array, nests: Nesting = None) -> Choice:
    """Logit or nested logit probabilities from utilities (J, I), safe at any magnitude."""
    if nests is None:
        return _logit(xp.where(mask[:, None], utility, ABSENT))
    *outer, nests = (Nests(level.members * mask[None], level.rho) for level in levels(nests))
    members = nests.members
    # The floor gives a nest that an agent has no access to finite odds within it.
    scaled = xp.maximum(utility / nests.scale[:, None], ABSENT)
    shift = xp.stop_gradient(xp.max(xp.where(members[:, :, None] > 0, scaled[None], ABSENT), axis=1))
    powers = xp.exp(xp.where(mask[:, None], scaled - members.T @ shift, ABSENT))
    filled = members.any(axis=1)[:, None]
    totals = xp.where(filled, members @ powers, 1.0)
    # The innermost nests are the products of the levels around them.
    parents = tuple(Nests((level.members @ members.T > 0).astype(float), level.rho) for level in outer)
    values = (1 - nests.rho)[:, None] * (shift + xp.log(totals))
    upper = choose(values, filled[:, 0], Levels(parents) if parents else None)
    within = powers * (members.T @ (1 / totals))
    inside = within * (members.T @ upper.inside)
    above = (within * (members.T @ own) for own in upper.conditionals)
    found = Levels((*outer, nests), (*above, within)) if outer else nests
    return Choice(inside, upper.outside, upper.value, within, found)


def share_operator(choice: Choice, weights: Array) -> Callable[[Array], Array]:
    """Shares (J,) as a function of a change (J,) in mean utilities from those behind `choice`.

    It only reweights the probabilities: two matrix-vector products and no exponential over
    products and agents.
    """
    within, nests = choice.within, choice.nests

    def plain(change: Array) -> Array:
        factor = xp.exp(change)
        total = choice.outside + factor @ choice.inside
        return factor * (choice.inside @ (weights / total))

    if nests is None or within is None:
        return plain
    if isinstance(nests, Levels):
        return partial(_reweighted, choice, weights)
    members, upper = nests.members, nests.members @ choice.inside

    def nested(change: Array) -> Array:
        factors = members * xp.exp(change / nests.scale)[None]
        totals = xp.maximum(factors @ within, TINY)
        moved = upper * totals ** (1 - nests.rho)[:, None]
        reach = moved / totals * (weights / (choice.outside + moved.sum(axis=0)))[None]
        return xp.sum(factors * (reach @ within.T), axis=0)

    return nested


def _reweighted(choice: Choice, weights: Array, change: Array) -> Array:
    """`share_operator` for any number of levels, from the inside out."""
    each = scales(choice.nests)
    ratio = xp.exp(change / each[-1][1])[:, None]
    for (members, own, outer), within in zip(each[::-1], choice.conditionals[::-1], strict=True):
        totals = xp.maximum(members.T @ (members @ (within * ratio)), TINY)
        ratio = ratio * totals ** (own / outer - 1)[:, None]
    moved = choice.inside * ratio
    return moved @ (weights / (choice.outside + moved.sum(axis=0)))


def response(choice: Choice, weights: Array) -> tuple[Array, Array]:
    """How shares respond to utilities: ∂s_k/∂V_j = own_j·1{j = k} − cross_jk, shapes (J,) and (J, J).

    `weights` is (I,), or (J, I) to scale agent i's response to product j by a marginal utility.
    """
    weighted = choice.inside * xp.atleast_2d(weights)
    own, cross = weighted.sum(axis=1), weighted @ choice.inside.T
    if choice.nests is None:
        return own, cross
    for together, within in zip(closeness(choice.nests), choice.conditionals, strict=True):
        cross = cross + together * (weighted @ within.T)
    return own / choice.nests.scale, cross


def own_response(choice: Choice) -> Array:
    """(J, I) ∂P_ji/∂V_ji: the diagonal of `response` for each agent, with no (J, J) array."""
    if choice.nests is None:
        return choice.inside * (1 - choice.inside)
    slope = 1 / choice.nests.scale[:, None] - choice.inside
    for (_, own, outer), within in zip(scales(choice.nests), choice.conditionals, strict=True):
        slope = slope - (1 / own - 1 / outer)[:, None] * within
    return choice.inside * slope


def share_jacobian(choice: Choice, weights: Array) -> Array:
    """(J, J) with ∂s_k/∂V_j in row j and column k; `weights` as in `response`."""
    own, cross = response(choice, weights)
    return xp.diag(own) - cross


def second_choice_odds(choice: Choice) -> tuple[Array, list[tuple[Array, Array]]]:
    """Factors such that P(j first, k second) = P_k · (across_j + Σ within_j·same_jk), for k ≠ j.

    Returns across (J, I), and for each level within (J, I) and same (J, J), which marks a common nest.
    It holds for the outside good as k too.
    """
    conditionals, each = (choice.inside, *choice.conditionals), scales(choice.nests)
    # What the nest at hand loses of its weight without j, and what that does to its other products' odds.
    lost, gains = conditionals[-1], list[Array]()
    for depth, (members, own, outer) in reversed(list(enumerate(each))):
        offered, power = conditionals[depth + 1] > 0, (own / outer)[:, None]
        alone = offered & (members.T @ (members @ offered.astype(float)) == 1)
        rest = xp.where(alone, 1.0, xp.maximum(1 - lost, 1e-16))
        lost = members.T @ (members @ conditionals[depth]) * xp.where(alone, 1.0, 1 - rest**power)
        gains.insert(0, rest ** (power - 1))
    remaining = xp.maximum(1 - lost, 1e-16)
    ratio, layers = 1 / remaining, []
    for (members, *_), gain in zip(each, gains, strict=True):
        layers.append((ratio * (gain - 1), members.T @ members))
        ratio = ratio * gain
    return lost / remaining, layers
