"""How much of the errors' variance the residuals keep, after fixed effects and regressors have fitted some.

The fractions are exact for one effect and errors that are independent and alike. An effect that is nested in
the clusters takes nothing, and nor does a group of one row.
"""

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import NDArray

from admblp.design.checks import cross
from admblp.design.linear.equations import Equation
from admblp.gmm.clustering import nested, totals, ways
from admblp.runtime.trees import Codes, Floats

# With fewer regressors than this for each cluster or row, it is enough to count them.
FEW = 0.02
LEAST = 0.05
# A coefficient that rests on fewer clusters of equal weight than this has no reliable standard error.
LONE = 2.5


def _over_clusters(lost: Callable[[Codes | None], float], clusters: Codes | None) -> float:
    if clusters is None or clusters.ndim == 1:
        return 1 - lost(clusters)
    first, second, crossing = map(lost, clusters.T)
    return 1 - max(first + second - crossing, 0.0)


def _after_effect(z: Floats, groups: Codes, clusters: Codes | None) -> float:
    """What is kept on average over the instruments `z` (N, M)."""
    shares, squares = 1 / np.bincount(groups)[groups], np.einsum("nm,nm->m", z, z)

    def lost(codes: Codes | None) -> float:
        if codes is None:
            return float(np.mean(np.einsum("nm,nm,n->m", z, z, shares) / squares))
        if nested(groups, codes):
            return 0.0
        cells, roots = cross(groups, codes), np.sqrt(shares)
        return float(np.mean([np.sum(np.bincount(cells, own * roots) ** 2) for own in z.T] / squares))

    return _over_clusters(lost, clusters)


def _after_regressors(side: Equation, priced: Collection[str], clusters: Codes | None) -> float:
    count, width = side.x.shape
    units = count if clusters is None else np.min(clusters.max(axis=0)) + 1
    focus = np.array([name not in side.formula.names or name in priced for name in side.instruments], bool)
    if width <= FEW * units or side.blocks or focus.all() or not focus.any():
        return 1 - max(width - 1, 0) / count
    # What identifies the endogenous coefficients is the part of their instruments that the rest leave.
    basis = np.linalg.qr(np.hstack([side.z[:, ~focus], side.z[:, focus]]))[0]
    controls, z = np.hsplit(basis, [int(np.sum(~focus))])

    def lost(codes: Codes | None) -> float:
        if codes is None:
            return float(np.sum(controls**2, axis=1) @ np.mean(z**2, axis=1))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return float(sum(np.sum((controls[rows].T @ z[rows]) ** 2) for rows in members)) / z.shape[1]

    return _over_clusters(lost, clusters)


def _distinct(effects: list[Codes]) -> list[Codes]:
    """The effects that no finer one holds."""
    ordered = sorted(effects, key=np.max)
    return [own for k, own in enumerate(ordered) if not any(nested(finer, own) for finer in ordered[k + 1 :])]


def shortfall(side: Equation, clusters: Codes | None, priced: Collection[str] = ()) -> float:
    """How many times the variance of an equation's moments is what its residuals show."""
    kept = _after_regressors(side, priced, clusters)
    if side.effects and side.z.size:
        for groups in _distinct(side.effects):
            kept *= _after_effect(side.z, groups, clusters)
    return 1 / max(kept, LEAST)


def informative(*sides: Equation | None) -> NDArray[np.bool_]:
    """(N,) the rows that no effect fits exactly (Correia 2015), in the equation that has fewest."""
    found = []
    for side in filter(None, sides):
        live, count = np.ones(len(side.x), bool), -1
        while count != (count := int(live.sum())):
            for groups in side.effects:
                live &= np.bincount(groups, live)[groups] > 1
        found.append(live if count else ~live)
    return min(found, key=np.count_nonzero)


def lopsided(side: Equation, clusters: Codes | None) -> list[str]:
    """The exogenous regressors whose own variation is mostly in one or two of many clusters or rows.

    The residuals there are fitted to nearly nothing, so they hide the error (MacKinnon and Webb 2017).
    """
    names = side.formula.names
    asked = [k for k, name in enumerate(names) if name not in side.endogenous]
    if side.blocks or not asked:
        return []
    outer = side.x.T @ side.x
    scale = np.sqrt(np.maximum(np.diag(outer), 1e-300))
    inverse = np.linalg.pinv(outer / np.outer(scale, scale), hermitian=True)
    squares = (side.x @ (inverse[:, asked] / scale[:, None])) ** 2
    found = np.zeros(len(asked), bool)
    for sums in [squares] if clusters is None else [totals(squares, codes) for codes in ways(clusters)]:
        if len(sums) > 2 * LONE:
            found |= sums.sum(axis=0) ** 2 < LONE * np.einsum("gk,gk->k", sums, sums)
    return [names[k] for k in np.array(asked)[found]]


def row_variances(side: Equation, residuals: Floats) -> Floats:
    """(N,) each row's error variance, from what its groups' effects leave; for one alone, the average."""
    kept = np.ones(len(residuals))
    for groups in _distinct(side.effects):
        kept *= 1 - 1 / np.bincount(groups)[groups]
    return np.where(
        kept > 0, residuals**2 / np.maximum(kept, 1e-300), residuals @ residuals / max(kept.sum(), 1)
    )
