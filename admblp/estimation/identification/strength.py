"""How strongly the instruments move what the parameters multiply."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from admblp.design.checks import numeric
from admblp.design.linear.effects import demean
from admblp.design.linear.equations import Equation
from admblp.design.portions import Portion
from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.gmm.labels import label_index
from admblp.gmm.objectives import Point
from admblp.gmm.search.least_squares import column_norms
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Codes, Floats

TITLE = "Strength of the instruments: first stages"
# The rule of thumb of Staiger and Stock (1997).
WEAK = 10.0


def first_stages(
    side: Equation, columns: Mapping[str, Floats], clusters: Codes | None = None
) -> pd.DataFrame:
    """For each endogenous column (N,) of an equation, the strength of its excluded instruments.

    "F" is the classical statistic. "effective F" (Montiel Olea and Pflueger 2013) allows for
    heteroskedasticity and clusters. "conditional F" is the effective F of what the other columns cannot
    account for (Sanderson and Windmeijer 2016): several parameters cannot share one instrument.
    """
    (count, size), width = side.z.shape, len(columns)
    # A column at a time, here and below, so that this takes less memory than the search did.
    errors = np.empty((width, count))
    for own, column in zip(errors, columns.values(), strict=True):
        own[:] = demean(column, side.effects)
    included = len(side.formula.names) - len(side.endogenous)
    # With the included instruments first, the rest of an orthonormal basis spans what the excluded ones add.
    order, excluded = np.roll(np.arange(size), included), size - included
    whitener = np.empty((size, size))
    whitener[order] = np.linalg.inv(np.linalg.cholesky((side.z.T @ side.z)[np.ix_(order, order)])).T
    scores = (errors @ side.z @ whitener).T
    for own, coefficients in zip(errors, (whitener @ scores).T, strict=True):
        own -= side.z @ coefficients
    scores, directions = scores[included:], whitener.T[included:]
    explained, unexplained = np.sum(scores**2, axis=0), np.einsum("kn,kn->k", errors, errors)
    # What the effects and the included instruments leave of a column may be only rounding error.
    varies = explained + unexplained > 1e-18 * np.array([column @ column for column in columns.values()])
    scores = scores * varies
    spare = max(count - size - sum(int(codes.max()) for codes in side.effects) - bool(side.effects), 1)

    def effective(scores: Floats, errors: Floats) -> Floats:
        noise = _noise((side.z @ own for own in directions), errors, clusters)
        return np.sum(scores**2, axis=0) / np.maximum(noise * count / spare, 1e-300)

    norms, mixes = column_norms(scores), np.eye(width)
    for k in range(width):
        others = np.arange(width) != k
        fitted = np.linalg.lstsq((scores / norms)[:, others], scores[:, k], rcond=1e-10)[0]
        mixes[others, k] = -fitted / norms[others]
    left = excluded - int(varies.sum()) + 1
    with np.errstate(over="ignore"):
        table = {
            "partial R²": varies * explained / np.maximum(explained + unexplained, 1e-300),
            "F": varies * explained / max(excluded, 1) / np.maximum(unexplained / spare, 1e-300),
            "effective F": effective(scores, errors),
            "conditional F": effective(scores @ mixes, mixes.T @ errors)
            * (excluded / left if left > 0 else 0.0),
        }
    return pd.DataFrame(table, label_index(columns))


def _noise(basis: Iterable[Floats], errors: Floats, clusters: Codes | None) -> Floats:
    """(K,) the summed variances of the products of `errors` (K, N) with each vector (N,) of a basis."""
    if clusters is None:
        leverage = sum((own**2 for own in basis), np.zeros(errors.shape[1]))
        return np.einsum("kn,kn,n->k", errors, errors, leverage)
    every = np.atleast_2d(clusters.T)
    sums = np.zeros((len(every), len(errors)))
    for own in basis:
        sums += [[np.sum(np.bincount(codes, own * u) ** 2) for u in errors] for codes in every]
    return sums[0] if len(sums) == 1 else np.max([sums[0] + sums[1] - sums[2], *sums[:2]], axis=0)


def instrument_strength(
    portion: Portion, point: Point, space: Space, clusters: Codes | None, further: bool
) -> tuple[dict[str, pd.DataFrame], list[Caution]]:
    """A fit's table of first stages, by its title, and a warning if some are weak.

    A nonlinear parameter's column is ∂δ/∂θ, which a search in reverse mode does not have. `further` says
    whether the fit has moments beyond those of demand and supply.
    """
    design = portion.design
    if design.spec.timing:
        # First stages in levels would say nothing of moments in innovations.
        return {}, []
    fixed = [label for label, free in zip(space.labels, space.free, strict=True) if not free]
    columns, tables = _endogenous(design.demand, "beta", fixed), []
    if point.slopes.solution is not None:
        nonlinear = [label for label in design.nonlinear_labels if label not in fixed]
        slopes = np.asarray(point.slopes.solution)
        columns |= {label: portion.rows(slopes[:, space.labels.index(label)]) for label in nonlinear}
    if design.has_prices and not design.priced.names:
        # Price has no coefficient of its own, so it competes with no other column.
        prices = first_stages(design.demand, {"prices": numeric(design.table, "prices")}, clusters)
        tables.append(prices.assign(**{"conditional F": np.nan}))
    if columns:
        tables.append(first_stages(design.demand, columns, clusters))
    if design.supply and (costs := _endogenous(design.supply, "gamma", fixed)):
        tables.append(first_stages(design.supply, costs, clusters))
    if not tables:
        return {}, []
    table = pd.concat(tables)
    table.index = label_index(table.index)
    weak = table["conditional F"][table["conditional F"] < WEAK].sort_values()
    if weak.empty:
        return {TITLE: table}, []
    others = " and ".join(["the supply side"] * bool(design.supply) + ["the further moments"] * further)
    return {TITLE: table}, [
        Caution(
            "weak-instruments",
            f"The instruments are weak for {listing(weak.index)}: the conditional first-stage F is below "
            f"{WEAK:g}"
            + (f" (it leaves out what is learnt from {others})" if others else "")
            + ". Estimates may be biased and their intervals too narrow. The S-test holds however weak "
            "they are: use `problem.s_test` and `problem.s_set`, or try `problem.optimal_instruments(fit)`.",
        )
    ]


def _endogenous(side: Equation, stem: str, fixed: Sequence[str]) -> dict[str, Floats]:
    columns = {f"{stem}[{name}]": side.x[:, side.formula.names.index(name)] for name in side.endogenous}
    return {label: values for label, values in columns.items() if label not in fixed}
