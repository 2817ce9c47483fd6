"""Corrections for few clusters, for estimated weights (Hwang 2021) and for degrees of freedom spent."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from admblp.gmm.reference import Law
from admblp.runtime.trees import Floats

# "auto" corrects if that widens an interval by more than this factor.
NOTICEABLE = 1.05
# A J beyond this quantile speaks of a false model rather than of noisy weights.
PLAUSIBLE = 0.999
# With this many degrees of freedom left, J is as good as chi-squared.
AMPLE = 1000

Source = tuple[Floats, float]  # a part (M, M) of the moments' covariance, and how many draws estimate it


class Correction(NamedTuple):
    """A factor for the variance, and the degrees of freedom of Student's t."""

    factor: float
    dof: float

    def matters(self, widening: float = 1.0) -> bool:
        """Whether it moves a 95% interval noticeably, if the variance also grows by the factor `widening`."""
        quantile = 1 + 1.21 / self.dof + 1.44 / self.dof**2
        return bool(np.sqrt(self.factor * widening) * quantile > NOTICEABLE)


def freedom(sources: Sequence[Source], total: Floats) -> float:
    """The degrees of freedom of a sum (M, M) of estimated covariances (Krishnamoorthy and Yu 2004)."""
    if len(sources) == 1 and np.array_equal(sources[0][0], total):
        return sources[0][1] - 1.0
    scale = np.sqrt(np.outer(*[np.where(np.diag(total) > 0, np.diag(total), 1.0)] * 2))
    inverse = np.linalg.pinv(total / scale, 1e-12, hermitian=True)
    rank, spread = np.sum(inverse * total / scale), 1e-12
    for part, count in sources:
        share = inverse @ (part / scale)
        spread += (np.sum(share * share.T) + np.trace(share) ** 2) / max(count - 1, 1)
    return float(max(rank * (rank + 1) / spread, 1.0))


def rows_worth(scores: Floats) -> float:
    """How many normal rows would estimate a covariance as well as `scores` (N, M) do (Mardia 1970)."""
    outer = scores.T @ scores
    if not (outer.any() and np.isfinite(outer).all()):
        return np.inf
    scale = np.sqrt(np.where(np.diag(outer) > 0, np.diag(outer), 1.0))
    values, vectors = np.linalg.eigh(outer / np.outer(scale, scale))
    kept = values > 1e-12
    directions = (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T
    leverages = sum(((scores @ own) ** 2 for own in directions), np.zeros(len(scores)))
    return float(kept.sum() * (kept.sum() + 2) / (leverages @ leverages))


def correction(dof: float, statistic: float = 0.0, spare: int = 0) -> Correction:
    """For weights that are estimated with `dof` degrees of freedom, on `spare` overidentifying moments.

    `statistic` is Hansen's J. Weights that are not estimated have no spare moments.
    """
    left = max(dof - spare, 1.0)
    if not (spare and np.isfinite(statistic)):
        statistic = 0.0
    elif left > AMPLE:
        # Wilson and Hilferty (1931), which spares an import.
        ninth = 2 / (9 * spare)
        statistic = min(statistic, spare * (1 - ninth + NormalDist().inv_cdf(PLAUSIBLE) * ninth**0.5) ** 3)
    elif statistic > spare + 3 * np.sqrt(2 * spare):
        statistic = min(statistic, Law(dof, 1 + 1 / dof).critical(spare, PLAUSIBLE))
    return Correction((dof + 1 + statistic) / left, left)
