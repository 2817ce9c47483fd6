"""Nodes and weights that integrate over independent standard normal tastes."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from admblp.design.integration.nested_rules import HIGHEST_LEVEL, nested_rule, node_count
from admblp.errors import ModelError, require_choice

Array = NDArray[np.float64]
Rule = Callable[[int], tuple[Array, Array]]

_QUADRATURE = ("product", "grid", "nested_product", "nested_grid")
_KINDS = ("rd", "sobol", "halton", "monte_carlo", "lhs", "mlhs", *_QUADRATURE)
_ALIASES = {
    "r_d": "rd",
    "mc": "monte_carlo",
    "gauss_hermite": "product",
    "sparse": "grid",
    "sparse_grid": "grid",
}
_MOST_NODES = 2_000_000
# Gauss-Hermite weights underflow a little beyond this order.
_HIGHEST_ORDER = 300


@dataclass(frozen=True)
class Integration:
    """How to integrate over unobserved tastes.

    Attributes:
        kind: "rd" (the R_d sequence of Roberts 2018, randomly shifted), "sobol" or "halton" (both
            scrambled), "monte_carlo", "product" (Gauss-Hermite) or "grid" (the sparse grid of Heiss
            and Winschel 2008, whose weights may be negative). R_d is quick to draw for many markets,
            but in three or more dimensions Sobol and Halton are more accurate, the more so at large sizes.
            "lhs" is a Latin hypercube, and "mlhs" that of Hess, Train and Polak (2006). "nested_product"
            and "nested_grid" use the rules of Genz and Keister (1996), whose weights may be negative.
        size: The number of nodes. For "product" it is the number per dimension, and for other quadrature
            the level: polynomials of total degree up to 2·size − 1 are integrated exactly.
        seed: Different seeds give independent randomisations. Quadrature ignores it.
        shared: Whether all markets use the same nodes, or each market its own.
    """

    kind: str = "rd"
    size: int = 200
    seed: int = 0
    shared: bool = True

    def __post_init__(self) -> None:
        kind = str(self.kind).strip().lower().replace("-", "_").replace(" ", "_")
        kind = _ALIASES.get(kind, kind)
        require_choice("kind of integration", kind, _KINDS)
        if not isinstance(self.shared, bool | np.bool_):
            raise ModelError(f"Integration's shared must be True or False, not {self.shared!r}.")
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "size", _whole("Integration's size", self.size, least=1))
        object.__setattr__(self, "seed", _whole("Integration's seed", self.seed, least=0))
        object.__setattr__(self, "shared", bool(self.shared))

    @property
    def quadrature(self) -> bool:
        """Whether the rule is deterministic, and so adds no simulation noise."""
        return self.kind in _QUADRATURE


def draw_nodes(
    integration: Integration, dimensions: int, markets: int = 1, size: int | None = None
) -> tuple[Array, Array]:
    """Standard normal nodes (markets, R, dimensions) and their weights (R,), which sum to one.

    Each of the `markets` sets is an independent randomisation, whatever `integration.shared` says:
    ask for one set to share it. Quadrature repeats one set. `size` overrides `integration.size`.
    With no dimensions there is one agent.
    """
    dimensions = _whole("The number of dimensions", dimensions, least=0)
    markets = _whole("The number of markets", markets, least=1)
    if size is not None:
        integration = replace(integration, size=size)
    kind, size = integration.kind, integration.size
    if dimensions == 0:
        return np.zeros((markets, 1, 0)), np.ones(1)
    if integration.quadrature:
        _refuse_huge_rule(kind, size, dimensions)
        rule = nested_rule if kind.startswith("nested") else hermegauss
        nodes, weights = (
            _tensor((size,) * dimensions, rule)
            if kind.endswith("product")
            else _smolyak(size, dimensions, rule)
        )
        return np.tile(nodes, (markets, 1, 1)), weights

    rng = np.random.default_rng(integration.seed)
    if kind == "monte_carlo":
        nodes = rng.standard_normal((markets, size, dimensions))
    elif kind == "rd":
        nodes = _to_normal(_shifted_rd(markets, size, dimensions, rng))
    else:
        nodes = _to_normal(np.stack([_scrambled(kind, size, dimensions, own) for own in rng.spawn(markets)]))
    return nodes, np.full(size, 1 / size)


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _to_normal(uniform: Array) -> Array:
    """Normal quantiles, in place. A point on the edge of the unit cube stays finite."""
    from scipy.special import ndtri

    edge = 2.0**-53
    return ndtri(np.clip(uniform, edge, 1 - edge, out=uniform), out=uniform)


def _shifted_rd(markets: int, size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Points (markets, size, dimensions) in the unit cube. The shift makes each exactly uniform."""
    # The generalised golden ratio solves φ^(d+1) = φ + 1; each pass at least halves the error.
    phi = 2.0
    for _ in range(64):
        phi = (1 + phi) ** (1 / (dimensions + 1))
    sequence = np.outer(np.arange(size), phi ** -np.arange(1.0, dimensions + 1)) % 1
    points = sequence + rng.random((markets, 1, dimensions))
    points -= points >= 1
    return points


