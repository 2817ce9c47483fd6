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

    A trait is a node, a demographic or a constant, so σ, π and locations are all entries of one matrix.
    """

    distributions: tuple[str, ...]  # (K,)
    entries: tuple[tuple[int, int], ...]  # (E,) term and trait
    scale: float = 1.0  # of the logit shock

    def split(self, values: Array) -> tuple[Array, Array]:
        """The entries' values (E,) and the pairwise terms' (P,), from all of them."""
        return values[: len(self.entries)], values[len(self.entries) :]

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
