"""The artificial regressors of FRAC (Salanié and Wolak 2019).

For small taste shocks with covariance Σ, mean utility δ = Xβ + ξ satisfies

    y = δ + Σ_m Σ_mm·variance_m + Σ_{m>n} Σ_mn·covariance_mn + Σ_m κ_m·third_moment_m + O(σ⁴),

where κ_m is the third moment of shock m. The last sum holds for independent shocks without nests;
where it is left out, skewed tastes leave an error of order σ³.

Arguments have one row per product, in any order, and are taken as already checked:

- `x` (N, K): the characteristics that have random coefficients.
- `shares` (N,): the observed shares.
- `markets` (N,): integer codes from zero.
- `nests` (N,): integer codes from zero, which markets may share; None for no nests.
- `rho`: the nesting parameter, one number or one per row (N,), equal within a nest.
"""

from collections.abc import Sequence

import numpy as np

from admblp.design.checks import cross
from admblp.runtime.trees import Codes, Floats


def variance_regressors(
    x: Floats, shares: Floats, markets: Codes, nests: Codes | None = None, rho: float | Floats = 0.0
) -> Floats:
    """The regressors (N, K) whose coefficients are the variances of the tastes."""
    return covariance_regressors(x, shares, markets, nests, rho, pairs=[(m, m) for m in range(x.shape[1])])


def covariance_regressors(
    x: Floats,
    shares: Floats,
    markets: Codes,
    nests: Codes | None = None,
    rho: float | Floats = 0.0,
    *,
    pairs: Sequence[tuple[int, int]] | None = None,
) -> Floats:
    """The regressors (N, P) whose coefficients are Σ_mn, one for each (m, n) in `pairs`.

    The default is every m > n, in the order of `np.tril_indices(K, -1)`. A pair (m, m) gives the
    regressor for a variance. With nests these follow the paper's expansion, which the regressors
    printed in its Algorithm 2 do not.
    """
    if pairs is None:
        pairs = [(m, n) for m in range(x.shape[1]) for n in range(m)]
    columns = np.ascontiguousarray(x.T)
    e = _weighted_sums(columns, shares, markets)
    if nests is not None:
        groups = cross(markets, nests)
        deviations = columns - _weighted_sums(columns, shares / np.bincount(groups, shares)[groups], groups)

    regressors = np.empty((len(pairs), len(shares)))
    for row, (m, n) in zip(regressors, pairs, strict=True):
        row[:] = columns[m] * (columns[n] - e[n]) - columns[n] * e[m]
        if nests is not None:
            # All the terms in λ = 1 − ρ collect into one product of deviations from the nest's mean.
            row += rho / (1 - rho) * deviations[m] * deviations[n]
        if m == n:
            row /= 2
    return regressors.T


def third_moment_regressors(x: Floats, shares: Floats, markets: Codes) -> Floats:
    """The regressors (N, K) whose coefficients are the third moments of independent tastes, without nests."""
    columns = np.ascontiguousarray(x.T)
    squares = columns**2
    e = _weighted_sums(columns, shares, markets)
    e_of_squares = _weighted_sums(squares, shares, markets)
    return (columns * (squares / 6 + e * (e - columns / 2) - e_of_squares / 2)).T


def _weighted_sums(columns: Floats, weights: Floats, groups: Codes) -> Floats:
    """For each of the columns (K, N), the weighted sum over each product's group: (K, N)."""
    sums = np.empty(columns.shape)
    for row, column in zip(sums, columns, strict=True):
        row[:] = np.bincount(groups, weights * column)[groups]
    return sums
