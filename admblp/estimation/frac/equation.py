"""FRAC's estimating equation (Salanié and Wolak 2019), and its solution by instrumental variables.

Tastes in market t have the mean β + Π·mean_t(D) and the covariance Σ + Π·Var_t(D)·Π′, for demographics D.
The equation is linear in all P parameters but Π and ρ. Nothing here draws or compiles.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from admblp.design.checks import dependent_columns, id_codes
from admblp.design.design import Design
from admblp.design.linear.effects import demean
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.frac import regressors
from admblp.estimation.starting.starts import dependent_variable
from admblp.gmm.clustering import clustered
from admblp.gmm.search.least_squares import column_norms
from admblp.runtime.trees import Codes, Floats

Mask = NDArray[np.bool_]

PLAIN_STEPS = 30
HIGHEST_RHO = 0.99


def beyond_frac(design: Design) -> list[str]:
    """The parts of a model that the expansion has no terms for."""
    model = design.heterogeneity
    parts = {
        "pairwise terms": model.pairwise.terms,
        "availability": model.pairwise.restricted,
        "logit tastes": "logit" in model.tastes.distributions,
        "discrete types": model.odds,
        "several levels of nests": design.rho_levels,
        "epsilon_scale": model.tastes.scale != 1,
    }
    return [name for name, present in parts.items() if present]


class Expansion:
    """y = Xβ + the terms of the expansion + ξ. `at` gives each kind of parameter's place in θ (P,)."""

    def __init__(self, design: Design, order: int = 2) -> None:
        if parts := beyond_frac(design):
            raise ModelError(f"FRAC cannot expand a model with {' or '.join(parts)}. Use `fit` or `sample`.")
        model, linear = design.heterogeneity, design.demand.formula.names
        names, random = model.terms.names, range(model.dimensions)
        self.design, self.x = design, model.terms.values(design.table)
        self.lognormal = [k for k, name in enumerate(model.tastes.distributions) if name != "normal"]
        self.means = [k for k in self.lognormal if names[k] not in linear]
        self.pairs = [(m, m) for m in random]
        self.pairs += [(m, n) for m in random for n in range(m) if design.spec.correlated]
        self.skewed = list(random) if order == 3 else []
        self.loadings = {
            label: (term, trait - model.dimensions)
            for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True)
            if label.startswith("pi[")
        }
        loaded = sorted({term for term, _ in self.loadings.values()})
        if both := [names[k] for k in loaded if k in self.lognormal]:
            raise ModelError(
                f"FRAC cannot expand a lognormal taste that depends on demographics, as that for "
                f"{listing(both)} does. Leave out its interactions or its distribution."
            )
        # Demographics make the tastes that they shift covary, whatever Σ is.
        self.every_pair = list(dict.fromkeys(self.pairs + [(m, n) for m in loaded for n in loaded if n <= m]))
        groups = {
            "beta": [f"beta[{name}]" for name in linear],
            "means": [f"beta[{names[k]}]" for k in self.means],
            "pairs": [
                f"variance[{names[m]}]" if m == n else f"covariance[{names[m]},{names[n]}]"
                for m, n in self.pairs
            ],
            "thirds": [f"third_moment[{names[k]}]" for k in self.skewed],
            "pi": list(self.loadings),
            "rho": design.rho_labels,
        }
        self.labels = [label for group in groups.values() for label in group]
        places = np.split(np.arange(len(self.labels)), np.cumsum([len(group) for group in groups.values()]))
        self.at = dict(zip(groups, places, strict=False))
        self.variances = self.at["pairs"][: model.dimensions]
        if not self.labels:
            raise ModelError("FRAC has nothing to estimate. Add terms to `linear` or `random`.")
        z = design.demand.z
        self.root = np.linalg.cholesky(z.T @ z)
        self.observe(design.products.shares)

    def observe(self, shares: Floats) -> None:
        """Build y (N,) and the F regressors from these shares (N,)."""
        self.y = dependent_variable(shares, self.design.markets)
        columns, factors = zip(*self._regressors(shares), strict=True)
        self.columns = np.array(columns).T
        self._factors = np.array([[*own, -1, -1][:3] for own in factors]).T
        self.projected = self.project(self.columns)

    def _regressors(self, shares: Floats) -> Iterator[tuple[Floats, list[int]]]:
        """Each regressor (N,), and the entries of [θ, θ / (1 − θ)] whose product is its coefficient."""
        design, at, markets = self.design, self.at, self.design.markets
        pis = list(zip(at["pi"], self.loadings.values(), strict=True))
        plain = [
            *design.demand.x.T,
            *self.x.T[self.means],
            *regressors.third_moment_regressors(self.x[:, self.skewed], shares, markets).T,
            *(self.x[:, term] * self._demographics[0][markets, trait] for _, (term, trait) in pis),
        ]
        positions = np.concatenate([at[kind] for kind in ("beta", "means", "thirds", "pi")])
        yield from ((column, [k]) for column, k in zip(plain, positions, strict=True))

        second = regressors.covariance_regressors(self.x, shares, markets, pairs=self.every_pair).T
        layers: list[tuple[Floats, list[int]]] = [(second, [])]
        if design.nests is not None:
            data = (shares, markets, design.nests)
            within = self.y - dependent_variable(*data, 1.0)
            # These regressors are linear in ρ / (1 − ρ), which is one at a half.
            nested = regressors.covariance_regressors(self.x, *data, 0.5, pairs=self.every_pair).T - second
            for nest, k in enumerate(at["rho"]):
                member = design.nests * design.spec.rho_by_nest == nest
                yield within * member, [k]
                layers.append((nested * member, [len(self.labels) + k]))
        for layer, odds in layers:
            yield from ((column, [k, *odds]) for column, k in zip(layer, at["pairs"], strict=False))
            for (k, (m, c)), (j, (n, d)) in itertools.combinations_with_replacement(pis, 2):
                column = layer[self.every_pair.index((max(m, n), min(m, n)))] * (1 + (m == n and k != j))
                yield column * self._demographics[1][markets, c, d], [k, j, *odds]

    @cached_property
    def _demographics(self) -> tuple[Floats, Floats]:
        """Their means (T, D) and covariances (T, D, D) in each market."""
        people, count = self.design.population, len(self.design.products.market_ids)
        groups = np.zeros(len(people.weights), dtype=int) if people.markets is None else people.markets
        weights = people.weights / np.bincount(groups, people.weights)[groups]
        traits = people.traits[:, self.design.heterogeneity.dimensions :].T
        means = np.array([np.bincount(groups, weights * trait) for trait in traits])
        centred = traits - means[:, groups]
        spread = np.array([[np.bincount(groups, weights * a * b) for a in centred] for b in centred]).T
        return np.broadcast_to(means.T, (count, len(traits))), np.broadcast_to(
            spread, (count, *spread[0].shape)
        )

    def project(self, values: Floats) -> Floats:
        """(N, ...) in an orthonormal basis (M, ...) of the instruments, which are free of the effects."""
        return np.linalg.solve(self.root, self.design.demand.z.T @ values)

    def coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        """The regressors' coefficients (F,) at θ (P,), and their derivatives (F, P)."""
        rest = np.ones(len(values))
        rest[self.at["rho"]] -= values[self.at["rho"]]
        a, b, c = np.concatenate([values, values / rest, [1.0]])[self._factors]
        slopes = np.zeros((len(a), 2 * len(values) + 1))
        for entries, others in zip(self._factors, (b * c, a * c, a * b), strict=True):
            slopes[np.arange(len(a)), entries] += others
        return a * b * c, slopes[:, : len(values)] + slopes[:, len(values) : -1] / rest**2

    def residuals(self, values: Floats) -> Floats:
        """(N,) ξ at θ (P,), with the effects still in it."""
        return self.y - self.columns @ self.coefficients(values)[0]

    def bends(self, free: Mask) -> bool:
        """Whether the right side is nonlinear in the `free` (P,) parameters."""
        at = self.at
        return bool(free[at["pi"]].any() or (free[at["rho"]].any() and free[at["pairs"]].any()))

    def identified(self, values: Floats, free: Mask) -> Mask:
        """(P,) the `free` parameters whose regressors at θ (P,) add to the effects and to earlier ones."""
        slopes, effects = self.coefficients(values)[1], self.design.demand.effects
        lengths = np.sqrt(np.einsum("nf,nf->f", self.columns, self.columns) @ slopes**2)

        def redundant(matrix: Floats) -> list[int]:
            chosen = np.flatnonzero(free)
            matrix = (matrix * (np.linalg.norm(matrix, axis=0) > 1e-10 * lengths))[:, chosen]
            return (chosen[dependent_columns(matrix)] if len(matrix) else chosen).tolist()

        if not redundant(projected := self.projected @ slopes):
            return free
        free = free & ~np.isin(np.arange(len(free)), redundant(demean(self.columns @ slopes, effects)))
        if loose := redundant(projected):
            raise ModelError(
                f"FRAC has {len(projected)} demand instruments for {free.sum()} parameters, and they do not "
                f"identify {listing(np.array(self.labels)[loose], 10)}. Each parameter beyond the exogenous "
                "terms needs an excluded instrument: add some (see admblp.instruments), or drop parameters."
            )
        return free


