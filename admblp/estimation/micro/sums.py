"""Sums over one market's agents and their choices, which is all that micro moments need from the model.

J products, I agents, P parts to sum. An outcome is one of the J + 1 options, the outside good last, or one of
the (J + 1)² pairs of a first and a second choice; there are O of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admblp.design.formulas.expressions import Expression
from admblp.model.choice import ABSENT, Choice, choose, levels, second_choice_odds
from admblp.model.market import Market

# An option this far below all others in utility is never chosen.
REMOVED = 100.0


@dataclass(frozen=True)
class Dense:
    """Parts that are computed for every agent and outcome."""

    second: bool
    weights: Expression
    parts: tuple[Expression, ...]

    def sums(self, market: Market, inputs: dict[str, Array]) -> tuple[Array, Array]:
        """The survey's totals of the parts (P,) and of their products (P, P)."""
        if self.second:
            mass = sum(
                kept[:, :, None] * one[:, None] * two[None] for one, two, kept in second_choices(market)
            )
        else:
            mass = _options(market.choice())[:, None]
        values = _evaluate((self.weights, *self.parts), inputs, mass.shape)  # type: ignore[union-attr]
        mass = values[0] * jnp.ravel(mass * market.agents.weights[None, None])
        return values[1:] @ mass, (values[1:] * mass[None]) @ values[1:].T


@dataclass(frozen=True)
class Factored:
    """Parts that are sums of an agent's factor times an outcome's. The first of each is the weight."""

    second: bool
    agent: tuple[Expression, ...]
    choice: tuple[Expression, ...]
    terms: tuple[tuple[int, int], ...]  # the factors of each, not counting the weights
    loadings: tuple[tuple[float, ...], ...]  # (P, terms)

    def sums(self, market: Market, inputs: dict[str, Array]) -> tuple[Array, Array]:
        """The survey's totals of the parts (P,) and of their products (P, P)."""
        options, weights = len(market.delta) + 1, market.agents.weights
        agent = _evaluate(self.agent, inputs, (1, 1, len(weights)))
        choice = _evaluate(self.choice, inputs, (options, options if self.second else 1, 1))
        total = _pair_totals(market) if self.second else _totals(market)

        def table(agents: Array, choices: Array) -> Array:
            return total(agents * (agent[0] * weights)[None], choices * choice[:1])

        (a, c), loadings = np.array(self.terms).T, np.array(self.loadings)
        (agents, by_agent), (choices, by_choice) = _pairs(agent[1:]), _pairs(choice[1:])
        # Two tables, so that the second's derivative is computed only if the weighting matrix moves.
        products = table(agents, choices)[by_agent[np.ix_(a, a)], by_choice[np.ix_(c, c)]]
        return loadings @ table(agent[1:], choice[1:])[a, c], loadings @ products @ loadings.T


def _evaluate(formulas: tuple[Expression, ...], inputs: dict[str, Array], shape: tuple[int, ...]) -> Array:
    """(formulas, cells) over the axes (first, second, agent)."""
    values = [jnp.broadcast_to(formula.evaluate(inputs.__getitem__, jnp), shape) for formula in formulas]
    stacked = jnp.stack(values).reshape(len(values), -1)
    # Such cells were checked to have no weight: they are padding, or log(prices) of the outside good.
    return jnp.where(jnp.isfinite(stacked), stacked, 0.0)


def _pairs(factors: Array) -> tuple[Array, Any]:
    """The distinct products of two rows of (n, cells), and where (n, n) each is."""
    left, right = np.triu_indices(len(factors))
    index = np.zeros((len(factors),) * 2, dtype=int)
    index[left, right] = index[right, left] = np.arange(len(left))
    return factors[left] * factors[right], index


def _options(choice: Choice) -> Array:
    """(J + 1, I) the probabilities with the outside good's."""
    return jnp.vstack([choice.inside, choice.outside[None]])


