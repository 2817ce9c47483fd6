"""Coefficients of characteristics that fixed effects absorbed, by minimum distance (Chamberlain 1982)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.design.checks import require_independent
from admblp.design.formulas.formula import Formula
from admblp.design.linear.effects import demean
from admblp.design.linear.freedom import row_variances
from admblp.display.cautions import Caution, warn
from admblp.errors import ModelError, listing
from admblp.gmm.estimates import Estimates
from admblp.gmm.labels import label_index
from admblp.gmm.reference import ChiSquared, normal_table
from admblp.gmm.weights import singular
from admblp.runtime.trees import Codes, Floats

# The most entries in a dense matrix over the effect's groups.
MOST_ENTRIES = 100_000_000
# Under this key a table's `attrs` say how it was made, so that its error can be followed.
RECIPE = "absorbed_coefficients"


class Regressed(NamedTuple):
    """G effects regressed on n characteristics."""

    index: pd.Index
    values: Floats  # (n,)
    covariance: Floats  # (n, n)
    solver: Floats  # (n, G) from the effects to the coefficients
    averages: Any  # (G, N) sparse: from rows to the effects
    slopes: Floats  # (G, K) the effects' derivatives in the parameters
    scatter: Floats  # (n, n) the covariance that the effects' residuals show
    notes: list[Caution]


def absorbed_coefficients(
    base: Baseline, fit: Estimates, errors: Mapping[str, Any], formula: str, weighted: bool, level: float
) -> pd.DataFrame:
    """See `Fit.absorbed_coefficients`."""
    found = regress_effects(base, fit, errors, formula, weighted)
    warn(found.notes)
    columns = (pd.Series(own, found.index) for own in (found.values, np.sqrt(np.diag(found.covariance))))
    table = normal_table(next(columns), next(columns), level, fit.reference.dof)
    table.attrs[RECIPE] = {"formula": formula, "weighted": bool(weighted), "parameters": base.values.tolist()}
    return table


def regress_effects(
    base: Baseline, fit: Estimates, errors: Mapping[str, Any], formula: str, weighted: bool
) -> Regressed:
    """`errors` holds "xi" and, with supply, "omega", each (N,), and the codes of any "clusters"."""
    design, effects = base.design, base.design.demand.effects
    terms = Formula.read(formula, design.table, constant=True, where="absorbed_coefficients")
    x, names = terms.values(design.table), terms.names
    holding = [
        codes for codes in effects if np.allclose(demean(x, [codes]), 0, atol=1e-9 * np.abs(x).max(axis=0))
    ]
    if not holding:
        raise ModelError(
            f"No fixed effect of the model absorbs all of {listing(names, 10)}. Characteristics that vary "
            "within its groups belong in `linear`."
        )
    if np.isnan(covariance := fit.cov.to_numpy()).any():
        raise ModelError(
            "Some parameters have no standard error, so the effects have none. Fix or drop them."
        )
    codes = holding[0]
    x = x[np.unique(codes, return_index=True)[1]]
    require_independent(x, names, "absorbed characteristics", False)
    averages = _averages(codes, [other for other in effects if other is not codes])
    utility, slopes = _utility(base, base.values if fit.reference.anchor is None else fit.reference.anchor)
    estimates, slopes = averages @ utility, averages @ slopes

    notes = list(base.cautions)
    if weighted:
        variance = _variance(base, fit, errors, errors.get("clusters"), averages, slopes)
        root = np.linalg.cholesky(variance)
        solver = np.linalg.solve(root.T, np.linalg.pinv(np.linalg.solve(root, x)).T).T
        values, spread = solver @ estimates, solver @ variance @ solver.T
        test = ChiSquared(
            float(np.sum(np.linalg.solve(root, estimates - x @ values) ** 2)), len(x) - len(names)
        )
        if test.pvalue < 0.01:
            notes.append(
                Caution(
                    "effects-unexplained",
                    f"These characteristics do not explain the fixed effects ({test}). Minimum distance "
                    "assumes that they do, so its standard errors are too small: weighted=False counts "
                    "what they leave out.",
                )
            )
    else:
        solver = np.linalg.pinv(x)
        values, spread = solver @ estimates, solver @ slopes @ covariance @ (solver @ slopes).T
    scores = solver * (estimates - x @ values)
    scatter, index = scores @ scores.T, label_index(f"beta[{name}]" for name in names)
    return Regressed(
        index, values, spread + scatter * (not weighted), solver, averages, slopes, scatter, notes
    )


def indicators(codes: Codes) -> Any:
    """(G, N) sparse."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _averages(codes: Codes, others: list[Codes]) -> Any:
    """(G, N) sparse: the linear map from rows to one effect, with any others averaging zero."""
    from scipy.sparse import csr_array

    members, sizes = indicators(codes), np.bincount(codes)
    if not others:
        return csr_array(members / sizes[:, None])
    if len(codes) * len(sizes) > MOST_ENTRIES:
        raise ModelError(
            f"Separating {len(sizes):,} effects from the others in {len(codes):,} rows takes too much "
            "memory. Put the others in `linear`, as C(column)."
        )
    net = demean(members.T.toarray(), others)
    inverse, rank = np.linalg.lstsq(members @ net / sizes[:, None], np.diag(1 / sizes), rcond=1e-9)[::2]
    if rank < len(sizes) - 1:
        raise ModelError(
            "The other fixed effects absorb part of this one, so it is not identified. Absorb fewer."
        )
    contrasts = inverse @ net.T
    return csr_array(contrasts + (1 - sizes @ contrasts) / len(codes))


