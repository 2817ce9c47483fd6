"""Removing FRAC's approximation bias with the problem's own agents (Salanié and Wolak 2019, section 6.3).

Standard errors count how each correction moves with the estimates that it is computed at.
"""

import copy
from functools import partial

import numpy as np
from jax import Array

from admblp.design.linear.effects import demean
from admblp.errors import ModelError, listing
from admblp.estimation.frac.equation import HIGHEST_RHO, Expansion, Mask, Solution, regress
from admblp.model.economy import Economy
from admblp.model.inversion import Inversion
from admblp.model.market import Market, Params
from admblp.runtime.blocks import Blocks
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Codes, Floats

# In standard errors. A secant stays finite at a variance of zero, where a derivative in it need not.
SECANT = 0.05
SETTLED = 1e-5


@partial(compiled, static_argnames="options")
def _invert(economy: Economy, params: Params, hint: Array, options: Inversion) -> Blocks:
    def one(market: Market, _: Blocks) -> Blocks:
        found = market.invert(options)
        return Blocks(rows=found.value, markets=found.converged)

    return economy.map(one, params, hint)


@compiled
def _shares(economy: Economy, params: Params, delta: Array) -> Array:
    return economy.map(lambda market, _: Blocks(rows=market.shares()), params, delta).rows


