"""The Rivers-Vuong test, its effective F and the model confidence set, from arrays alone.

N rows, K instruments, M models, and P demand parameters.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from admblp.gmm.clustering import clustered
from admblp.runtime.trees import Codes, Floats

DRAWS = 100_000


class FirstStep(NamedTuple):
    """How the estimates of demand enter."""

    slopes: Floats  # (M, K, P) the moments' derivatives
    rows: Floats  # (N, P) each row's influence on the estimates, whose mean is their error
    rest: Floats  # (P, P) N times the covariance that comes from no row


class Moments:
    """Each model's moments E[z·ω], for instruments (N, K) with z′z = N·I and errors (N, M)."""

    def __init__(self, z: Floats, errors: Floats, clusters: Codes | None, first: FirstStep | None) -> None:
        self.z, self.errors, self.clusters, self.first = z, errors, clusters, first
        self.means = errors.T @ z / len(z)
        self.objectives = np.sum(self.means**2, axis=1)

    def _covariance(self, scores: Floats, slopes: Floats | None) -> Floats:
        """(n, n) N times that of statistics with these own `scores` (N, n), and `slopes` (n, P) in demand."""
        if self.first is None or slopes is None:
            return clustered(scores, self.clusters) / len(scores)
        own = clustered(scores + self.first.rows @ slopes.T, self.clusters) / len(scores)
        return own + slopes @ self.first.rest @ slopes.T

    def contrasts(self, pairs: list[tuple[int, int]]) -> tuple[Floats, Floats]:
        """For n pairs of models, the statistics (n,) and their correlations (n, n)."""
        (one, other), fitted = np.array(pairs).T, self.z @ self.means.T
        scores = 2 * fitted * self.errors - fitted**2 - self.objectives
        slopes = None if self.first is None else 2 * np.einsum("mk,mkp->mp", self.means, self.first.slopes)
        covariance = self._covariance(
            scores[:, one] - scores[:, other], None if slopes is None else slopes[one] - slopes[other]
        )
        sizes = np.sqrt(np.diag(covariance))
        gaps = np.sqrt(len(self.z)) * (self.objectives[one] - self.objectives[other])
        return gaps / sizes, covariance / np.outer(sizes, sizes)

    def strength(self, one: int, other: int) -> tuple[float, float]:
        """A pair's effective F and its ρ: from their difference and sum, which is exact for close models."""
        (rows, count), mixes = self.z.shape, np.array([[1.0, -1.0], [1.0, 1.0]])
        means = mixes @ self.means[[one, other]]
        residuals = self.errors[:, [one, other]] @ mixes.T - self.z @ means.T
        scores = np.hstack([self.z * own[:, None] for own in residuals.T])
        slopes = None
        if self.first is not None:
            slopes = np.tensordot(mixes, self.first.slopes[[one, other]], 1).reshape(2 * count, -1)
        traces = np.trace(self._covariance(scores, slopes).reshape(2, count, 2, count), axis1=1, axis2=3)
        sizes = np.sqrt(np.diag(traces) / count)
        rho, (gap, total) = traces[0, 1] / count / sizes.prod(), means / sizes[:, None]
        return float(rows * (gap @ gap + total @ total - 2 * rho * gap @ total) / (2 * count)), float(rho)


def confidence_set(count: int, statistics: Floats, correlations: Floats) -> Floats:
    """(M,) p-values (Hansen, Lunde and Nason 2011), from the contrasts of all pairs in lexical order."""
    from scipy.special import ndtr

    pairs, pvalues = np.array(list(combinations(range(count), 2))), np.ones(count)
    if count > 2:
        sizes, vectors = np.linalg.eigh(correlations)
        root = (vectors * np.sqrt(np.maximum(sizes, 0.0)))[:, 1 - count :]
        draws = np.abs(root @ np.random.default_rng(0).standard_normal((count - 1, DRAWS)))
    left, highest = np.ones(len(pairs), dtype=bool), 0.0
    while left.any():
        worst = np.flatnonzero(left)[np.argmax(np.abs(statistics[left]))]
        size, loser = abs(statistics[worst]), pairs[worst, int(statistics[worst] < 0)]
        # The largest of several statistics is at least as likely to be that large as one is.
        alone = 2 * ndtr(-size)
        highest = max(highest, alone, np.mean(draws[left].max(axis=0) > size) if left.sum() > 1 else 0.0)
        pvalues[loser], left = highest, left & (pairs != loser).all(axis=1)
    return pvalues
