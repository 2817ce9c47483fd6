"""FRAC's regressors are tested by the order of their error against an exact inversion."""

import itertools

import numpy as np
import pytest

from admblp.estimation.frac import regressors as frac
from admblp.estimation.starting.starts import dependent_variable

RNG = np.random.default_rng(0)
MARKETS = RNG.permutation(np.repeat(np.arange(3), [4, 7, 10]))
NESTS = RNG.integers(3, size=len(MARKETS))
X = RNG.normal(0.5, 1, (len(MARKETS), 3))
SHARES = RNG.uniform(0.02, 0.1, len(MARKETS))
CHOLESKY = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [-0.4, 0.3, 0.7]])


def independent_shocks(points, masses):
    """Nodes (R, 3) and weights (R,) of three independent copies of a discrete shock."""
    nodes = np.array(list(itertools.product(points, repeat=3)))
    return nodes, np.prod(list(itertools.product(masses, repeat=3)), axis=1)


# Both have mean 0 and variance 1; the third moments are 0 and 1.5.
SYMMETRIC = independent_shocks([-1.0, 1.0], [0.5, 0.5])
SKEWED = independent_shocks([-0.5, 2.0], [0.8, 0.2])


def exact_delta(tastes, weights, rho=0.0):
    """Invert the random-coefficients nested logit by Newton's method with complex-step derivatives."""
    same_market = np.equal.outer(MARKETS, MARKETS)
    same_nest = same_market & np.equal.outer(NESTS, NESTS)
    scale = 1 - np.reshape(rho, (-1, 1))

    def gap(delta):
        exponentials = np.exp((delta[:, None] + X @ tastes.T) / scale)
        nest_sums = same_nest @ exponentials
        numerators = exponentials * nest_sums ** (scale - 1)
        return np.log(numerators / (1 + same_market @ numerators) @ weights / SHARES)

    delta = np.log(SHARES)
    for _ in range(12):
        jacobian = np.column_stack([gap(delta + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(delta))])
        delta -= np.linalg.solve(jacobian, gap(delta))
    assert np.abs(gap(delta)).max() < 1e-13
    return delta


def order_of_error(approximate, nodes, weights, rho=0.0):
    """The power of σ at which `approximate(σ)` approaches the exact δ."""
    large, small = (np.abs(approximate(s) - exact_delta(s * nodes, weights, rho)).max() for s in (0.02, 0.01))
    return np.log2(large / small)


NESTINGS = pytest.mark.parametrize(
    ("nests", "rho"),
    [(None, 0.0), (NESTS, 0.4), (NESTS, np.array([0.1, 0.4, 0.7])[NESTS])],
    ids=["no nests", "one rho", "rho by nest"],
)


@NESTINGS
def test_y_is_exact_without_random_tastes(nests, rho):
    exact = exact_delta(np.zeros((1, 3)), np.ones(1), rho)
    np.testing.assert_allclose(dependent_variable(SHARES, MARKETS, nests, rho), exact, atol=1e-12)


@NESTINGS
@pytest.mark.parametrize(("shocks", "order"), [(SYMMETRIC, 4), (SKEWED, 3)], ids=["symmetric", "skewed"])
def test_second_moments_leave_an_error_of_the_next_order(nests, rho, shocks, order):
    nodes, weights = shocks
    covariance = CHOLESKY @ CHOLESKY.T
    y = dependent_variable(SHARES, MARKETS, nests, rho)
    second = frac.variance_regressors(X, SHARES, MARKETS, nests, rho) @ np.diag(covariance)
    second += frac.covariance_regressors(X, SHARES, MARKETS, nests, rho) @ covariance[np.tril_indices(3, -1)]
    found = order_of_error(lambda s: y - s**2 * second, nodes @ CHOLESKY.T, weights, rho)
    assert found == pytest.approx(order, abs=0.1)


def test_third_moments_restore_fourth_order_under_skewed_tastes():
    nodes, weights = SKEWED
    scales = np.array([1.0, -0.7, 0.5])
    y = dependent_variable(SHARES, MARKETS)
    second = frac.variance_regressors(X, SHARES, MARKETS) @ scales**2
    third = frac.third_moment_regressors(X, SHARES, MARKETS) @ (1.5 * scales**3)
    found = order_of_error(lambda s: y - s**2 * second - s**3 * third, nodes * scales, weights)
    assert found == pytest.approx(4, abs=0.1)


def test_the_nested_regressors_printed_in_algorithm_2_gain_no_order():
    lam = 0.6
    in_market = np.equal.outer(MARKETS, MARKETS) * SHARES
    in_nest = in_market * np.equal.outer(NESTS, NESTS)
    outside = 1 - in_market.sum(axis=1, keepdims=True)
    e, mean = in_market @ X, in_nest @ X / in_nest.sum(axis=1, keepdims=True)
    printed = (X / 2 - (1 - outside * lam) / (1 - outside) * e) * X / lam
    printed += (1 - lam) / lam * mean * (mean - 2 * X / lam)

    y = dependent_variable(SHARES, MARKETS, NESTS, 1 - lam)
    found = order_of_error(lambda s: y - s**2 * printed.sum(axis=1), *SYMMETRIC, 1 - lam)
    assert found == pytest.approx(2, abs=0.1)


def test_pairs_choose_the_columns():
    chosen = frac.covariance_regressors(X, SHARES, MARKETS, pairs=[(0, 2), (1, 1)])
    np.testing.assert_allclose(chosen[:, 0], frac.covariance_regressors(X, SHARES, MARKETS)[:, 1])
    np.testing.assert_allclose(chosen[:, 1], frac.variance_regressors(X, SHARES, MARKETS)[:, 1])
    assert frac.covariance_regressors(X[:, :1], SHARES, MARKETS).shape == (len(X), 0)
