"""Agents' tastes for product terms, from their unobserved draws and their demographics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from admblp.runtime.arrays.namespace import xp


class Distribution(NamedTuple):
    """A taste as a function of a normal index."""

    transform: Callable[[Array], Array]
    # The index that gives a positive taste, if the location is not just a part of mean utility.
    inverse: Callable[[float], float] | None = None


DISTRIBUTIONS = {
    "normal": Distribution(lambda index: index),
    "lognormal": Distribution(lambda index: xp.exp(index), np.log),
    # By tanh, which cannot overflow.
    "logit": Distribution(
        lambda index: (1 + xp.tanh(index / 2)) / 2,
        lambda taste: 2 * np.arctanh(np.clip(2 * taste - 1, -0.9, 0.9)),
    ),
}


@dataclass(frozen=True)
class Tastes:
    """Which of C agent traits load on which of K product terms.

    A trait is a node, a demographic, a constant or the mark of a type, so σ, π, τ and locations are all
    entries of one matrix.
    """

    distributions: tuple[str, ...]  # (K,)
    entries: tuple[tuple[int, int], ...]  # (E,) term and trait
    scale: float = 1.0  # of the logit shock
    types: tuple[int, ...] = ()  # (D,) the traits that mark each discrete type after the first

    def split(self, values: Array) -> tuple[Array, Array, Array]:
        """The entries' values (E,), the pairwise terms' (P,) and the types' log odds (D,), from all."""
        first, last = len(self.entries), len(values) - len(self.types)
        return values[:first], values[first:last], values[last:]

    def weights(self, log_odds: Array, weights: Array, traits: Array) -> Array:
        """(I,) agents' weights, from those that they have when all types are equally common."""
        if not self.types:
            return weights
        index = sum(log_odds[k] * traits[:, trait] for k, trait in enumerate(self.types))
        return weights * xp.exp(index) * ((1 + len(self.types)) / (1 + xp.sum(xp.exp(log_odds))))

    def __call__(self, values: Array, traits: Array) -> Array:
        """Tastes (K, I) from the entries' `values` (E,) and the agents' `traits` (I, C)."""
        pattern = np.zeros((len(self.distributions), traits.shape[1], len(self.entries)))
        for position, (term, trait) in enumerate(self.entries):
            pattern[term, trait, position] = 1
        index = xp.matmul(pattern, values) @ traits.T
        if set(self.distributions) <= {"normal"}:
            return index
        return xp.stack(
            [DISTRIBUTIONS[name].transform(index[k]) for k, name in enumerate(self.distributions)]
        )
