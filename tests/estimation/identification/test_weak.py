"""The S-test and its set. In a logit with unadjusted errors they are Anderson and Rubin's, in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import admblp
from admblp.simulation import chia

N = 300


def logit(seed, strength, invalid=0.0):
    rng = np.random.default_rng(seed)
    z, xi = rng.normal(size=(N, 3)), 0.3 * rng.normal(size=N)
    prices = 3 + strength * z.sum(axis=1) + xi + 0.2 * rng.normal(size=N)
    delta = -1 - prices + xi + invalid * (z[:, 0] - z[:, 1])
    odds = np.exp(delta).reshape(-1, 5)
    shares = (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()
    table = pd.DataFrame({"market_ids": np.arange(N) // 5, "shares": shares, "prices": prices})
    return admblp.Problem(table.join(pd.DataFrame(z).add_prefix("demand_instruments"))), delta, prices, z


def quadratics(delta, prices, z):
    """Anderson and Rubin's statistic is N·v′Av / v′Bv at v = (1, −α)."""
    y, z = np.column_stack([delta - delta.mean(), prices - prices.mean()]), z - z.mean(axis=0)
    return y.T @ z @ np.linalg.solve(z.T @ z, z.T @ y), y.T @ y


def test_the_statistic_is_anderson_and_rubins():
    problem, *arrays = logit(0, 0.02)
    (a, b), v = quadratics(*arrays), np.array([1, 1.5])
    test = problem.s_test({"beta[prices]": -1.5}, vcov="unadjusted")
    assert test.df == 3 and test.statistic == pytest.approx(N * (v @ a @ v) / (v @ b @ v), rel=1e-8)


@pytest.mark.parametrize(
    ("seed", "strength", "invalid", "pieces", "bounded"),
    [
        (0, 0.3, 0, 1, True),
        (1, 0.0, 0, 1, False),
        (1, 0.03, 0, 2, False),
        (0, 0.0, 0, 2, False),
        (0, 0.3, 0.2, 0, True),
    ],
    ids=["interval", "line", "two rays", "a narrow gap", "empty"],
)
def test_the_set_solves_the_quadratic_inequality(seed, strength, invalid, pieces, bounded):
    problem, *arrays = logit(seed, strength, invalid)
    a, b = quadratics(*arrays)
    form = N * a - stats.chi2.ppf(0.9, 3) * b
    polynomial = [form[1, 1], -2 * form[0, 1], form[0, 0]]
    found = problem.s_set("beta[prices]", level=0.9, vcov="unadjusted")
    roots, ends = np.roots(polynomial), np.ravel(found.intervals)
    np.testing.assert_allclose(ends[np.isfinite(ends)], np.sort(roots[np.isreal(roots)].real), rtol=1e-5)
    assert all((value in found) == (np.polyval(polynomial, value) <= 0) for value in (-1e9, -1.0, 0.0, 1e9))
    assert (len(found.intervals), found.bounded, found.empty) == (pieces, bounded, not pieces)
    assert ("unbounded" in repr(found)) != bounded


def test_the_robust_test_minimises_the_exact_cue_and_keeps_its_size():
    problem, delta, prices, z = logit(0, 0.01)

    def objective(constant):
        rows = np.column_stack([np.ones(N), z]) * (delta + prices - constant)[:, None]
        return N * rows.mean(axis=0) @ np.linalg.solve(np.cov(rows.T, bias=True), rows.mean(axis=0))

    least = optimize.minimize_scalar(objective, (-1.1, -1, -0.9)).fun
    assert problem.s_test({"beta[prices]": -1}).statistic == pytest.approx(least, rel=1e-8)
    joint = problem.s_test({"beta[prices]": -1, "beta[1]": -1})
    assert joint.df == 4 and joint.statistic == pytest.approx(objective(-1), rel=1e-8)
    pvalues = [logit(seed, 0.0)[0].s_test({"beta[prices]": -1}).pvalue for seed in range(25)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_bad_hypotheses_are_refused():
    problem = logit(0, 0.3)[0]
    with pytest.raises(admblp.ModelError, match="Did you mean"):
        problem.s_set("beta[price]")
    with pytest.raises(admblp.ModelError, match="level must"):
        problem.s_set("beta[prices]", level=95)
    with pytest.raises(admblp.ModelError, match="is empty"):
        problem.s_test({})
    with pytest.raises(admblp.ModelError, match="both tested and fixed"):
        problem.s_test({"beta[1]": 0}, fixed={"beta[1]": 1})


@pytest.mark.slow
def test_a_standard_deviations_set_ends_where_the_test_rejects():
    problem = chia(0, markets=8, draws=10, true_draws=10).problem()
    found = problem.s_set("sigma[x]")
    assert 3 in found and found.searched[0] == 0
    ends = [end for end in np.ravel(found.intervals) if 0 < end < np.inf]
    assert ends and all(
        problem.s_test({"sigma[x]": end}).pvalue == pytest.approx(0.05, abs=1e-4) for end in ends
    )
