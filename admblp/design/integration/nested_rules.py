"""Nested quadrature for the standard normal (Genz and Keister 1996), computed in exact arithmetic.

Rules are symmetric, so polynomials are in t = x², with the highest power first.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from admblp.runtime.trees import Floats

# The nodes of each complete rule, and the degree to which it is exact. No further extension has real nodes.
STAGES = {1: 1, 3: 5, 9: 15, 19: 29, 35: 51}
HIGHEST_LEVEL = 26


def node_count(level: int) -> int:
    """The fewest nodes that are exact to degree 2·level − 1."""
    return min(2 * level - 1, *(count for count, degree in STAGES.items() if degree >= 2 * level - 1))


def _mean(polynomial: Any, power: int = 0) -> Any:
    """Its expectation, when multiplied by this power of t."""
    return sum(own * math.prod(range(1, 2 * k, 2)) for k, own in enumerate(polynomial[::-1], power))


def _extension(known: Any, degree: int) -> Any:
    """The monic polynomial whose product with `known` is orthogonal to lower powers (Patterson 1968)."""
    rows = np.array([[Fraction(_mean(known, i + k)) for k in range(degree + 1)] for i in range(degree)])
    for k in range(degree):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(degree) != k), rows[k])
    return np.array([Fraction(1), *-rows[::-1, -1]])


@functools.cache
def _squares() -> list[Fraction]:
    """The squares of the nodes, in the order in which rules take them up."""
    known, squares = np.array([Fraction(1), Fraction(0)]), [Fraction(0)]
    for added in np.diff(list(STAGES)) // 2:
        factor = _extension(known, int(added))
        slope = factor[:-1] * range(int(added), 0, -1)
        roots: list[Any] = [Fraction(root) for root in np.sort(np.roots(factor.astype(float)).real)]
        roots = [Fraction(float(t - np.polyval(factor, t) / np.polyval(slope, t))) for t in roots]
        # A rule between two complete ones takes the new nodes from either end in turn.
        squares += [roots.pop(0 if k % 2 else -1) for k in range(added)]
        known = np.convolve(known, factor)
    return squares


@functools.cache
def nested_rule(level: int) -> tuple[Floats, Floats]:
    """Nodes (n,) and weights (n,), which may be negative. The nodes include those of every lower level."""
    squares, masses = sorted(_squares()[: (node_count(level) + 1) // 2]), []
    for own in squares:
        lagrange = np.array([Fraction(1)])
        for other in set(squares) - {own}:
            lagrange = np.convolve(lagrange, np.array([Fraction(1), -other])) / (own - other)
        masses.append(float(_mean(lagrange)))
    points, halves = np.sqrt(np.array(squares[1:], dtype=float)), np.array(masses[1:]) / 2
    return np.r_[-points[::-1], 0.0, points], np.r_[halves[::-1], masses[0], halves]
