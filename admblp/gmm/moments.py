"""What an estimator needs from a model: mean moments, their covariance, and weights for them.

N observations, M moments, P searched parameters, L linear parameters that are concentrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
from jax import Array

from admblp.runtime.arrays.namespace import xp
from admblp.runtime.processes import ALONE, Peers
from admblp.runtime.trees import PyTree, static


def whiten(covariance: Array, values: Array) -> Array:
    """L⁻¹·values, (M,) or (M, K), where LL′ is `covariance` (M, M)."""
    factor = xp.cholesky(covariance)
    columns = values.reshape(len(values), -1) if values.ndim == 1 else values
    return xp.solve_triangular(factor, columns, lower=True).reshape(values.shape)


class Weighting(NamedTuple):
    """A weighting matrix, held as its inverse so that nothing is ever inverted."""

    inverse: Array  # (M, M) W⁻¹; under continuous updating, that of the inner first step
    noise: Array  # (M, M) added to the moments' covariance under continuous updating
    continuous: Array | None = None  # () bool; None compiles a program that never updates

    def at(self, covariance: Array) -> Array:
        """(M, M) W⁻¹ at a point where the moments have this `covariance` (M, M)."""
        if self.continuous is None:
            return self.inverse
        return xp.where(self.continuous, covariance + self.noise, self.inverse)

    def block(self, part: slice) -> "Weighting":
        """The weighting of some of the moments on their own."""
        return Weighting(self.inverse[part, part], self.noise[part, part], self.continuous)


class Spread(NamedTuple):
    """N·Var(ḡ) from sampling the observations."""

    centred: Array  # (M, M)
    rows: Array | None = None  # (clusters, M) such that centred = rows′·rows / N
    # With clusters in two ways `centred` is the sum of both, which stays positive definite for the weights.
    parts: Array | None = None  # (2, M, M) then the first way's own, and that of their crossing

    @property
    def outer(self) -> Array:
        return self.centred


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """Which rows of moments are observations, and which of them may be correlated."""

    count: Array  # () N
    mask: Array  # (rows,) one for an observation, zero for padding
    clusters: Array | None = None  # (rows,) codes below `cluster_count`; (rows, 3) for two ways
    cluster_count: int = static(default=0)
    centred: bool = static(default=True)
    peers: Peers = static(default=ALONE)  # who hold the other observations; `count` is of all
    shared: tuple[int, ...] = static(default=(0, 0, 0))  # for each column of `clusters`, as `Peers` counts

    def spread(self, rows: Array) -> Spread:
        """The covariance of moments (rows, M), which are zero on padding."""
        peers, total = self.peers, self.peers.total
        mean = total(self.mask @ rows) / self.count if self.centred else xp.zeros(rows.shape[1])

        def sums(codes: Array | None, shared: int) -> Array:
            if codes is None:
                return rows - self.mask[:, None] * mean[None]
            sizes = xp.segment_sum(self.mask, codes, self.cluster_count)
            own = xp.segment_sum(rows, codes, self.cluster_count) - sizes[:, None] * mean[None]
            return peers.once(peers.completed(own, shared), shared)

        if self.clusters is None or self.clusters.ndim == 1:
            own = sums(self.clusters, self.shared[0])
            return Spread(total(own.T @ own) / self.count, own)
        first, second, crossing = (sums(self.clusters[:, k], self.shared[k]) for k in range(3))
        both, parts = xp.concatenate([first, second]), xp.stack([first.T @ first, crossing.T @ crossing])
        return Spread(total(both.T @ both) / self.count, both, total(parts) / self.count)


class Linear(NamedTuple):
    """Parameters that were concentrated out."""

    values: Array  # (L,)
    slope: Array  # (M, L) −∂ḡ/∂β
    equations: Array  # (L, M) B, such that they solve B·ḡ = 0

    def padded(self, size: int) -> "Linear":
        """The same among `size` moments, of which the later ones do not involve it."""
        if size == len(self.slope):
            return self
        spare = (0, size - len(self.slope))
        return Linear(
            self.values, xp.pad(self.slope, (spare, (0, 0))), xp.pad(self.equations, ((0, 0), spare))
        )


class Moments(NamedTuple):
    """A model's moments at one point."""

    mean: Array  # (M,) ḡ
    spread: Spread
    survey: Array  # (M, M) N·Var(ḡ) from statistics of other samples
    linear: Linear
    converged: Array  # () bool: whether every inner solver converged
    solution: Array  # (n,) what the inner solvers found: a hint for nearby points
    details: PyTree = None

    @property
    def covariance(self) -> Array:
        """(M, M) the matrix whose inverse is the efficient weighting."""
        return self.spread.centred + self.survey


class Model(Protocol):
    """A pytree of data that computes moments. Equal shapes and static fields share a compilation."""

    @property
    def sample(self) -> Sample: ...

    @property
    def reverse(self) -> bool:
        """Whether only reverse-mode differentiation works."""

    def moments(self, x: Array, weighting: Weighting, hint: Array) -> Moments:
        """The moments at the searched parameters `x` (P,). `hint` (n,) may affect only the time taken."""

    def for_gradients(self) -> "Model":
        """The same model with whichever derivative rule is faster for a gradient alone."""


def concentrate(
    intercept: Array, slope: Array, weighting: Weighting, covariance: Callable[[Array], Array]
) -> Linear:
    """Linear GMM for moments `intercept` (M,) − `slope` (M, L) · β.

    Under continuous updating it takes two steps, as in Algorithm 1 of Chia (2021); `covariance`
    gives the moments' covariance (M, M) at β (L,).
    """
    size, count = slope.shape
    if count == 0:
        return Linear(xp.zeros(0), slope, slope.T)

    def solve(inverse: Array) -> Linear:
        root = whiten(inverse, xp.eye(size))
        q, r = xp.linalg.qr(root @ slope)
        equations = xp.solve_triangular(r, q.T @ root, lower=False)
        return Linear(equations @ intercept, slope, equations)

    first = solve(weighting.inverse)
    return first if weighting.continuous is None else solve(weighting.at(covariance(first.values)))
