"""LM and distance tests, and intervals at boundaries."""

import numpy as np
import pytest
from scipy.stats import chi2

import admblp
from admblp import Vcov
from admblp.gmm.reference import ChiSquared, Reference
from tests.support.panels import instrumented, panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRICE, SIGMA = "beta[prices]", "sigma[x]"


def tastes(**options):
    rule = admblp.Integration("product", 7)
    return admblp.Problem(panel(**options), linear="x + prices", random="x", integration=rule)


@pytest.mark.parametrize("vcov", ["robust", Vcov("market_ids")])
def test_in_a_linear_model_under_one_weighting_the_three_tests_agree(vcov):
    problem, null = admblp.Problem(instrumented(0, 24, 15, 4), linear="prices"), {PRICE: -0.97}
    free = problem.fit("iterated", vcov=vcov)
    held = problem.fit("1s", fixed=null, weights=free.weights, vcov=vcov)
    assert held.distance_test(free).pvalue == pytest.approx(free.wald(null).pvalue, rel=1e-4)
    assert held.distance_test(free).statistic == pytest.approx(held.objective - free.objective)
    for method in ("1s", "2s"):
        score = problem.fit(method, fixed=null, vcov=vcov).lm_test()
        assert score.df == 1 and score.pvalue == pytest.approx(free.wald(null).pvalue, rel=0.3)


def test_the_lm_statistic_is_the_objectives_gradient_in_its_own_metric():
    table = instrumented(0, 24, 15, 4)
    held = admblp.Problem(table, linear="prices").fit(fixed={PRICE: -0.97}, vcov=Vcov(small_sample=False))
    z = table.filter(like="instruments").assign(one=1.0).to_numpy()
    slope = z.T @ np.column_stack([np.ones(360), table.prices]) / 360
    gradient = slope.T @ held.weights @ held.moment_values
    expected = 360 * gradient @ np.linalg.solve(slope.T @ held.weights @ slope, gradient)
    assert held.lm_test(PRICE).statistic == pytest.approx(expected)


def test_the_lm_and_distance_tests_keep_their_size_with_few_clusters():
    vcov, p = Vcov("market_ids"), []
    for seed in range(120):
        problem = admblp.Problem(instrumented(seed, 24, 15, 10), linear="prices")
        held = problem.fit(fixed={PRICE: -1}, vcov=vcov)
        p.append([held.lm_test().pvalue, held.distance_test(problem.fit(vcov=vcov)).pvalue])
    assert (np.mean(np.array(p) < 0.05, axis=0) < 0.1).all()
    assert np.mean(p, axis=0) == pytest.approx([0.5, 0.5], abs=0.08)


def test_the_lm_test_finds_a_taste_from_zero():
    assert tastes(sigma=1.0).fit(fixed={SIGMA: 0}).lm_test().pvalue < 1e-4
    assert tastes().fit(fixed={SIGMA: 0}).lm_test().pvalue > 0.05


def test_tests_that_do_not_apply_are_refused():
    table = instrumented(0, 24, 15, 4)
    problem, halved = admblp.Problem(table, linear="prices"), table.assign(shares=table.shares / 2)
    free, held = problem.fit(), problem.fit(fixed={PRICE: -1})
    backwards = admblp.Problem(table[::-1], linear="prices").fit()
    assert held.distance_test(backwards).pvalue == pytest.approx(held.distance_test(free).pvalue)
    for call, words in [
        (free.lm_test, "none is fixed"),
        (lambda: held.lm_test("beta[1]"), "is not fixed"),
        (lambda: free.distance_test(held), "no more free"),
        (lambda: held.distance_test(problem.fit("1s")), "efficient weights"),
        (lambda: held.distance_test(problem.fit(vcov=Vcov("market_ids"))), "same rows"),
        (lambda: held.distance_test(admblp.Problem(halved, linear="prices").fit()), "same rows"),
        (lambda: problem.fit(fixed={PRICE: -0.9, "beta[1]": 0}).distance_test(held), "not nested"),
    ]:
        with pytest.raises(admblp.ModelError, match=words):
            call()


@pytest.mark.parametrize("sigma", [0.0, -1e-8, 1e-3, 0.15])
def test_the_interval_of_a_taste_near_zero_starts_at_zero(sigma):
    problem = tastes()
    fit, variance_se = problem.evaluate({SIGMA: sigma}), problem.frac(drop_negative=False).se["variance[x]"]
    row = fit.tidy().loc[SIGMA]
    assert row.lower == 0 and row.p > 0.05
    upper = np.sqrt(1.96 * variance_se) if sigma < 0.1 else sigma + 1.96 * variance_se / (2 * sigma)
    assert row.upper == pytest.approx(upper, rel=0.15)
    assert fit.wald({SIGMA: row.upper}).pvalue == pytest.approx(0.05)
    assert fit.wald(SIGMA).pvalue == pytest.approx(row.p)


def test_an_interval_ends_at_its_bound():
    fit = admblp.Problem(panel(), linear="x + prices", nests="firm_ids").fit(bounds={"rho": (0.03, 0.99)})
    row = fit.tidy().loc["rho"]
    assert row.lower == 0.03 and row.upper == pytest.approx(0.03 + 1.96 * row.se, rel=1e-3)


@pytest.mark.parametrize("df", [1, 2, 3, 10, 401])
def test_the_chi_squared_tail_is_scipys(df):
    statistics = [0, 1e-9, 0.5, df, 3 * df + 100, np.inf, np.nan]
    tails = [ChiSquared(statistic, df).pvalue for statistic in statistics]
    np.testing.assert_allclose(tails, chi2.sf(statistics, df), rtol=1e-10)


def test_draws_keep_to_the_bounds_and_the_other_parameters_follow():
    root = np.array([[0.1, 0.0], [2.0, 0.0]])
    drawn = Reference(bounds={"rho": (0.0, 0.99)}).draws(["rho", "b"], np.array([0.99, 1.0]), root, 400, 0)
    assert drawn[:, 0].max() < 0.99 + 1e-12 and 0.4 < np.mean(drawn[:, 0] < 0.989) < 0.6
    np.testing.assert_allclose(drawn[:, 1] - 1, 20 * (drawn[:, 0] - 0.99), atol=1e-12)