class Solution(NamedTuple):
    """Estimates whose error is the sum of h′ξ over the `errors`, each a pair of h (N, P) and ξ (N,)."""

    values: Floats  # (P,)
    free: Mask  # (P,)
    errors: list[tuple[Floats, Floats]]  # the first holds this regression's own residuals
    converged: bool = True

    def covariance(self, clusters: Codes | None = None, unadjusted: bool = False) -> Floats:
        """(P, P), robust unless `unadjusted`, with no small-sample factor."""
        if unadjusted:
            return np.sum([h.T @ g * (a @ b) / len(a) for h, a in self.errors for g, b in self.errors], 0)
        first, *rest = (h * residuals[:, None] for h, residuals in self.errors)
        return clustered(sum(rest, first), clusters)


def panel_rows(design: Design) -> Codes:
    """(T, J) the row of each product in each market, for the third stage."""
    products, ids = id_codes(design.table, "product_ids")
    rows = np.full((len(design.products.market_ids), len(ids)), -1)
    rows[design.markets, products] = np.arange(len(products))
    if (short := (rows < 0).any(axis=1)).any():
        raise DataError(
            f"three_stage needs a balanced panel, but markets {listing(design.products.market_ids[short])} "
            f"lack some of the {len(ids):,} products. Leave it off."
        )
    if len(rows) < 2 * len(ids):
        raise DataError(
            f"three_stage estimates the covariance of {len(ids):,} products' errors, which takes at least "
            f"twice as many markets, not {len(rows):,}. Leave it off."
        )
    return rows


