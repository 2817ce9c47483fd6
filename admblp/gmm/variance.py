"""The variance of an estimator, from the equations that it really solves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admblp.gmm.moments import Model, Weighting, whiten
from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.least_squares import column_norms, second_order
from admblp.gmm.search.space import Space
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Floats


class Influence(NamedTuple):
    """How the estimates, searched (P) and then concentrated (L), answer to the moments."""

    matrix: Floats  # (P + L, M) Λ, such that θ̂ − θ ≈ Λ·ḡ(θ); zero in the rows of fixed parameters
    leftover: Floats  # (M, M) such that ḡ(θ̂) ≈ leftover·ḡ(θ)
    unidentified: Any  # (P + L,) bool
    rank: int


def influence(point: Point, space: Space, nudges: dict[int, int]) -> Influence:
    """Λ = −(AG)⁻¹A for an estimator that solves A·ḡ = 0.

    It works in coordinates where the concentrated parameters follow the searched ones, which needs no
    derivative beyond those that the search used.
    """
    slopes, linear = point.slopes, point.moments.linear
    searched, concentrated = len(point.x), len(linear.values)
    follow = np.vstack([np.eye(searched), slopes.linear])
    own_moments, own_moves = -linear.slope, np.eye(searched + concentrated)[:, searched:]
    for entry, position in nudges.items():
        own_moments[:, position], own_moves[:, position] = slopes.mean[:, entry], follow[:, entry]
    moves = np.hstack([follow[:, space.free], own_moves])

    factor = np.linalg.cholesky(point.inverse)
    jacobian = np.linalg.solve(factor, np.hstack([slopes.mean[:, space.free], own_moments]))
    count = int(space.free.sum())
    norms = column_norms(jacobian)
    jacobian, moves = jacobian / norms, moves / norms
    # Only the span of the equations matters, and an orthonormal basis does not square the conditioning.
    equations = np.hstack([jacobian[:, :count], (linear.equations @ factor).T])
    basis, sizes, _ = np.linalg.svd(equations / column_norms(equations), full_matrices=False)
    basis = basis[:, sizes > 1e-9]
    left, sizes, right = np.linalg.svd(basis.T @ jacobian)
    rank = int(np.sum(sizes > 1e-9))
    solved = -(right[:rank].T / sizes[:rank]) @ (basis @ left[:, :rank]).T
    solved = np.linalg.solve(factor.T, solved.T).T
    loose = np.linalg.norm(moves @ right[rank:].T, axis=1) > 1e-6 * np.linalg.norm(moves, axis=1)
    return Influence(moves @ solved, np.eye(len(factor)) + factor @ jacobian @ solved, loose, rank)


def overidentifying(effect: Influence, covariance: Floats) -> Floats:
    """(q, M) the combinations of the moments that no parameter moves, with a covariance of one.

    Their sum of squares is Hansen's statistic, also for an estimator that is not efficient (Newey 1985).
    """
    factor = np.linalg.cholesky(covariance)
    vectors = np.linalg.svd(np.linalg.solve(factor, effect.leftover @ factor))[2]
    return np.linalg.solve(factor.T, vectors[: len(factor) - effect.rank].T).T


@compiled
def _orthogonal_jacobian(model: Model, x: Array, weighting: Weighting, hint: Array) -> Array:
    """(M, P) the moments' Jacobian, less the part of it that is correlated with the moments."""

    def adjusted(x: Array) -> Array:
        moments = model.moments(x, weighting, hint)
        rows: Any = moments.spread.rows
        root = whiten(weighting.at(moments.covariance), jnp.eye(len(moments.mean)))
        tilt = lax.stop_gradient(rows @ (root.T @ (root @ moments.mean))[: rows.shape[1]])
        return moments.mean.at[: rows.shape[1]].add(-tilt @ rows / model.sample.count)

    return (jax.jacrev if model.reverse else jax.jacfwd)(adjusted)(x)


def many_moment_influence(surface: Surface, point: Point, space: Space) -> Floats:
    """(P, M) −H⁻¹D′W, whose sandwich is the variance of Newey and Windmeijer (2009)."""
    free, jacobian = space.free, point.slopes.residuals
    hessian = (jacobian.T @ jacobian + second_order(surface, point, space)) / float(
        surface.model.sample.count
    )
    adjusted = np.asarray(
        _orthogonal_jacobian(surface.model, point.x, surface.weighting, point.moments.solution)
    )
    matrix = np.zeros(jacobian.T.shape)
    matrix[free] = -np.linalg.solve(
        hessian[np.ix_(free, free)], np.linalg.solve(point.inverse, adjusted[:, free]).T
    )
    return matrix