def _totals(market: Market) -> Callable[[Array, Array], Array]:
    """Σ agents_i·P_ji·choices_j (n, m) as a function of factors (n, I) and (m, J + 1)."""

    def total(agents: Array, choices: Array) -> Array:
        if market.nests is not None or not market.plain:
            return agents @ (choices @ _options(market.choice())).T
        fixed = (market.products.random.values, market.mask, choices)
        return agents @ _logit_means(market.delta, market.tastes, fixed).T

    return total


@jax.custom_jvp
def _logit_means(delta: Array, tastes: Array, fixed: tuple[Array, Array, Array]) -> Array:
    """(m, I) each agent's expectation of factors (m, J + 1). What is `fixed` is data, with no derivative."""
    x, mask, factors = fixed
    choice = choose(delta[:, None] + x @ tastes, mask)
    return factors[:, :-1] @ choice.inside + factors[:, -1:] * choice.outside[None]


@_logit_means.defjvp
def _logit_means_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The derivative is the covariance of a factor with the change in utility: no (J, I) array per direction.
    delta, tastes, (x, mask, factors) = primals
    inside, means = choose(delta[:, None] + x @ tastes, mask).inside, _logit_means(*primals)
    rows = jnp.vstack([factors[:, :-1], jnp.ones((1, len(x)))])
    moved = (rows * tangents[0][None]) @ inside
    # XLA is far slower to sum over a short leading axis than to add its slices.
    for slopes, change in zip((x.T[:, None] * rows[None]) @ inside, tangents[1], strict=True):
        moved += slopes * change[None]
    return means, moved[:-1] - means * moved[-1:]


def second_choices(market: Market) -> list[tuple[Array, Array, Any]]:
    """Layers (one, two, kept) such that P_i(j first, k second) = Σ one_ji·two_ki·kept_jk, over J + 1 options.

    That probability is what k gains when j is removed. The closed form divides by 1 − P_j, so it is not used
    for the outside good or an agent's favourite in each nest: those are really removed.
    """
    utility, mask, nests = market.utility(), market.mask, market.nests
    choice, size = market.choice(), len(utility) + 1
    before, others = _options(choice), 1 - np.eye(size)
    groups = mask[None] if nests is None else levels(nests)[-1].members > 0
    best = jnp.argmax(jnp.where(groups[:, :, None], utility[None], -jnp.inf), axis=1)
    favourites = (best[:, None] == np.arange(size - 1)[None, :, None]) & groups[:, :, None]

    def padded(values: Array) -> Array:
        return jnp.pad(values, ((0, 1), (0, 0)))

    across, nested = second_choice_odds(choice)
    rest = mask[:, None] & ~favourites.any(axis=0)
    layers: list[Any] = [(padded(jnp.where(rest, across, 0.0)), before, others)]
    for within, same in nested:
        together = jnp.pad(same, (0, 1))
        layers.append((padded(jnp.where(rest, within, 0.0)), before, others * together))

    level = lax.stop_gradient(jnp.where(mask[:, None], utility, 0.0))
    lowest = jnp.minimum(level.min(axis=0), 0.0)[None] - REMOVED
    for favourite in favourites:
        after = _options(choose(jnp.where(favourite, lowest, utility), mask, nests))
        layers.append((padded(favourite.astype(float)), after - before, others))
    highest = jnp.max(jnp.where(mask[:, None], level, lowest), axis=0)[None]
    # An agent who can choose no product has no second choice.
    lift = jnp.where(highest > ABSENT, jnp.minimum(highest - REMOVED, 0.0), 0.0)
    after = _options(choose(utility - lift, mask, nests))
    return [*layers, (padded(jnp.zeros_like(utility)).at[-1].set(1.0), after - before, others)]


def _pair_totals(market: Market) -> Callable[[Array, Array], Array]:
    """As `_totals`, for factors (m, O) of a first and a second choice."""
    *layers, (_, from_outside, others) = second_choices(market)

    def total(agents: Array, choices: Array) -> Array:
        tables: Any = sum(kept[None] * ((agents[:, None] * one[None]) @ two.T) for one, two, kept in layers)
        tables = tables.at[:, -1].set(others[-1:] * (agents @ from_outside.T))
        return tables.reshape(len(agents), -1) @ choices.T

    return total