def _scrambled(kind: str, size: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Points (size, dimensions) of a Latin hypercube, or of a scrambled Sobol or Halton sequence."""
    if kind in ("lhs", "mlhs"):
        strata = np.arange(size)[:, None] + rng.random((size if kind == "lhs" else 1, dimensions))
        return rng.permuted(strata / size, axis=0)
    from scipy.stats import qmc

    if kind == "halton":
        return qmc.Halton(dimensions, rng=rng).random(size)
    # SciPy warns unless it is asked for a power of two; the leading points are the same.
    return qmc.Sobol(dimensions, rng=rng).random_base2((size - 1).bit_length())[:size]


def _refuse_huge_rule(kind: str, size: int, dimensions: int) -> None:
    highest = HIGHEST_LEVEL if kind.startswith("nested") else _HIGHEST_ORDER
    if kind == "nested_product":
        count, meaning, remedy = (
            node_count(min(size, highest)) ** dimensions,
            "level",
            "'nested_grid' or 'rd'",
        )
    elif kind == "nested_grid":
        counts = np.array([float(node_count(level + 1)) for level in range(min(size, highest))])
        count = functools.reduce(np.convolve, [counts] * dimensions)[max(size - dimensions, 0) : size].sum()
        meaning, remedy = "level of the grid", "'rd'"
    elif kind == "product":
        count, meaning, remedy = size**dimensions, "nodes per dimension", "'grid' or 'rd'"
    else:
        # The nodes of all of Smolyak's terms, before the repeated ones are merged.
        count = sum(math.comb(q + 2 * dimensions - 1, q) for q in range(max(size - dimensions, 0), size))
        meaning, remedy = "level of the grid", "'rd'"
    if count > _MOST_NODES or size > highest:
        raise ModelError(
            f"Integration('{kind}', {size}) is too large in {dimensions} dimension(s): the limits are "
            f"{_MOST_NODES:,} nodes and a size of {highest}. Here size is the {meaning}, and 5 to 9 "
            f"is usual. Lower it, or use {remedy}."
        )


def _tensor(orders: tuple[int, ...], rule: Rule) -> tuple[Array, Array]:
    """The product of rules, one of each order: nodes (R, len(orders)), weights (R,)."""
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for order in orders:
        points, masses = rule(order)
        nodes = np.column_stack([np.repeat(nodes, len(points), axis=0), np.tile(points, len(nodes))])
        weights = np.outer(weights, masses / masses.sum()).ravel()
    return nodes, weights


def _smolyak(level: int, dimensions: int, rule: Rule) -> tuple[Array, Array]:
    """Smolyak's (1963) signed sum of small product rules: nodes (R, dimensions), weights (R,)."""
    all_nodes, all_weights = [], []
    for excess in range(max(level - dimensions, 0), level):
        gap = level - 1 - excess
        coefficient = (-1) ** gap * math.comb(dimensions - 1, gap)
        for raised in itertools.combinations_with_replacement(range(dimensions), excess):
            nodes, weights = _tensor(tuple(1 + raised.count(axis) for axis in range(dimensions)), rule)
            all_nodes.append(nodes)
            all_weights.append(coefficient * weights)
    nodes, position = np.unique(np.concatenate(all_nodes), axis=0, return_inverse=True)
    merged = np.bincount(position.ravel(), np.concatenate(all_weights))
    return nodes, merged / merged.sum()
