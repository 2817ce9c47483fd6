"""Choice probabilities in one market: the one definition that everything else derives from.

J products, I agents, G nests. Padding products have `mask` false; padding agents have weight zero.
Use `jax.vmap`, or `Economy.map`, for a batch of markets.
"""

from collections.abc import Callable
from typing import NamedTuple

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


class Choice(NamedTuple):
    """Every agent's choice probabilities."""

    inside: Array  # (J, I)
    outside: Array  # (I,)
    value: Array  # (I,) expected utility of the best option
    within: Array | None = None  # (J, I) conditional on the product's nest
    nests: Nests | None = None


def _logit(utility: Array) -> Choice:
    shift = xp.stop_gradient(xp.maximum(xp.max(utility, axis=0), 0.0))
    inside, outside = xp.exp(utility - shift[None]), xp.exp(-shift)
    total = outside + xp.ones(len(inside)) @ inside
    return Choice(inside * (1 / total)[None], outside / total, shift + xp.log(total))


def choose(utility: Array, mask: Array, nests: Nests | None = None) -> Choice:
    """Logit or nested logit probabilities from utilities (J, I), safe at any magnitude."""
    if nests is None:
        return _logit(xp.where(mask[:, None], utility, ABSENT))
    members = nests.members * mask[None]
    # The floor gives a nest that an agent has no access to finite odds within it.
    scaled = xp.maximum(utility / nests.scale[:, None], ABSENT)
    shift = xp.stop_gradient(xp.max(xp.where(members[:, :, None] > 0, scaled[None], ABSENT), axis=1))
    powers = xp.exp(xp.where(mask[:, None], scaled - members.T @ shift, ABSENT))
    filled = members.any(axis=1)[:, None]
    totals = xp.where(filled, members @ powers, 1.0)
    upper = _logit(xp.where(filled, (1 - nests.rho)[:, None] * (shift + xp.log(totals)), ABSENT))
    within = powers * (members.T @ (1 / totals))
    inside = within * (members.T @ upper.inside)
    return Choice(inside, upper.outside, upper.value, within, Nests(members, nests.rho))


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
    members, upper = nests.members, nests.members @ choice.inside

    def nested(change: Array) -> Array:
        factors = members * xp.exp(change / nests.scale)[None]
        totals = xp.maximum(factors @ within, TINY)
        moved = upper * totals ** (1 - nests.rho)[:, None]
        reach = moved / totals * (weights / (choice.outside + moved.sum(axis=0)))[None]
        return xp.sum(factors * (reach @ within.T), axis=0)

    return nested


def response(choice: Choice, weights: Array) -> tuple[Array, Array]:
    """How shares respond to utilities: ∂s_k/∂V_j = own_j·1{j = k} − cross_jk, shapes (J,) and (J, J).

    `weights` is (I,), or (J, I) to scale agent i's response to product j by a marginal utility.
    """
    weighted = choice.inside * xp.atleast_2d(weights)
    own, cross = weighted.sum(axis=1), weighted @ choice.inside.T
    if choice.nests is None or choice.within is None:
        return own, cross
    members, scale = choice.nests.members, choice.nests.scale
    together = (members.T @ members) * (1 / scale - 1)[:, None]
    return own / scale, cross + together * (weighted @ choice.within.T)


def own_response(choice: Choice) -> Array:
    """(J, I) ∂P_ji/∂V_ji: the diagonal of `response` for each agent, with no (J, J) array."""
    if choice.nests is None or choice.within is None:
        return choice.inside * (1 - choice.inside)
    scale = choice.nests.scale[:, None]
    return choice.inside * ((1 - (1 - scale) * choice.within) / scale - choice.inside)


def share_jacobian(choice: Choice, weights: Array) -> Array:
    """(J, J) with ∂s_k/∂V_j in row j and column k; `weights` as in `response`."""
    own, cross = response(choice, weights)
    return xp.diag(own) - cross


def second_choice_odds(choice: Choice) -> tuple[Array, Array | None]:
    """Factors (J, I) such that P(j first, k second) = P_k · (across_j + within_j·1{same nest}), k ≠ j.

    It holds for the outside good as k too. Without nests, `within` is None.
    """
    if choice.nests is None or choice.within is None:
        return choice.inside / xp.maximum(1 - choice.inside, 1e-16), None
    members, scale = choice.nests.members, choice.nests.scale[:, None]
    upper = members.T @ (members @ choice.inside)
    offered = choice.within > 0
    alone = offered & (members.T @ (members @ offered.astype(float)) == 1)
    rest = xp.where(alone, 1.0, xp.maximum(1 - choice.within, 1e-16))
    lost = upper * xp.where(alone, 1.0, 1 - rest**scale)
    remaining = xp.maximum(1 - lost, 1e-16)
    return lost / remaining, (rest ** (scale - 1) - 1) / remaining