def _semidefinite(covariance: Floats, least: float = 0.0) -> Floats:
    """(K, K) with its eigenvalues, on the scale of correlations, raised to `least`."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    outer = np.outer(sizes, sizes)
    correlation = np.clip(covariance / np.where(outer > 0, outer, np.inf), -1, 1)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.maximum(values, least)) @ vectors.T * outer


def exact_model(
    expansion: Expansion, values: Floats, least: float = 1e-12
) -> tuple[dict[str, float], Floats]:
    """The problem's parameters, by label, that come nearest to θ (P,), and the θ (P,) that they imply.

    A lognormal taste whose mean is not known to be positive gives NaN.
    """
    at, model = expansion.at, expansion.design.heterogeneity
    implied, size = values.copy(), model.dimensions
    rows, columns = np.array(expansion.pairs, dtype=int).reshape(-1, 2).T
    covariance, means = np.zeros((size, size)), np.ones(size)
    covariance[rows, columns] = covariance[columns, rows] = values[at["pairs"]]
    covariance = _semidefinite(covariance)
    implied[at["pairs"]], implied[at["rho"]] = (
        covariance[rows, columns],
        np.minimum(values[at["rho"]], HIGHEST_RHO),
    )

    positive = np.isin(np.arange(size), expansion.lognormal)
    means[positive], means[expansion.means] = 0.0, values[at["means"]]
    known = means > 0
    means, variances = np.where(known, means, 1.0), np.diag(covariance)
    implied[at["thirds"]] = (positive * variances**2 / means * (3 + variances / means**2))[expansion.skewed]
    index = covariance / np.outer(means, means)
    index = np.where(np.outer(positive, positive), np.log1p(np.maximum(index, -0.99)), index)
    varies = np.ix_(variances > 0, variances > 0)
    factor = np.zeros_like(index)
    factor[varies] = np.linalg.cholesky(_semidefinite(index[varies], least))

    found = dict(zip(expansion.labels, implied.tolist(), strict=True))
    for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
        if label.startswith("sigma["):
            found[label] = factor[term, trait] if known[term] else np.nan
        elif label.startswith("mu["):
            found[label] = np.log(means[term]) - index[term, term] / 2 if known[term] else np.nan
    return {label: float(found[label]) for label in expansion.design.labels if label in found}, implied


class Corrections:
    """Corrections of the uncorrected estimates `first`. Each has the signature that `drop_negative` needs."""

    def __init__(self, expansion: Expansion, first: Solution, errors: Floats, panel: Codes | None) -> None:
        """`errors` (P,) are standard errors, which set the scale of each parameter."""
        self.expansion, self.design, self.first, self.panel = expansion, expansion.design, first, panel
        self.scale = np.maximum(errors, 1e-6 * np.abs(first.values) + 1e-100)
        self.moves = ~np.isin(np.arange(len(errors)), [*expansion.at["beta"], *expansion.at["thirds"]])
        self._known: dict[bytes, Floats] = {}
        self._last = expansion.y
        self.remainder(first.values)

    def _approximate(self, implied: Floats) -> Floats:
        """(N,) FRAC's δ at θ (P,)."""
        linear = self.design.demand.x @ implied[self.expansion.at["beta"]]
        return self.expansion.residuals(implied) + linear

    def remainder(self, values: Floats) -> Floats:
        """(N,) the exact δ less FRAC's, at θ (P,)."""
        design, (params, implied) = self.design, exact_model(self.expansion, values)
        if (key := implied[self.moves].tobytes()) in self._known:
            return self._known[key]
        if unknown := [label for label, value in params.items() if np.isnan(value)]:
            raise ModelError(
                f"FRAC gives no value for {listing(unknown)}, so it cannot be corrected: a lognormal taste "
                "needs a positive mean of its own. Keep it out of `linear`, and use I(-prices)."
            )
        approximate, rows = self._approximate(implied), design.layout.rows
        hint = rows.pad(self._last)
        delta, _, inverted = _invert(design.economy, design.params(params), hint, design.spec.inversion)
        if len(failed := design.products.market_ids[~design.layout.markets.unpad(inverted)]):
            raise ModelError(
                f"FRAC cannot be corrected: at its estimates the share inversion fails in markets "
                f"{listing(failed)}. Use correction=None, stronger instruments or a smaller model."
            )
        self._last = rows.unpad(delta)
        self._known = dict(list(self._known.items())[-self.moves.sum() - 1 :]) | {
            key: self._last - approximate
        }
        return self._known[key]

    def _response(self, h: Floats, values: Floats, free: Mask) -> Floats:
        """(P, P) how the regression with weights h (N, P) answers to the θ (P,) of the remainder."""
        base, response = self.remainder(values), np.zeros((len(values),) * 2)
        for k in np.flatnonzero(free & self.moves):
            step = SECANT * self.scale[k]
            response[:, k] = (self.remainder(values + step * (np.arange(len(values)) == k)) - base) @ h / step
        return response

    def _chained(self, found: Solution) -> Solution:
        """With the error that `first` passes on through the correction."""
        first = self.first
        response = self._response(found.errors[0][0], first.values, first.free)
        passed = [(h @ response.T, residuals) for h, residuals in first.errors]
        return found._replace(errors=found.errors + passed, converged=found.converged and first.converged)

    def once(self, start: Floats, free: Mask) -> Solution:
        """The two-step estimator of section 6.3.3."""
        return self._chained(
            regress(self.expansion, start, free, self.remainder(self.first.values), self.panel)
        )

    def iterated(self, start: Floats, free: Mask) -> Solution:
        """The fixed point of that step, at which the exact model's ξ satisfies FRAC's equations."""
        from scipy.optimize import root

        moving, last = free & self.moves, regress(self.expansion, start, free, 0.0, self.panel)
        scale = self.scale[moving]

        def filled(x: Floats) -> Floats:
            values = start.copy()
            values[moving] = x * scale
            return values

        def gap(x: Floats) -> Floats:
            nonlocal last
            last = regress(self.expansion, last.values, free, self.remainder(filled(x)), self.panel)
            return last.values[moving] / scale - x

        def slope(x: Floats) -> Floats:
            response = self._response(last.errors[0][0], filled(x), free)[np.ix_(moving, moving)]
            return response * scale / scale[:, None] - np.eye(len(x))

        x = start[moving] / scale
        if len(x):
            x = root(gap, x, jac=slope, options={"xtol": 1e-9, "factor": 1.0, "maxfev": 60}).x
        settled = np.abs(gap(x)).max(initial=0.0) < SETTLED
        ((h, residuals),) = last.errors
        h = h @ np.linalg.inv(np.eye(len(start)) - self._response(h, filled(x), free)).T
        return Solution(last.values, free, [(h * free, residuals)], bool(last.converged and settled))

    def bootstrap(self, start: Floats, free: Mask, clusters: Codes | None, count: int, seed: int) -> Solution:
        """The estimates less their bias in data simulated from `first` (section 6.3.1).

        Each sample gives the residuals random signs, by cluster, which keeps their variances. Samples come
        in pairs of opposite signs, so that most of the noise of simulation cancels.
        """
        design, rows = self.design, self.design.layout.rows
        params, truth = exact_model(self.expansion, self.first.values)
        delta = self._approximate(truth) + self.remainder(self.first.values)
        xi = demean(delta, design.demand.effects) - design.demand.x @ truth[self.expansion.at["beta"]]
        groups = np.arange(len(xi)) if clusters is None else clusters
        rng, sample, simulated = np.random.default_rng(seed), copy.copy(self.expansion), []
        found, model = regress(self.expansion, start, free, 0.0, self.panel), design.params(params)
        for _ in range(-(-count // 2)):
            drawn = xi * rng.choice([-1.0, 1.0], groups.max() + 1)[groups]
            for shocks in (drawn, -drawn):
                shares = rows.unpad(_shares(design.economy, model, rows.pad(delta - xi + shocks)))
                if not (shares > 0).all() or np.bincount(design.markets, shares).max() >= 1:
                    raise ModelError(
                        "FRAC cannot be bootstrapped: at its estimates some simulated shares are zero. Use "
                        "correction='inversion', stronger instruments or a smaller model."
                    )
                sample.observe(shares)
                again = regress(sample, found.values, free, 0.0, self.panel)
                simulated.append((again.values, again.converged))
        values, converged = zip(*simulated, strict=True)
        corrected = found.values - free * (np.mean(values, axis=0) - truth)
        return self._chained(found._replace(values=corrected, converged=found.converged and all(converged)))