def _utility(base: Baseline, anchor: Floats) -> tuple[Floats, Floats]:
    """δ − Xβ (N,), which is the effects plus ξ, and its derivatives (N, K) at the parameters `anchor`."""
    formula = base.design.demand.formula
    x, beta = formula.values(base.table), base.slots([f"beta[{name}]" for name in formula.names])
    slopes = np.zeros((len(x), len(base.values)))
    slopes[:, beta] = -x
    for k in base.slots(base.design.nonlinear_labels):
        slopes[:, k] = base.delta.view(base.delta.slope(anchor, np.eye(len(base.values))[k], {}))["delta"]
    return base.mean_utility - x @ base.values[beta], slopes


def _variance(
    base: Baseline,
    fit: Estimates,
    errors: Mapping[str, Floats],
    clusters: Codes | None,
    averages: Any,
    slopes: Floats,
) -> Floats:
    """(G, G) the effects' covariance: from their own rows' ξ, from the parameters, and from both."""
    design, xi = base.design, errors["xi"]
    sides = [(design.demand, "xi"), (design.supply, "omega")]
    rows = np.hstack([side.z * errors[name][:, None] for side, name in sides if side])
    surveyed = np.diag(fit.noise.get("survey", 0 * fit.weights))[rows.shape[1] :] > 0
    unknown = fit.vcov.startswith("clustered") if clusters is None else clusters.ndim > 1
    if not surveyed.all() or unknown or len(slopes) ** 2 > MOST_ENTRIES:
        raise ModelError(
            "The effects' covariance is not available with moments of your own, with clusters in two ways "
            "or not saved, or for more than 10,000 effects. Use weighted=False."
        )
    variance = slopes @ fit.cov.to_numpy() @ slopes.T
    if fit.vcov.startswith("unadjusted"):
        variance += xi.var() * (averages @ averages.T).toarray()
    else:
        sums = indicators(np.arange(len(xi)) if clusters is None else clusters)
        direct = (averages * xi[None]) @ sums.T
        shocks = sums @ (rows - rows.mean(axis=0)) @ fit.influence[:, : rows.shape[1]].T / len(xi)
        both = direct @ shocks @ slopes.T
        # A group's residuals lose a degree of freedom to its effect.
        lost = row_variances(design.demand, xi).sum() / (xi @ xi) if fit.reference.words else 1.0
        variance += lost * (direct @ direct.T).toarray() + both + both.T
    if singular(variance):
        raise ModelError(
            "The effects' covariance is singular: some groups have one row, or clusters are few or contain "
            "the groups. Use weighted=False."
        )
    return variance
