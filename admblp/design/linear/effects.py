"""Absorbing any number of fixed effects, by one algorithm in NumPy and in JAX."""

import ast
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from admblp.design.checks import cross, id_codes
from admblp.design.formulas.formula import Factor, evaluate, parse_terms
from admblp.errors import ModelError
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.processes import ALONE, Peers
from admblp.runtime.trees import Codes, Floats, static

TOLERANCE = 1e-14
MAX_ITERATIONS = 20_000


def effect_codes(absorb: str | None, table: pd.DataFrame) -> list[Codes]:
    """The groups (N,) of each effect in a formula such as "product_ids + city:quarter"."""

    def codes(factor: Factor) -> Codes:
        tree = factor.expression.tree
        if isinstance(tree, ast.Name):
            return id_codes(table, tree.id)[0]
        return pd.factorize(evaluate(factor.expression, table))[0]

    terms = parse_terms(absorb or "", False, "absorb")
    return [functools.reduce(cross, map(codes, term)) for term in terms if term]


def _residual(
    values: Any, groups: Sequence[tuple[Any, Any]], peers: Peers = ALONE, shared: Sequence[int] = ()
) -> Any:
    """(N,) less its projection on the effects; NaN if conjugate gradients do not converge.

    `groups` holds each effect's codes (N,) and the reciprocals of its groups' sizes, and `shared` how many of
    its groups `peers` have rows of.
    """

    def means(rest: Any) -> tuple[Any, Any]:
        """The sum of each row's group means, and the sum of squares that they explain."""
        fitted = explained = 0
        for (codes, shares), count in zip(groups, shared or [0] * len(groups), strict=True):
            sums = peers.completed(xp.segment_sum(rest, codes, len(shares)), count)
            fitted, explained = (
                fitted + (sums * shares)[codes],
                explained + peers.once(sums, count) ** 2 @ shares,
            )
        return fitted, peers.total(explained)

    if len(groups) == 1:
        return values - means(values)[0]
    limit = TOLERANCE**2 * peers.total(values @ values)

    def advance(state: tuple) -> tuple:
        rest, direction, explained, count = state
        rest = rest - explained / peers.total(direction @ direction) * direction
        gradient, remaining = means(rest)
        return rest, gradient + remaining / explained * direction, remaining, count + 1

    first = (values, *means(values), 0)
    rest, _, explained, _ = xp.while_loop(
        lambda state: (state[2] > limit) & (state[3] < MAX_ITERATIONS), advance, first
    )
    return xp.where(explained <= limit, rest, xp.nan)


def demean(values: Floats, effects: Sequence[Codes]) -> Floats:
    """(N,) or (N, K) with the effects, each given by its codes (N,), absorbed. It compiles nothing."""
    if not effects:
        return values
    groups = [(codes, 1 / np.bincount(codes)) for codes in effects]
    columns = np.array(values.reshape(len(values), -1).T, order="C")
    with uncompiled():
        for row in columns:
            row[:] = _residual(row - row.mean(), groups)
    if np.isnan(columns).any():
        raise ModelError(
            f"Absorbing the fixed effects did not converge in {MAX_ITERATIONS:,} iterations: few rows "
            "connect their groups. Absorb fewer effects, or put the smallest in `linear` as C(column)."
        )
    return columns.T.reshape(values.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Fixed effects over padded rows, which are in a last group of their own with no size."""

    groups: tuple[tuple[Array, Array], ...]
    peers: Peers = static(default=ALONE)
    shared: tuple[int, ...] = static(default=())  # for each effect, as `Peers` counts its groups

    @classmethod
    def build(cls, effects: Sequence[Codes], pad: Callable[..., Any]) -> "Effects":
        groups: Any = [
            (pad(codes.astype(np.int32), int(codes.max()) + 1), np.append(1 / np.bincount(codes), 0.0))
            for codes in effects
        ]
        return cls(tuple(groups))

    def demean(self, values: Array) -> Array:
        """(rows,) with the effects absorbed. It is zero on padding if `values` is."""
        if not self.groups:
            return values

        def project(_: Any, vector: Array) -> Array:
            return _residual(vector, self.groups, self.peers, self.shared)

        if len(self.groups) == 1 or not xp.compiles:
            return project(None, values)
        # A projection is linear and symmetric, so it is its own derivative in either mode.
        return lax.custom_linear_solve(lambda vector: vector, values, project, symmetric=True)
