"""Clusters of rows, in one way or in two (Cameron, Gelbach and Miller 2011).

One way has codes (N,). Two have codes (N, 3): the first's, the second's, and those of their crossing.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from admblp.runtime.trees import Codes, Floats

# The least fraction of the two one-way covariances' sum that a two-way covariance keeps in any direction.
POSITIVE, CAUTIOUS = 0.05, 0.5


def nested(inner: Codes, outer: Codes) -> bool:
    """Whether each group of `inner` (N,) lies within one group of `outer` (N,)."""
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def combined(codes: Sequence[Codes]) -> Codes:
    """The clusters of one or two columns (N,). If one is nested in the other, the coarser says it all."""
    first, second = codes[0], codes[-1]
    if nested(first, second) or nested(second, first):
        return min(codes, key=np.max)
    crossing = pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]
    return np.column_stack([first, second, crossing])


def ways(clusters: Codes) -> list[Codes]:
    """The codes (N,) of each way of clustering."""
    return [clusters] if clusters.ndim == 1 else list(clusters.T[:2])


def smaller(first: Floats, second: Floats) -> Floats:
    """(M, M) the smaller of two covariance matrices in each of the directions that diagonalise both."""
    both = first + second
    if not np.isfinite(both).all():
        return both
    scale = np.sqrt(np.where(np.diag(both) > 0, np.diag(both), 1.0))
    values, vectors = np.linalg.eigh(both / np.outer(scale, scale))
    roots, vectors = np.sqrt(values[values > 1e-13]), vectors[:, values > 1e-13]
    whiten = vectors / roots / scale[:, None]
    shares, turn = np.linalg.eigh(whiten.T @ first @ whiten)
    basis = (scale[:, None] * vectors * roots) @ turn
    return (basis * np.clip(np.minimum(shares, 1 - shares), 0, None)) @ basis.T


def two_way(both: Floats, crossing: Floats, floor: float = POSITIVE) -> Floats:
    """(M, M) the one-way covariances' sum, less that of the crossing, which it counts twice."""
    return both - smaller(crossing, (1 - floor) * both)


def totals(scores: Floats, codes: Codes) -> Floats:
    """(G, K) the sums of `scores` (N, K) by group (N,)."""
    return np.array([np.bincount(codes, column) for column in scores.T], dtype=float).T


def clustered(scores: Floats, clusters: Codes | None) -> Floats:
    """(K, K) the covariance of the sum of `scores` (N, K)."""
    if clusters is None:
        return scores.T @ scores
    parts = [(sums := totals(scores, codes)).T @ sums for codes in np.atleast_2d(clusters.T)]
    return parts[0] if len(parts) == 1 else two_way(parts[0] + parts[1], parts[2])
