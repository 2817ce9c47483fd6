"""The sampling error of absorbed effects and tastes, in the figures that rest on them.

It is linear in the parameters' error and in the rows' own errors. Those two are taken to be uncorrelated, as
the instruments have the effects absorbed. A figure's answer to it is found by building the question again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Quantity
from admblp.analysis.questions import Question
from admblp.analysis.uncertainty.absorbed import RECIPE, indicators, regress_effects
from admblp.analysis.unseen import BorrowedEffects, Unseen
from admblp.design.linear.freedom import row_variances
from admblp.gmm.clustering import smaller, two_way
from admblp.gmm.estimates import Estimates
from admblp.runtime.trees import Codes, Floats


class Loadings(NamedTuple):
    """How n estimates' errors come about."""

    side: str
    parameters: Floats  # (n, K) through the parameters, beyond what a question follows by itself
    rows: Any  # (n, N) sparse: through the rows' errors
    rest: Floats  # (n, n) the covariance of what is independent of both


def _borrowed(base: Baseline, own: BorrowedEffects) -> Loadings:
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.linalg import lsqr

    count = len(base.design.table)
    if len(own.groups) == 1:
        old, new = np.split(own.groups[0], [count])
        rows = csr_array(indicators(old)[new] / np.bincount(old)[new, None])
    else:
        scaled = [indicators(codes) * np.bincount(codes)[:, None] ** -0.5 for codes in own.groups]
        members = vstack(scaled).tocsc()
        observed, new = members[:, :count], members[:, count:]
        _, first, copies = np.unique(np.array(own.groups)[:, count:], True, True, axis=1)
        # The least weights on rows that add up to one in each of a product's groups, and to zero elsewhere.
        found = [lsqr(observed, new[:, [k]].toarray()[:, 0], atol=1e-10, btol=1e-10)[0] for k in first]
        rows = csr_array(np.array(found)[copies.reshape(-1)])
    size = rows.shape[0]
    return Loadings(own.side, np.zeros((size, len(base.values))), rows, np.zeros((size, size)))


@dataclass(frozen=True, eq=False)
class Sampled:
    """A fit, with its residuals "xi" and "omega" and any "clusters" by row."""

    fit: Estimates
    rows: Mapping[str, Any]

    def _coefficients(self, base: Baseline, table: pd.DataFrame) -> Loadings:
        """Those of this fit's own table are worked out again. Another's has only its standard errors."""
        from scipy.sparse import csr_array

        if (recipe := table.attrs.get(RECIPE)) and recipe["parameters"] == base.values.tolist():
            whole = replace(base, market=None)
            found = regress_effects(whole, self.fit, self.rows, recipe["formula"], recipe["weighted"])
            at = found.index.get_indexer(table.index)
            if (at >= 0).all() and np.allclose(found.values[at], table["estimate"]):
                rows = csr_array(found.solver[at] @ found.averages)
                rest = np.zeros((len(at),) * 2)
                if not recipe["weighted"]:
                    # The scatter of the effects holds their rows' errors, and more.
                    own, scatter = self._through_rows(base, "demand", rows), found.scatter[np.ix_(at, at)]
                    rest = scatter - smaller(own, scatter)
                return Loadings("demand", found.solver[at] @ found.slopes, rows, rest)
        errors = np.nan_to_num(table["se"].to_numpy(float)) if "se" in table else np.zeros(len(table))
        rows = csr_array((len(table), len(base.design.table)))
        return Loadings("demand", np.zeros((len(table), len(base.values))), rows, np.diag(errors**2))

    def _through_rows(self, base: Baseline, side: str, rows: Any) -> Floats:
        """(n, n) the covariance of weights (n, N) times the errors of an equation."""
        residuals = self.rows["xi" if side == "demand" else "omega"]
        variances = row_variances(getattr(base.design, side), residuals)
        own = ((rows * variances[None]) @ rows.T).toarray()
        clusters: Codes | None = self.rows.get("clusters")
        if clusters is None:
            return own
        sums = [(rows * residuals[None]) @ indicators(codes).T for codes in np.atleast_2d(clusters.T)]
        parts = [(part @ part.T).toarray() for part in sums]
        clustered = parts[0] if len(parts) == 1 else two_way(parts[0] + parts[1], parts[2])
        # Residuals add up to zero in a cluster that holds a whole group, which says nothing of its error.
        return own + clustered - smaller(own, clustered)

    def errors(self, base: Baseline, used: list[Any]) -> tuple[Floats, Floats, list[int]]:
        """For all n estimates `used`: their slopes (n, K) in the parameters, the covariance (n, n) of the
        rest of their errors, and how many each entry of `used` has."""
        from scipy.linalg import block_diag
        from scipy.sparse import vstack

        parts = [
            _borrowed(base, own) if isinstance(own, BorrowedEffects) else self._coefficients(base, own)
            for own in used
        ]
        sizes, covariance = [len(part.rest) for part in parts], block_diag(*(part.rest for part in parts))
        rows, sides = (
            vstack([part.rows for part in parts]).tocsr(),
            np.repeat([part.side for part in parts], sizes),
        )
        for side in np.unique(sides):
            at = np.flatnonzero(sides == side)
            covariance[np.ix_(at, at)] += self._through_rows(base, side, rows[at])
        return np.vstack([part.parameters for part in parts]), covariance, sizes


class Rebuilt:
    """A question's quantity, and the same with errors in the estimates that are no parameters."""

    def __init__(self, question: Question, base: Baseline, sampled: Sampled | None) -> None:
        self._question, self._base, self._sampled = question, replace(base, unseen=Unseen()), sampled
        self.quantity = question(self._base)
        self._sizes: list[int] = []

    def errors(self) -> tuple[Floats, Floats] | None:
        """Their slopes (n, K) in the parameters and the covariance (n, n) of the rest; None if n is zero."""
        if self._sampled is None or not self._base.unseen.used:
            return None
        slopes, covariance, self._sizes = self._sampled.errors(self._base, self._base.unseen.used)
        return slopes, covariance

    def __call__(self, errors: Floats) -> Quantity:
        """The quantity with these `errors` (n,), in the order of `errors()`."""
        return self._question(
            replace(self._base, unseen=Unseen(np.split(errors, np.cumsum(self._sizes)[:-1])))
        )