def regress(
    expansion: Expansion, start: Floats, free: Mask, offset: Floats | float = 0.0, panel: Codes | None = None
) -> Solution:
    """2SLS of y + `offset` (N,) in the `free` (P,) parameters; then 3SLS, if given a `panel` (T, J)."""
    demand, y = expansion.design.demand, expansion.y + offset

    def solved(target: Floats, projected: Floats, start: Floats) -> tuple[Floats, Floats, Floats, bool]:
        values, converged = _minimise(expansion, target, projected, start, free)
        slopes = projected @ expansion.coefficients(values)[1][:, free]
        norms, weights = column_norms(slopes), np.zeros((len(free), len(target)))
        weights[free] = np.linalg.pinv(slopes / norms, rcond=1e-13) / norms[:, None]
        return values, weights, demean(expansion.residuals(values) + offset, demand.effects), converged

    values, weights, residuals, converged = solved(expansion.project(y), expansion.projected, start)
    h = demand.z @ np.linalg.solve(expansion.root.T, weights.T)
    if panel is not None:
        # Absorbed market effects leave the covariance singular.
        precision = np.linalg.pinv(residuals[panel].T @ residuals[panel], rcond=1e-10, hermitian=True)
        weighted = np.empty((len(h), free.sum()))
        weighted[panel] = precision @ h[:, free][panel]
        basis = np.linalg.qr(demean(weighted, demand.effects))[0]
        values, weights, residuals, again = solved(y @ basis, basis.T @ expansion.columns, values)
        h, converged = basis @ weights.T, converged and again
    return Solution(values, free, [(h, residuals)], converged)


def _minimise(
    expansion: Expansion, target: Floats, projected: Floats, start: Floats, free: Mask
) -> tuple[Floats, bool]:
    """θ (P,) at which the `projected` regressors (M, F) come closest to the `target` (M,), and if it does."""

    def filled(x: Floats) -> Floats:
        values = start.copy()
        values[free] = x
        return values

    def gap(x: Floats) -> Floats:
        return projected @ expansion.coefficients(filled(x))[0] - target

    def slopes(x: Floats) -> Floats:
        return projected @ expansion.coefficients(filled(x))[1][:, free]

    def step(x: Floats) -> Floats:
        norms = column_norms(matrix := slopes(x))
        return -np.linalg.lstsq(matrix / norms, gap(x), rcond=1e-13)[0] / norms

    x = start[free]
    if not expansion.bends(free):
        return filled(x + step(x)), True

    upper = np.where(np.isin(np.flatnonzero(free), expansion.at["rho"]), HIGHEST_RHO, np.inf)
    x = x if x.any() else step(x)
    x = np.where(x < upper, x, 0.9)

    def tilted(x: Floats, limit: float) -> bool:
        miss, matrix = gap(x), slopes(x)
        tilt = np.abs(miss @ matrix / column_norms(matrix)).max()
        return not tilt <= limit * np.linalg.norm(miss) + 1e-5 * limit * np.linalg.norm(target)

    # Plain steps nearly always arrive, and sooner than SciPy is imported.
    near = x
    for _ in range(PLAIN_STEPS):
        if not tilted(near, 1e-9):
            return filled(near), True
        moved = near + step(near)
        if not (
            (moved < upper).all() and np.linalg.norm(gap(moved)) <= np.linalg.norm(gap(near)) * (1 + 1e-12)
        ):
            break
        near = moved

    from scipy.optimize import least_squares

    # The solver takes no bounds, but it rejects a step to beyond the pole that fits this badly.
    found = least_squares(
        lambda x: gap(x) if (x < upper).all() else np.full(len(target), 1e50),
        x,
        slopes,
        method="lm",
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-9,
        max_nfev=2000,
    )
    return filled(found.x), not tilted(found.x, 1e-5)


def drop_negative(
    expansion: Expansion, solve: Callable[[Floats, Mask], Solution], found: Solution
) -> Solution:
    """Hold each negative variance at zero, with its term's other moments, and `solve` again until none is."""
    while (negative := np.flatnonzero(found.values[expansion.variances] < 0)).size:
        gone = np.zeros(len(found.free), dtype=bool)
        gone[expansion.at["pairs"]] = np.isin(expansion.pairs, negative).any(axis=1)
        gone[expansion.at["thirds"]] = np.isin(expansion.skewed, negative)
        found = solve(np.where(gone, 0.0, found.values), found.free & ~gone)
    return found
